//! What a memory cgroup holds, by its own counters.

use std::path::Path;

use prmm_budget::kernel_file::{self, field};

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// All that is charged to it, but for swap.
    pub used: u64,
    /// The most that has been. cgroup v2 has that from Linux 5.19.
    pub peak: Option<u64>,
    pub anonymous: u64,
    pub shared: u64,
    /// What is only in swap; `None` where that is not counted.
    pub swapped: Option<u64>,
    /// At least all that is mapped of files on a disk.
    pub mapped: u64,
    pub active_cache: u64,
    /// Kernel memory that cannot be reclaimed. cgroup v1 does not tell it from the rest.
    pub kernel: Option<u64>,
}

impl Counters {
    /// `None` if the cgroup has no memory controller.
    pub fn read(dir: &Path) -> Option<Self> {
        let stat = kernel_file::read(dir.join("memory.stat")).ok()?;
        let (number, get) =
            (|name| kernel_file::number(dir.join(name)), |key| field(&stat, key).unwrap_or(0));
        if let Some(used) = number("memory.current") {
            let swapped = number("memory.swap.current");
            return Some(Self {
                used,
                peak: number("memory.peak"),
                anonymous: get("anon"),
                shared: get("shmem"),
                swapped: swapped.map(|bytes| bytes.saturating_sub(get("swapcached"))),
                mapped: get("file_mapped").min(get("file").saturating_sub(get("shmem"))),
                active_cache: get("active_file"),
                kernel: Some(get("kernel").saturating_sub(get("slab_reclaimable")) + get("sock")),
            });
        }
        let cache = get("total_cache").saturating_sub(get("total_shmem"));
        Some(Self {
            used: number("memory.usage_in_bytes")?,
            peak: number("memory.max_usage_in_bytes"),
            anonymous: get("total_rss"),
            shared: get("total_shmem"),
            swapped: field(&stat, "total_swap"),
            mapped: get("total_mapped_file").min(cache),
            active_cache: get("total_active_file"),
            kernel: None,
        })
    }
}
