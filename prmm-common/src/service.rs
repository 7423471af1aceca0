//! The records in the BPF maps that concern services. Like those of [`probe`](crate::probe), they may
//! change between releases.

use bytemuck::{Pod, Zeroable};

use crate::file_cache::FileCache;

/// A process can be in a tree and in a cgroup at once. Its key is its PID, with this set for the second.
pub const IN_CGROUP: u32 = 1 << 31;
/// A page that one process alone maps counts as this many [`Sharing::shares`].
pub const WHOLE_SHARE: u64 = 1 << 16;

/// Whether a process of this name is one of a brake's helpers, which are named as its thread is. They share
/// their parent's memory, and must not count it again.
#[inline(always)]
pub fn is_brakes_helper(name: &[u8]) -> bool {
    matches!(name, [b'p', b'r', b'm', b'm', b'-', b'b', b'r', b'a', b'k', b'e', ..])
}

/// Offsets in the running kernel's structures, each named `<structure>_<member>`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Offsets {
    pub signal_maxrss: u32,
    pub mapping_host: u32,
    pub inode_size: u32,
    pub inode_number: u32,
    pub inode_generation: u32,
    pub inode_super: u32,
    pub super_device: u32,
    pub folio_index: u32,
}

/// A process in a service. Its children inherit the record.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Member {
    /// The service's [`Ledger`].
    pub slot: u64,
    /// The kernel's peak RSS for a process includes what it had before its last exec: this much. It is
    /// `u64::MAX` if no exec was seen.
    pub inherited_pages: u64,
}

/// A process that has ended.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Ended {
    /// Its PID.
    pub pid: u64,
    /// Its peak RSS.
    pub peak_pages: u64,
}

/// What the probes keep for one service.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Ledger {
    /// The files that it reads and writes.
    pub files: FileCache,
    /// The device of the last page that was reused, as the kernel numbers it.
    pub device: u64,
    /// The largest processes that have ended since the agent last looked, by their PIDs' low bits.
    pub ended: [Ended; 8],
    /// The peak RSS of the largest that has ended with no exec seen. It may have shared all of that.
    pub forked_peak_pages: u64,
}

/// How the resident pages of one kind are shared, in a sample of them.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Sharing {
    /// The pages.
    pub pages: u64,
    /// Those that are mapped once.
    pub alone: u64,
    /// The sum of [`WHOLE_SHARE`] divided by each one's mappings.
    pub shares: u64,
}

/// The kinds of page, as indices.
pub mod kind {
    /// Anonymous memory.
    pub const ANONYMOUS: usize = 0;
    /// A file's.
    pub const FILE: usize = 1;
    /// Shared memory and tmpfs.
    pub const SHARED: usize = 2;
}
