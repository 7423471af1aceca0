//! What prmm has saved, and what that has cost. Savings err low: only what it was seen to bring about counts.

use super::snapshot::{Saving, Snapshot};
use crate::monitor::Reading;

/// One process's, over time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// What it would hold without prmm, as of the reading before last, and before it was last made to collect.
    earlier_bytes: u64,
    mark_bytes: u64,
    saving: Saving,
}

fn held_bytes(reading: &Reading) -> u64 {
    reading.rss_bytes.saturating_add(reading.swap_bytes)
}

impl Account {
    pub fn read(&mut self, before: &Reading, now: &Reading) {
        let default_bytes = before.report.and_then(|report| report.default_bytes.get());
        let own_bytes = default_bytes.unwrap_or(0).min(held_bytes(before));
        // A collection may be reported a reading after it has given memory back.
        let most_bytes = std::mem::replace(&mut self.earlier_bytes, own_bytes).max(own_bytes);
        let [old, new] = [before, now].map(|it| it.report.map(|report| report.forced_collections));
        if new > old {
            self.mark_bytes = self.mark_bytes.max(most_bytes);
        } else if held_bytes(now) > self.mark_bytes {
            self.mark_bytes = 0;
        }
        if self.saving.paged_out_bytes > 0 {
            self.saving.faults += now.stalls.major_faults;
            self.saving.fault_ns += now.stalls.fault_ns;
        }
        let returned = before.swap_bytes.saturating_sub(now.swap_bytes);
        self.saving.paged_out_bytes = self.saving.paged_out_bytes.saturating_sub(returned);
    }

    pub fn page_out(&mut self, bytes: u64) {
        self.saving.paged_out_bytes += bytes;
    }

    pub fn saving(&self, now: &Reading) -> Option<Saving> {
        now.is_sampled.then(|| Saving {
            given_back_bytes: self.mark_bytes.saturating_sub(held_bytes(now)),
            paged_out_bytes: self.saving.paged_out_bytes.min(now.swap_bytes),
            ..self.saving
        })
    }
}

/// That of all the processes in a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    pub saving: Saving,
    /// The memory that the pages in swap still take.
    pub compressed_bytes: u64,
    pub forced_collections: u64,
    pub holds: u64,
    pub held_ns: u64,
    /// The agent's, with that of the probes where it is known.
    pub cpu_ns: Option<u64>,
}

impl Balance {
    /// `None` if nothing is sampled, and for a recording that does not say.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        snapshot.processes.iter().find_map(|process| process.saving)?;
        let sum = |figure: fn(&super::snapshot::Process) -> Option<u64>| {
            snapshot.processes.iter().filter_map(figure).fold(0, u64::saturating_add)
        };
        let saving = Saving {
            given_back_bytes: sum(|it| Some(it.saving?.given_back_bytes)),
            paged_out_bytes: sum(|it| Some(it.saving?.paged_out_bytes)),
            faults: sum(|it| Some(it.saving?.faults)),
            fault_ns: sum(|it| Some(it.saving?.fault_ns)),
        };
        let share = snapshot.machine.compressed_share.unwrap_or(1.0).clamp(0.0, 1.0);
        let probes_ns = snapshot.health.probe_cpu_ns.unwrap_or(0);
        Some(Self {
            saving,
            compressed_bytes: (saving.paged_out_bytes as f64 * share) as u64,
            forced_collections: sum(|it| Some(it.heap.as_ref()?.forced_collections)),
            holds: sum(|it| it.heap.as_ref()?.holds),
            held_ns: sum(|it| it.heap.as_ref()?.held_ns),
            cpu_ns: snapshot.health.agent_cpu_ns.map(|ns| ns.saturating_add(probes_ns)),
        })
    }

    pub fn saved_bytes(&self) -> u64 {
        let paged_bytes = self.saving.paged_out_bytes.saturating_sub(self.compressed_bytes);
        self.saving.given_back_bytes.saturating_add(paged_bytes)
    }
}

#[cfg(test)]
mod tests {
    use prmm_common::whiteboard::Report;

    use super::*;

    #[test]
    fn a_loan_that_is_called_in_is_no_saving_nor_is_what_is_taken_again_or_let_go_freely() {
        let (mut account, mut before) = (Account::default(), Reading::default());
        // It holds this much, would hold that without prmm, and has been made to collect so often.
        let rows = [(900, 400, 0), (150, 150, 1), (250, 250, 1), (500, 500, 1), (100, 100, 1)];
        let given = rows.map(|(rss_bytes, default, forced_collections): (u64, u64, u64)| {
            let report =
                Report { default_bytes: default.into(), forced_collections, ..Report::default() };
            let now =
                Reading { rss_bytes, is_sampled: true, report: Some(report), ..Reading::default() };
            account.read(&std::mem::replace(&mut before, now.clone()), &now);
            account.saving(&now).unwrap().given_back_bytes
        });
        assert_eq!(given, [0, 250, 150, 0, 0]);
    }
}
