//! The raw sample: what one tick read from the kernel, with no arithmetic done on it.

use std::sync::Arc;
use std::time::Duration;

use prmm_budget::limit::Limit;
use prmm_common::probe::Stalls;
use prmm_common::whiteboard::Report;

use crate::sampler::Finding;

/// Names one process for as long as it is followed. PIDs are reused; these are not.
pub type Id = u64;

#[derive(Clone, Debug, Default)]
pub struct Tick {
    /// Since the monitor started.
    pub at: Duration,
    /// Since 1970.
    pub time_ms: u64,
    /// The limits over `processes`, and the machine's.
    pub limits: Vec<Limit>,
    /// The processes that were read. Others have not changed, or are not yet due.
    pub processes: Vec<Reading>,
    /// What the sampler found, in order.
    pub findings: Vec<(Id, Finding)>,
    /// Processes that have ended, or are no longer followed.
    pub gone: Vec<Id>,
    /// The OOM killer's victims.
    pub kills: Vec<Kill>,
    /// The machine's stalls since the last tick.
    pub stalls: Stalls,
    pub kswapd_wakes: u64,
    /// Events that the probes could not deliver since the last tick.
    pub lost_events: u64,
}

/// One process at one tick.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub id: Id,
    pub pid: u32,
    pub uid: u32,
    pub comm: Arc<str>,
    pub cgroup: Option<Arc<str>>,
    pub is_sampled: bool,
    pub rss_bytes: u64,
    pub swap_bytes: u64,
    /// Since it started.
    pub major_faults: u64,
    /// Since its last reading.
    pub stalls: Stalls,
    pub bounds: Bounds,
    /// Its slot's report, if it takes part.
    pub report: Option<Report>,
}

/// The limits over a process.
#[derive(Clone, Debug)]
pub enum Bounds {
    /// By [`Limit::id`], the innermost first.
    Known { limits: Vec<u64>, swap_free_bytes: u64 },
    /// Why they are not.
    Unknown(String),
}

impl Default for Bounds {
    fn default() -> Self {
        Self::Known { limits: vec![0], swap_free_bytes: 0 }
    }
}

impl Bounds {
    pub fn limits(&self) -> &[u64] {
        match self {
            Self::Known { limits, .. } => limits,
            Self::Unknown(_) => &[],
        }
    }

    pub fn swap_free_bytes(&self) -> Option<u64> {
        match self {
            Self::Known { swap_free_bytes, .. } => Some(*swap_free_bytes),
            Self::Unknown(_) => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Kill {
    /// `None` for a victim outside this PID namespace.
    pub pid: Option<u32>,
    pub comm: Option<String>,
}

/// What was counted between two readings of the same counters. A count that fell was restarted.
pub fn since(now: Stalls, before: Stalls) -> Stalls {
    let (now, before): ([u64; 5], [u64; 5]) =
        (bytemuck::must_cast(now), bytemuck::must_cast(before));
    let restarted = now.iter().zip(&before).any(|(now, before)| now < before);
    bytemuck::must_cast(std::array::from_fn::<u64, 5, _>(|i| {
        now[i] - if restarted { 0 } else { before[i] }
    }))
}
