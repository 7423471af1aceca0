//! The limits over a process, read afresh: the machine's memory, and each cgroup's that has one.
//!
//! Doubt counts against us. Memory is unused only if the kernel's counters prove that it can be
//! taken back; whatever they do not explain is in use.

mod files;
mod gauge;
mod pages;
mod shared;
mod slab;
mod survey;
mod throttling;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub use files::children;
pub use gauge::{Gauge, Level};
pub use survey::Survey;
pub use throttling::Throttling;

use crate::MIB;

/// cgroup v1 writes "unlimited" as the largest multiple of the page size under 2^63.
const V1_UNLIMITED_FROM: u64 = 1 << 62;
/// The kubelet's default hard eviction threshold, `memory.available<100Mi`.
const KUBELET_EVICTS_UNDER: u64 = 100 * MIB;

/// One limit and the use of the memory under it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Limit {
    /// The cgroup's path; `None` for the machine.
    pub cgroup: Option<PathBuf>,
    /// The same in every namespace: the inode number of the cgroup, or 0 for the machine.
    pub id: u64,
    /// The limit: the lower of `memory.max` and `memory.high`.
    pub limit_bytes: u64,
    /// What is charged to it.
    pub used_bytes: u64,
    /// Of that, what can be taken at no cost: cache that is not reused, and `shrinkable_bytes`.
    pub unused_bytes: u64,
    /// Of what is unused, slab and the freed parts of huge pages.
    pub shrinkable_bytes: u64,
    /// Cache that has been reused. It is taken only to keep a heap workable.
    pub reused_cache_bytes: u64,
    /// Mapped pages that could be taken without swap, if they were known to be idle.
    pub droppable_bytes: u64,
    /// Of those, at least this much was given up with `MADV_FREE`.
    pub lazy_bytes: u64,
    /// Pages that could be taken with swap, if they were known to be idle.
    pub swappable_bytes: u64,
    /// Whether a kubelet evicts pods when this limit is near.
    pub has_kubelet: bool,
    /// File cache that has ever been evicted and then needed again.
    pub refaulted_bytes: u64,
    /// For a cgroup, a count that rises whenever reclaim runs in it, and may at other times.
    pub turnover: u64,
    /// Times that the cgroup has passed its own `memory.high`.
    pub throttles: u64,
    /// How long its processes have waited for memory, if it has a `memory.high` and the kernel says.
    pub stalled: Option<Duration>,
}

impl Limit {
    /// What is charged and not unused.
    pub fn needed_bytes(&self) -> u64 {
        self.used_bytes.saturating_sub(self.unused_bytes)
    }

    /// Free and unused memory. It is negative when more than `memory.high` is in use.
    pub fn headroom_bytes(&self) -> i64 {
        signed(self.limit_bytes) - signed(self.needed_bytes())
    }

    /// What is never given out: room for page tables, socket buffers and late accounting, and what
    /// a kubelet wants free.
    pub fn reserve_bytes(&self) -> u64 {
        let for_kubelet = if self.has_kubelet { KUBELET_EVICTS_UNDER } else { 0 };
        (self.limit_bytes / 50).clamp(4 * MIB, 256 * MIB) + for_kubelet
    }

    /// Whether so little of the headroom is left that a stall is for want of memory.
    pub fn is_short(&self) -> bool {
        self.headroom_bytes() < signed(self.limit_bytes / 10)
    }

    /// CRAMM's available memory, for processes that hold `rss_bytes` under this limit. Their RSS
    /// can include library pages that are charged elsewhere, hence the cap.
    pub fn available_bytes(&self, rss_bytes: u64) -> u64 {
        let gross = rss_bytes.saturating_add_signed(self.headroom_bytes()).min(self.limit_bytes);
        gross.saturating_sub(self.reserve_bytes())
    }

    /// The least part of `rss_bytes` that must be charged elsewhere.
    pub fn uncharged_bytes(&self, rss_bytes: u64) -> u64 {
        rss_bytes.saturating_sub(self.needed_bytes())
    }

    /// What the kernel could take, in the order in which it would.
    fn takeable(&mut self) -> [&mut u64; 4] {
        [
            &mut self.unused_bytes,
            &mut self.reused_cache_bytes,
            &mut self.droppable_bytes,
            &mut self.swappable_bytes,
        ]
    }

    /// Leaves out what reclaim may not take from a child, which keeps `min_bytes` whatever happens.
    fn protect(&mut self, mut child: Self, min_bytes: u64) {
        let mut exposed = child.used_bytes.saturating_sub(min_bytes);
        for (own, childs) in self.takeable().into_iter().zip(child.takeable()) {
            let taken = exposed.min(*childs);
            exposed -= taken;
            *own = own.saturating_sub(*childs - taken);
        }
        self.shrinkable_bytes = self.shrinkable_bytes.min(self.unused_bytes);
    }

    /// To a kubelet only inactive cache is free, and it evicts before the kernel reclaims the rest.
    fn yield_to_kubelet(&mut self) {
        let inactive = self.unused_bytes - std::mem::take(&mut self.shrinkable_bytes);
        self.takeable().into_iter().for_each(|bytes| *bytes = 0);
        (self.unused_bytes, self.has_kubelet) = (inactive, true);
    }
}

fn page_bytes(count: u64) -> u64 {
    count.saturating_mul(rustix::param::page_size() as u64)
}

fn signed(bytes: u64) -> i64 {
    bytes.min(V1_UNLIMITED_FROM) as i64
}

/// The limits over one process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    /// Places in [`Survey::limits`], the innermost first and the machine last.
    pub limits: Vec<usize>,
    /// The swap that it could still use.
    pub swap_free_bytes: u64,
}

/// Why a process's limit is unknown.
#[derive(Debug, thiserror::Error)]
pub enum LimitError {
    /// Its cgroup is outside every cgroup mount.
    #[error("limit not visible: no cgroup mount here shows {}", .0.display())]
    NotVisible(PathBuf),
    /// A cgroup file could not be read.
    #[error("limit not visible: cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
}
