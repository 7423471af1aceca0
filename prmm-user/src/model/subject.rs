//! The model of one process.

use std::time::Duration;

use prmm_client::policy::{PolicyKind, Reason};
use prmm_client::strategy::Strategy;
use prmm_common::whiteboard::{Advice, IDLE_REASON, Report};

use super::balance::Account;
use super::event::{About, Kind, Storm};
use super::paging::Paging;
use super::service::Inbox;
use super::snapshot::{self, CostSource, Heap, Pressure, Role};
use super::stalls::StallRates;
use super::working_set::WorkingSet;
use crate::monitor::{Bounds, Reading};
use crate::sampler::Passed;

/// Faults set a cost once there are this many. The few of a program's start are long reads of cold files.
pub const ENOUGH_FAULTS: u32 = 256;

/// What the budgets gave a process at the last tick.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    pub available_bytes: Option<u64>,
    pub budget_bytes: Option<u64>,
    /// For a participant.
    pub floor_bytes: Option<u64>,
    /// For a participant, what comes on top of its budget.
    pub uncharged_bytes: u64,
    pub loan_limit_bytes: Option<u64>,
    pub pressure: Pressure,
    /// What the budget followed from, for explaining a change in it.
    pub causes: Causes,
}

/// The terms of a budget under the tightest limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Causes {
    pub limit_bytes: u64,
    /// What everyone else holds.
    pub others_bytes: u64,
    pub floor_bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Subject {
    pub reading: Reading,
    /// Its RSS when it last had any. An exiting process has none.
    pub last_rss_bytes: Option<u64>,
    pub rates: StallRates,
    pub working_set: WorkingSet,
    pub usage: Inbox,
    pub share: Share,
    pub paging: Paging,
    account: Account,
    paged: Storm,
    faults: Storm,
    reclaims: Storm,
    forced: Storm,
    holds: Storm,
    /// The budget in the last event about it, with its causes and time.
    said_budget: Option<(u64, Causes, Duration)>,
    said_no_fit: bool,
}

impl Subject {
    /// The part of a participant's RSS that is cache, and so comes on top of its budget.
    pub fn cache_bytes(&self) -> u64 {
        let reported = self.reading.report.and_then(|report| report.cache_bytes.get());
        reported.unwrap_or(0).min(self.reading.rss_bytes)
    }

    pub fn read(&mut self, at: Duration, mut reading: Reading) {
        self.rates.update(at, &reading.stalls);
        self.faults.add(reading.stalls.major_faults, reading.stalls.fault_ns);
        self.reclaims.add(reading.stalls.reclaims, reading.stalls.reclaim_ns);
        if let Some(report) = &reading.report {
            // ZGC maps its heap at most three times, which bounds what a report can change.
            let rss = reading.rss_bytes as i64;
            reading.rss_bytes = (rss + report.rss_correction_bytes.clamp(-rss / 3 * 2, rss)) as u64;
            self.working_set.follow_heap(at, report);
            let before = self.reading.report.unwrap_or(*report);
            self.forced.add(report.forced_collections.saturating_sub(before.forced_collections), 0);
            self.holds.add(
                report.holds.saturating_sub(before.holds),
                report.held_ns.saturating_sub(before.held_ns),
            );
        }
        self.last_rss_bytes =
            Some(reading.rss_bytes).filter(|&bytes| bytes > 0).or(self.last_rss_bytes);
        self.account.read(&self.reading, &reading);
        self.reading = reading;
    }

    pub fn passed(&mut self, at: Duration, passed: Passed) {
        self.paging.passed(at, passed);
        self.account.page_out(passed.paged_bytes);
        self.paged.add(passed.paged_bytes, 0);
    }

    /// The measured cost of a major fault: its own, or else the machine's.
    pub fn fault_cost(&self, machine: Option<Duration>) -> (Option<Duration>, CostSource) {
        match (self.rates.fault_cost(ENOUGH_FAULTS), machine) {
            (Some(own), _) => (Some(own), CostSource::Process),
            (_, Some(all)) => (Some(all), CostSource::Machine),
            _ => (None, CostSource::Default),
        }
    }

    pub fn role(&self) -> Role {
        match (self.reading.report, self.reading.is_sampled) {
            (Some(_), _) => Role::Participant,
            (_, true) => Role::Sampled,
            _ => Role::Counted,
        }
    }

    fn fits(&self) -> Option<bool> {
        self.share.floor_bytes.zip(self.share.budget_bytes).map(|(floor, budget)| budget >= floor)
    }

    pub fn about(&self) -> About {
        let Reading { pid, uid, comm, cgroup, .. } = &self.reading;
        About {
            pid: Some(*pid),
            comm: Some(comm.to_string()),
            uid: Some(*uid),
            cgroup: cgroup.as_deref().map(String::from),
        }
    }

    /// What there is to say about it now. With `last`, storms are flushed.
    pub fn news(&mut self, at: Duration, last: bool) -> impl Iterator<Item = Kind> + use<> {
        let code = self.reading.report.map_or(0, |report| report.forced_reason);
        let reason = || match code {
            IDLE_REASON => "idle".into(),
            code => Reason::from_code(code).map_or("unknown".into(), |reason| reason.to_string()),
        };
        let held = || self.reading.report.map(|report| name(&report.held_name)).unwrap_or_default();
        let holds = self.holds.take(at, last);
        let holds = holds.map(|(count, held_ns)| Kind::Hold { count, held_ns, held: held() });
        [
            self.faults
                .take(at, last)
                .map(|(count, stall_ns)| Kind::MajorFaults { count, stall_ns }),
            self.reclaims
                .take(at, last)
                .map(|(count, stall_ns)| Kind::ReclaimStall { count, stall_ns }),
            self.budget_news(at),
            self.forced
                .take(at, last)
                .map(|(count, _)| Kind::ForcedCollection { count, reason: reason() }),
            holds,
            self.paged.take(at, last).map(|(bytes, _)| Kind::PagedOut { bytes }),
            self.fit_news(),
        ]
        .into_iter()
        .flatten()
    }

    /// A participant's budget is news when it has moved by a tenth, or within a second by a third.
    fn budget_news(&mut self, at: Duration) -> Option<Kind> {
        let (to_bytes, new) = (
            self.share.budget_bytes.filter(|_| self.role() == Role::Participant)?,
            self.share.causes,
        );
        let reason = match self.said_budget {
            None => "it joined",
            Some((said, _, when))
                if said.abs_diff(to_bytes)
                    <= said / if at < when + Duration::from_secs(1) { 3 } else { 10 } =>
            {
                return None;
            }
            Some((said, old, _)) => explain(old, new, to_bytes > said),
        };
        let from_bytes = self.said_budget.replace((to_bytes, new, at)).map(|(said, ..)| said);
        Some(Kind::Budget { from_bytes, to_bytes, reason: reason.into() })
    }

    /// Said once, and again only after it has fitted with a quarter to spare.
    fn fit_news(&mut self) -> Option<Kind> {
        let (floor_bytes, budget_bytes) = self.share.floor_bytes.zip(self.share.budget_bytes)?;
        let said = self.said_no_fit;
        self.said_no_fit = budget_bytes < floor_bytes + if said { floor_bytes / 4 } else { 0 };
        (self.said_no_fit && !said).then_some(Kind::DoesNotFit { floor_bytes, budget_bytes })
    }

    pub fn advice(&self, at: Duration) -> Advice {
        let estimate = self.working_set.estimate(at).ok();
        Advice {
            wss_bytes: estimate.map(|estimate| estimate.bytes).into(),
            wss_heap_bytes: estimate.and_then(|estimate| estimate.heap_bytes).into(),
            available_bytes: self.share.available_bytes.into(),
            budget_bytes: self.share.budget_bytes.into(),
            pressure: self.share.pressure as u64,
            does_not_fit: (self.fits() == Some(false)).into(),
            swap_free_bytes: self.reading.bounds.swap_free_bytes().into(),
            uncharged_bytes: self.share.uncharged_bytes.into(),
            loan_limit_bytes: self.share.loan_limit_bytes.into(),
            ..Advice::default()
        }
    }

    pub fn snapshot(&self, at: Duration, machine: Option<Duration>) -> snapshot::Process {
        let reading = &self.reading;
        let mut notes = Vec::new();
        let estimate = self.working_set.estimate(at);
        if let (Err(reason), true) = (estimate, reading.is_sampled) {
            notes.push(format!("WSS is unknown: {reason}"));
        }
        if let Bounds::Unknown(reason) = &reading.bounds {
            notes.push(reason.clone());
        }
        let estimate = estimate.ok();
        let (cost, major_fault_cost_source) = self.fault_cost(machine);
        snapshot::Process {
            pid: reading.pid,
            comm: reading.comm.to_string(),
            uid: reading.uid,
            cgroup: reading.cgroup.as_deref().map(String::from),
            role: self.role(),
            rss_bytes: reading.rss_bytes,
            swap_bytes: reading.swap_bytes,
            wss_bytes: estimate.map(|estimate| estimate.bytes),
            peak_wss_bytes: self.working_set.peak_bytes,
            available_bytes: self.share.available_bytes,
            budget_bytes: self.share.budget_bytes,
            pressure: self.share.pressure,
            major_faults: reading.major_faults,
            major_faults_per_second: rounded(self.rates.major_faults_per_second, 1),
            major_fault_cost_ns: cost.map(|cost| cost.as_nanos() as u64),
            major_fault_cost_source,
            reclaim_stall_ns: self.rates.reclaim_ns,
            reclaim_stall_share: rounded(self.rates.reclaim_share, 4),
            curve: estimate.map(|estimate| estimate.curve.clone()),
            unobserved_share: estimate
                .and(self.working_set.latest())
                .map(|sweep| rounded(sweep.unobserved_share, 4)),
            heap: reading.report.as_ref().map(|report| self.heap(report)),
            saving: self.account.saving(reading),
            notes,
        }
    }

    fn heap(&self, report: &Report) -> Heap {
        Heap {
            runtime: name(&report.runtime),
            policy: PolicyKind::from_code(report.policy).map(|policy| policy.to_string()),
            strategy: Strategy::from_code(report.strategy).map(|strategy| strategy.to_string()),
            size_bytes: report.heap_bytes.get(),
            live_bytes: report.live_bytes.get(),
            target_bytes: report.target_bytes.get(),
            floor_bytes: self.share.floor_bytes,
            want_bytes: report.want_bytes.get(),
            fits: self.fits(),
            collections: report.collections,
            collection_ns: report.collection_ns,
            forced_collections: report.forced_collections,
            holds: Some(report.holds),
            held_ns: Some(report.held_ns),
        }
    }
}

/// A name from a report, without its padding.
fn name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

pub fn rounded(value: f64, decimals: i32) -> f64 {
    (value * 10f64.powi(decimals)).round() / 10f64.powi(decimals)
}

/// The term that moved most in the direction that the budget did.
fn explain(old: Causes, new: Causes, rose: bool) -> &'static str {
    let change = |term: fn(Causes) -> u64| i128::from(term(new)) - i128::from(term(old));
    let terms = [
        (change(|causes| causes.limit_bytes), "its limit rose", "its limit fell"),
        (-change(|causes| causes.others_bytes), "others gave memory back", "others took memory"),
        (change(|causes| causes.floor_bytes), "its live data grew", "its live data shrank"),
        (
            i128::from(new.limit_bytes / 32) * if rose { 1 } else { -1 },
            "other participants need less",
            "other participants need more",
        ),
    ];
    let strongest =
        terms.into_iter().max_by_key(|&(change, ..)| if rose { change } else { -change });
    strongest.map_or("", |(_, up, down)| if rose { up } else { down })
}
