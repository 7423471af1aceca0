//! The pages under a limit, by what the kernel could do with them.
//!
//! The kernel counts pages twice: by the list that they are on, and by what they are. A page is
//! taken for cache only if both counts allow it. The differences between them are the awkward kinds.

use std::path::Path;

use super::Limit;
use crate::kernel_file::{self, field};

/// A transparent huge page's size is in the name of each folder here.
const HUGE_PAGES: &str = "sys/kernel/mm/transparent_hugepage";

/// The same counts from `/proc/meminfo` and from both kinds of `memory.stat`, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Pages {
    inactive_file: u64,
    file_lists: u64,
    anonymous_lists: u64,
    /// Pages of files on a disk.
    cache: u64,
    pub anonymous: u64,
    swap_cache: u64,
    /// Shared memory and tmpfs.
    pub shared: u64,
    /// Mapped pages of cache and of shared memory, which the kernel does not tell apart.
    pub mapped: u64,
}

/// The names of: the file lists and the anonymous lists, inactive first; all file pages, shared
/// memory, mapped files, anonymous memory and the swap cache.
type Names = [&'static str; 9];

#[rustfmt::skip]
pub const MACHINE: Names = [
    "Inactive(file)", "Active(file)", "Inactive(anon)", "Active(anon)",
    "Cached", "Shmem", "Mapped", "AnonPages", "SwapCached",
];
#[rustfmt::skip]
pub const V1: Names = [
    "total_inactive_file", "total_active_file", "total_inactive_anon", "total_active_anon",
    "total_cache", "total_shmem", "total_mapped_file", "total_rss", "total_swapcached",
];
#[rustfmt::skip]
pub const V2: Names = [
    "inactive_file", "active_file", "inactive_anon", "active_anon",
    "file", "shmem", "file_mapped", "anon", "swapcached",
];

impl Pages {
    pub fn parse(text: &[u8], names: Names) -> Self {
        let [inactive, active, inactive_anon, active_anon, files, shared, mapped, anon, swap_cache] =
            names.map(|name| field(text, name));
        let get = |count: Option<u64>| count.unwrap_or(0);
        let file_lists = get(inactive) + get(active);
        // Only the machine counts the cache of block devices apart.
        let files = files.map(|files| files + get(field(text, "Buffers")));
        Self {
            inactive_file: get(inactive),
            file_lists,
            anonymous_lists: get(inactive_anon) + get(active_anon),
            cache: files.map_or(file_lists, |files| files.saturating_sub(get(shared))),
            anonymous: get(anon),
            swap_cache: get(swap_cache),
            shared: get(shared),
            mapped: get(mapped),
        }
    }

    /// The most that can be mapped shared memory.
    pub fn most_mapped_shared(&self) -> u64 {
        self.mapped.min(self.shared)
    }

    /// What is on the anonymous lists and belongs to nobody. That is the freed part of a huge page
    /// that has yet to be split, or else a page that a pipe or a device still holds.
    pub fn orphaned(&self) -> u64 {
        self.anonymous_lists.saturating_sub(self.anonymous + self.shared + self.swap_cache)
    }

    /// Fills in what could be taken from under `limit`.
    ///
    /// The kernel ages mapped pages only under pressure, so a hot one can sit on the inactive list
    /// for ever. So can one that was given up with `MADV_FREE` and then written to again. Both kinds
    /// are therefore taken to be in use, and to be on that list.
    pub fn classify(&self, limit: &mut Limit, mapped_shared: u64, shrinkable: u64) {
        let mapped_cache = self.mapped.saturating_sub(mapped_shared);
        // Locked files, and those of ramfs, are on neither file list.
        let unmapped = self.cache.saturating_sub(mapped_cache).min(self.file_lists);
        limit.droppable_bytes = self.file_lists - unmapped;
        limit.lazy_bytes = self.file_lists.saturating_sub(self.cache);
        limit.swappable_bytes = self.anonymous_lists - self.orphaned();
        let idle = self.inactive_file.saturating_sub(limit.droppable_bytes);
        limit.reused_cache_bytes = unmapped - idle;
        (limit.unused_bytes, limit.shrinkable_bytes) = (idle + shrinkable, shrinkable);
    }
}

/// The size of all the machine's huge pages that wait to be split. Linux counts them from 6.12.
pub fn unsplit_bytes(root: &Path) -> u64 {
    let of_size = |name: std::ffi::OsString| {
        let kib: u64 =
            name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = kernel_file::number(
            root.join(HUGE_PAGES).join(&name).join("stats/nr_anon_partially_mapped"),
        )?;
        Some(count * kib * 1024)
    };
    kernel_file::directories(&root.join(HUGE_PAGES)).filter_map(of_size).sum()
}
