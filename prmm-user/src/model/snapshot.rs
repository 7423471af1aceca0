//! What the model shows: the JSON of `prmm wss` and `prmm status`, and what the views read.
//!
//! Field names are a promise. `None` is `null`, and means unknown. Fields that a later release adds
//! are absent from older recordings, hence `serde(default)`.

use serde::{Deserialize, Serialize};

use super::service::Service;
pub use crate::probes::Hook;

/// Everything at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    /// Milliseconds since 1970.
    pub time_ms: u64,
    pub processes: Vec<Process>,
    /// The machine, then each cgroup that limits one of the processes.
    pub limits: Vec<Limit>,
    pub machine: Machine,
    pub health: Health,
    pub services: Vec<Service>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Its faults and stalls are counted, as every process's are.
    #[default]
    Counted,
    /// Its working set is measured too.
    Sampled,
    /// It also sizes its heap by its budget.
    Participant,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pressure {
    #[default]
    None,
    Warning,
    High,
}

impl Pressure {
    pub fn name(self) -> &'static str {
        ["none", "warning", "high"][self as usize]
    }
}

impl From<prmm_client::pressure::Pressure> for Pressure {
    fn from(pressure: prmm_client::pressure::Pressure) -> Self {
        [Self::None, Self::Warning, Self::High][pressure as usize]
    }
}

/// Whose major faults the cost behind a working set was measured on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CostSource {
    Process,
    Machine,
    /// None has been seen, and the default is used.
    #[default]
    Default,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CurvePoint {
    pub bytes: u64,
    /// The time that paging would add, as a share of CPU time: 0.05 is 5% slower.
    pub slowdown: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Process {
    pub pid: u32,
    pub comm: String,
    pub uid: u32,
    pub cgroup: Option<String>,
    pub role: Role,
    pub rss_bytes: u64,
    pub swap_bytes: u64,
    pub wss_bytes: Option<u64>,
    pub peak_wss_bytes: Option<u64>,
    pub available_bytes: Option<u64>,
    pub budget_bytes: Option<u64>,
    pub pressure: Pressure,
    pub major_faults: u64,
    pub major_faults_per_second: f64,
    pub major_fault_cost_ns: Option<u64>,
    pub major_fault_cost_source: CostSource,
    /// The time in reclaim since it was first followed.
    pub reclaim_stall_ns: u64,
    pub reclaim_stall_share: f64,
    pub curve: Option<Vec<CurvePoint>>,
    pub unobserved_share: Option<f64>,
    pub heap: Option<Heap>,
    /// `None` unless it is sampled.
    pub saving: Option<Saving>,
    /// Why a figure is unknown.
    pub notes: Vec<String>,
}

/// What prmm has done for a process's memory, and the faults that it has paid for that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Saving {
    /// What its heap gave back when it was made to collect, loans aside, and has not taken again.
    pub given_back_bytes: u64,
    /// What `--reclaim` has sent to swap, and is still there.
    pub paged_out_bytes: u64,
    /// Its major faults while it had such pages.
    pub faults: u64,
    pub fault_ns: u64,
}

/// A participant's own figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Heap {
    pub runtime: String,
    pub policy: Option<String>,
    pub strategy: Option<String>,
    pub size_bytes: Option<u64>,
    pub live_bytes: Option<u64>,
    pub target_bytes: Option<u64>,
    pub floor_bytes: Option<u64>,
    /// The budget beyond which more would not pay.
    pub want_bytes: Option<u64>,
    pub fits: Option<bool>,
    pub collections: u64,
    pub collection_ns: u64,
    pub forced_collections: u64,
    /// The holds of its brake that have ended, and their total length.
    pub holds: Option<u64>,
    pub held_ns: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limit {
    /// `None` for the machine.
    pub cgroup: Option<String>,
    pub limit_bytes: u64,
    pub used_bytes: u64,
    /// Free and unused memory; negative above `memory.high`.
    pub headroom_bytes: i64,
    /// What is kept out of budgets.
    pub reserve_bytes: u64,
    pub pressure: Pressure,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Machine {
    /// Since the agent started, as are the other totals.
    pub major_faults: u64,
    pub major_faults_per_second: f64,
    pub major_fault_cost_ns: Option<u64>,
    pub reclaim_stall_ns: u64,
    pub reclaim_stall_share: f64,
    pub kswapd_wakes: u64,
    pub oom_kills: u64,
    /// The share of what is in swap that zram and zswap hold in memory; `None` while swap is empty.
    pub compressed_share: Option<f64>,
}

/// The probes' and the agent's own state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    pub hooks: Vec<Hook>,
    /// Why working sets cannot be measured on this host.
    pub scan_error: Option<String>,
    /// The entries in the maps.
    pub sampled_processes: u64,
    pub samples: u64,
    pub stalled_processes: u64,
    pub lost_events: u64,
    pub lost_touches: u64,
    pub lost_stalls: u64,
    pub untimed_faults: u64,
    pub connections: u64,
    pub refused_connections: u64,
    /// The time in the hooks, which the kernel keeps only while `kernel.bpf_stats_enabled` is set.
    pub probe_cpu_ns: Option<u64>,
    pub agent_cpu_ns: Option<u64>,
    pub agent_rss_bytes: Option<u64>,
}

impl Snapshot {
    /// Its processes are in order of PID.
    pub fn process(&self, pid: u32) -> Option<&Process> {
        self.processes.get(self.processes.binary_search_by_key(&pid, |process| process.pid).ok()?)
    }
}

impl Process {
    /// Resident and swapped.
    pub fn held_bytes(&self) -> u64 {
        self.rss_bytes.saturating_add(self.swap_bytes)
    }
}

impl Limit {
    pub fn name(&self) -> &str {
        self.cgroup.as_deref().unwrap_or("machine")
    }

    /// Whether it limits a process in `cgroup`.
    pub fn covers(&self, cgroup: Option<&str>) -> bool {
        self.cgroup.as_deref().is_none_or(|own| cgroup.is_some_and(|cgroup| is_within(cgroup, own)))
    }
}

/// Whether `cgroup` is `ancestor` or is below it.
pub fn is_within(cgroup: &str, ancestor: &str) -> bool {
    std::path::Path::new(cgroup).starts_with(ancestor)
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Printed by `prmm status --json` of commit e1536da.
    const RELEASED: &str = include_str!("../../testdata/services.status.json");

    fn assert_kept(old: &Value, new: &Value) {
        match old {
            Value::Object(fields) => fields.iter().for_each(|(name, old)| {
                assert_kept(old, new.get(name).unwrap_or_else(|| panic!("{name} has gone")))
            }),
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(at, old)| assert_kept(old, &new[at]))
            }
            _ => assert_eq!(old, new),
        }
    }

    #[test]
    fn every_field_of_the_releases_status_reads_and_is_written_back() {
        let snapshot: Snapshot = serde_json::from_str(RELEASED).unwrap();
        let written = serde_json::to_value(&snapshot).unwrap();
        assert_kept(&serde_json::from_str(RELEASED).unwrap(), &written);
    }
}
