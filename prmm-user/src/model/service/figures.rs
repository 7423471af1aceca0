//! What the model shows of a service. As in a snapshot, field names are a promise.

use serde::{Deserialize, Serialize};

use crate::model::advice::Advice;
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
    /// What it needs that only swap could take, but for those of its `heaps` that have a need of their own.
    pub base_bytes: Option<u64>,
    /// The same, with the peaks that it had before it was watched.
    pub peak_base_bytes: Option<u64>,
    /// The most that it has mapped of files that another cgroup is charged for.
    pub borrowed_bytes: Option<u64>,
    pub heaps: Vec<HeapNeed>,
    /// Over all the time that it has been watched.
    pub advice: Option<Advice>,
    pub curve: Option<Vec<CurvePoint>>,
    /// What one page costs to read back, as measured.
    pub swap_miss_ns: Option<u64>,
    pub file_miss_ns: Option<u64>,
    pub has_swap: bool,
    /// Whether its reads of files are seen.
    pub sees_reads: bool,
    pub notes: Vec<String>,
}

/// A collected heap, over all the time that it has been watched.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HeapNeed {
    pub pid: u32,
    pub runtime: String,
    /// `serial`, `parallel` or `g1`.
    pub collector: Option<String>,
    pub takes_part: bool,
    /// The most that it has had.
    pub live_bytes: Option<u64>,
    pub allocated_bytes_per_second: Option<u64>,
    /// The share of the process's CPU time that goes to the collections that allocation causes.
    pub collection_share: Option<f64>,
    /// Until it has, all that is in it counts as live.
    pub has_collected: bool,
    /// Until it has been collected whole, so does the garbage in its old generation.
    pub has_collected_all: bool,
    /// The size that it is worth, and that of its young generation.
    pub need_bytes: Option<u64>,
    pub young_bytes: Option<u64>,
    /// How full G1's heap is to be, young generation aside, when it starts to collect the old one.
    pub marking_percent: Option<u64>,
    /// What its process holds besides.
    pub outside_bytes: Option<u64>,
}

impl Service {
    /// That of all its heaps, if it has any and each one's is known.
    pub fn live_bytes(&self) -> Option<u64> {
        let mut all = self.heaps.iter().map(|heap| heap.live_bytes);
        all.try_fold(0u64, |sum, bytes| Some(sum.saturating_add(bytes?)))
            .filter(|_| !self.heaps.is_empty())
    }

    /// What its advice would save of its limit, or with none of what it holds.
    pub fn spare_bytes(&self) -> Option<u64> {
        let now = self.limit_bytes.unwrap_or(self.held_bytes);
        Some(now.saturating_sub(self.advice.as_ref()?.limit_bytes))
    }

    pub fn has(&self, pid: u32) -> bool {
        self.pids.binary_search(&pid).is_ok()
    }
}
