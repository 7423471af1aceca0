//! The records in the BPF maps. The probes and the agent are built together, so these may change
//! between releases.

use bytemuck::{Pod, Zeroable};

use crate::histogram::Histogram;
use crate::page_table::Format;
use crate::sample::{CLUSTER_PAGES, PageSet};
use crate::segq::Queue;
use crate::service::Sharing;

/// Samples in a chunk, the unit in which processes share the pool of samples.
pub const CHUNK_SAMPLES: u32 = 32;
/// The most chunks that one process holds.
pub const MAX_CHUNKS: u32 = 512;
/// The most samples that one process has.
pub const MAX_SAMPLES: u32 = CHUNK_SAMPLES * MAX_CHUNKS;
/// Enough samples to put a working set that is scattered at random within 1% of RSS.
pub const USUAL_SAMPLES: u32 = 4096;
/// The most steps in one call of a scan program, which runs with preemption off.
pub const BATCH: u32 = 1024;

/// Offsets in the running kernel's structures, each named `<structure>_<member>`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[allow(missing_docs)]
pub struct Offsets {
    pub task_flags: u32,
    pub task_tgid: u32,
    pub task_comm: u32,
    pub task_group_leader: u32,
    pub task_thread_pid: u32,
    pub task_pid_links: u32,
    pub task_signal: u32,
    pub task_mm: u32,
    pub task_files: u32,
    pub signal_live: u32,
    pub pid_level: u32,
    pub pid_tasks: u32,
    pub pid_numbers: u32,
    pub upid_nr: u32,
    pub upid_ns: u32,
    pub upid_size: u32,
    pub files_fdt: u32,
    pub fdtable_fd: u32,
    pub file_private_data: u32,
    pub file_inode: u32,
    pub inode_private: u32,
    pub mm_pgd: u32,
    pub page_size: u32,
    pub page_compound_head: u32,
    pub page_mapping: u32,
    pub page_mapcount: u32,
    /// From a huge page's first `struct page` to the count of its whole mappings.
    pub folio_entire_mapcount: u32,
    /// Not an offset: 1 on arm64, where a perf event's context starts with more registers.
    pub is_arm64: u32,
}

/// What the agent's self-check found out about the kernel's memory.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Geometry {
    /// The bits of an entry.
    pub format: Format,
    /// The kernel address of physical address 0.
    pub direct_map: u64,
    /// The kernel address of frame 0's `struct page`.
    pub page_array: u64,
    /// The bits of an entry that hold a physical address.
    pub frame_mask: u64,
    /// No memory lies above this physical address, so an entry that points there is not followed.
    pub physical_end: u64,
    /// Tables in a walk: 3, 4 or 5.
    pub levels: u32,
    /// Whether a pidfd keeps its `struct pid` in the inode (Linux 6.9 and later).
    pub pidfs: u32,
}

/// Time lost to memory, by one process or by all.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Stalls {
    /// Major faults.
    pub major_faults: u64,
    /// The major faults whose start was seen.
    pub timed_faults: u64,
    /// The time that the timed faults took.
    pub fault_ns: u64,
    /// Entries into direct or cgroup reclaim.
    pub reclaims: u64,
    /// Time in direct or cgroup reclaim.
    pub reclaim_ns: u64,
}

/// Settings from the agent and machine-wide counts from the probes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Control {
    /// The agent's PID namespace. Processes are known by their PID in it.
    pub pid_namespace: u64,
    /// How deeply that namespace is nested.
    pub pid_level: u64,
    /// Wake the agent once faults have entered this many new 2 MiB regions; 0 for never.
    pub growth_step: u64,
    /// Regions entered since the last such wake-up.
    pub growth: u64,
    /// Set by the agent when it wants waking at the next stall; cleared by the probe that does.
    pub wake_on_stall: u64,
    /// Every process's stalls.
    pub stalls: Stalls,
    /// Times that kswapd began to reclaim.
    pub kswapd_wakes: u64,
    /// Events that found their ring full.
    pub lost_events: u64,
    /// First touches that found their ring full. A later walk finds the pages.
    pub lost_touches: u64,
    /// Stalls charged to no process, because the map of processes was full.
    pub lost_stalls: u64,
}

/// The queue and histogram of one sampled process, and where its samples are.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Tracker {
    /// The sampling level.
    pub level: u32,
    /// How many samples it has. They are sorted by address.
    pub len: u32,
    /// The chunks of the pool that hold them.
    pub chunks: [u16; MAX_CHUNKS as usize],
    /// The recency order.
    pub queue: Queue,
    /// Reuses that the agent has not yet taken.
    pub histogram: Histogram,
}

impl Tracker {
    /// Where in the pool the process's sample number `index` is.
    #[inline(always)]
    pub fn place(&self, index: u32) -> u32 {
        let chunk = self.chunks[(index / CHUNK_SAMPLES % MAX_CHUNKS) as usize];
        u32::from(chunk) * CHUNK_SAMPLES + index % CHUNK_SAMPLES
    }
}

/// How one cluster can be armed without splitting a folio.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Plan {
    /// The first page of the range to advise.
    pub start_page: u64,
    /// The page after its last.
    pub end_page: u64,
    /// The cluster's mapped pages.
    pub present: PageSet,
    /// Those that are mapped more than once, which the kernel will skip, or that a device shares.
    pub shared: PageSet,
    /// Those that belong to a file or to shared memory.
    pub file: PageSet,
    /// Those whose accessed bit is set.
    pub accessed: PageSet,
}

/// What the scan programs are told about folios, and what `plan` finds beside its [`Plan`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[non_exhaustive]
pub struct Inspection {
    /// The offset of `mm_struct.notifier_subscriptions`; 0 if the kernel has none.
    pub mm_notifiers: u32,
    /// Whether to look at every page, and not only at the two ends when those are alike.
    pub is_thorough: u32,
    /// Whether something else has page tables for the process: a KVM guest, a GPU or an IOMMU.
    pub is_mirrored: u64,
    /// The flags of each page's folio; 0 for a page that was not looked at.
    pub flags: [u64; CLUSTER_PAGES],
    /// The offset of `page._refcount`.
    pub page_refcount: u32,
    /// From a large folio's first `struct page` to the count of its pins.
    pub folio_pincount: u32,
    /// Whether any page of the machine is pinned. If none is, no folio is asked.
    pub has_pins: u64,
    /// The mask of `PG_swapbacked`.
    pub swap_backed: u64,
    /// A sweep finds out how one sample in this many is shared; 0 for none.
    pub weigh_every: u32,
    /// Keeps `sharing` aligned.
    pub padding: u32,
    /// What it found, for each [`kind`](crate::service::kind) of page.
    pub sharing: [Sharing; 3],
}

/// The arguments, working space and results of the scan programs, which only the agent calls.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scan {
    /// How many processes have ever been added to `SAMPLED`.
    pub registrations: u64,
    /// Set once, by the self-check.
    pub geometry: Geometry,
    /// The result of `peek`.
    pub peeked: u64,
    /// The top page table of the process being scanned.
    pub root: u64,
    /// The gigabyte that `cached_table` maps.
    pub cached_for: u64,
    /// The table of 2 MiB entries that was used last.
    pub cached_table: u64,
    /// The next sample of a sweep, or the next stride of a walk.
    pub cursor: u64,
    /// The last-level table of the cluster read last, or 0 if an upper entry stands for it.
    pub table: u64,
    /// That upper entry.
    pub upper_entry: u64,
    /// Base 2 logarithm of the pages that the upper entry covers.
    pub upper_shift: u64,
    /// The entries of the cluster read last.
    pub entries: [u64; CLUSTER_PAGES],
    /// The result of `plan`.
    pub plan: Plan,
    /// The tracker being scanned.
    pub slot: u32,
    /// The process's PID in the first namespace.
    pub tgid: u32,
    /// How many clusters a walk has put in `found`.
    pub found_len: u64,
    /// Sampled clusters that a walk found in use.
    pub found: [u64; BATCH as usize],
}

/// What a scan program returns.
pub mod outcome {
    /// Finished.
    pub const DONE: u32 = 0;
    /// Stopped after a batch; call again.
    pub const MORE: u32 = 1;
    /// The process has no address space any more, or has another.
    pub const GONE: u32 = 2;
}

/// A first touch of a sampled cluster.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Touch {
    /// The cluster.
    pub cluster: u64,
    /// The process's PID in the first namespace.
    pub tgid: u32,
    /// Its tracker.
    pub slot: u32,
}

/// Something that the agent should act on before its next tick.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Event {
    /// One of [`event`].
    pub kind: u32,
    /// The process, in the agent's PID namespace; 0 if there is none.
    pub pid: u32,
    /// The process's name, for an OOM kill.
    pub comm: [u8; 16],
}

/// The kinds of [`Event`].
pub mod event {
    /// A sampled process has replaced its address space.
    pub const EXEC: u32 = 1;
    /// A sampled process has ended.
    pub const EXIT: u32 = 2;
    /// The OOM killer has chosen a victim.
    pub const OOM_KILL: u32 = 3;
    /// A major fault, reclaim or kswapd, after a quiet spell.
    pub const STALL: u32 = 4;
    /// Something is taking memory.
    pub const GROWTH: u32 = 5;
}
