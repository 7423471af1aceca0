//! What the model shows of a service. As in a snapshot, field names are a promise.

use serde::{Deserialize, Serialize};

use crate::model::snapshot::CurvePoint;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Service {
    /// No other service has it while the agent runs.
    pub id: u64,
    pub name: String,
    /// A service is a cgroup, or a process with its descendants.
    pub cgroup: Option<String>,
    pub pid: Option<u32>,
    pub pids: Vec<u32>,
    pub processes: u64,
    pub held_bytes: u64,
    /// The tightest cgroup limit over it.
    pub limit_bytes: Option<u64>,
    pub wss_bytes: Option<u64>,
    /// The three parts of that.
    pub anonymous_bytes: Option<u64>,
    pub shared_bytes: Option<u64>,
    pub file_bytes: Option<u64>,
    /// The least memory at which paging costs a fifth of the tolerance.
    pub ample_bytes: Option<u64>,
    /// It is killed with less than this, and with less than the next if it has no swap.
    pub least_bytes: Option<u64>,
    pub pinned_bytes: Option<u64>,
    pub curve: Option<Vec<CurvePoint>>,
    /// What one page costs to read back, as measured.
    pub swap_miss_ns: Option<u64>,
    pub file_miss_ns: Option<u64>,
    pub has_swap: bool,
    /// Whether its reads of files are seen.
    pub sees_reads: bool,
    pub notes: Vec<String>,
}

impl Service {
    pub fn has(&self, pid: u32) -> bool {
        self.pids.binary_search(&pid).is_ok()
    }
}
