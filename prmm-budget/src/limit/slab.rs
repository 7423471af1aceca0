//! How much of the kernel's own memory it could really give back.
//!
//! "Reclaimable" slab includes the names and inodes of open files, sockets and all that is in
//! tmpfs. cgroup v1 does not even say how much of its kernel memory is slab.

use std::path::Path;

use super::{page_bytes, signed};
use crate::MIB;
use crate::kernel_file::{self, field};

/// `struct dentry`, on every 64-bit kernel.
const DENTRY_BYTES: u64 = 192;
/// An inode is between a bare `struct inode` and ext4's.
const INODE_BYTES: std::ops::Range<u64> = 560..1100;
/// Charges are made in batches, so a smaller change than this says nothing.
const LEAST_CHANGE: u64 = MIB;
/// Less than this is not worth reading `/proc/zoneinfo` for.
const LEAST_DOUBT: u64 = 16 * MIB;

/// The machine's kernel memory, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slab {
    /// The most that names in use, and their inodes, can take.
    pinned: u64,
    /// The least that unused names, and their inodes, can take.
    unused_names: u64,
    reclaimable: u64,
}

impl Slab {
    /// From the texts of `/proc/meminfo` and `/proc/sys/fs/dentry-state`.
    pub fn parse(meminfo: &[u8], dentry_state: &[u8]) -> Self {
        let text = String::from_utf8_lossy(dentry_state);
        let count =
            |at| text.split_whitespace().nth(at).and_then(|n| n.parse().ok()).unwrap_or(0u64);
        let (all, unused, negative) = (count(0), count(1), count(4));
        Self {
            pinned: all.saturating_sub(unused) * (DENTRY_BYTES + INODE_BYTES.end),
            unused_names: unused * DENTRY_BYTES
                + unused.saturating_sub(negative) * INODE_BYTES.start,
            reclaimable: field(meminfo, "SReclaimable").unwrap_or(0),
        }
    }

    /// The part of some "reclaimable" slab that is so, even if all that is pinned is in it.
    pub fn unpinned(&self, bytes: u64) -> u64 {
        bytes.saturating_sub(self.pinned)
    }

    /// The same, for all of the machine's.
    pub fn of_machine(&self) -> u64 {
        self.unpinned(self.reclaimable)
    }

    /// The part of a cgroup's `kernel` memory for which the machine has no other explanation.
    fn proven(&self, kernel: u64, root: &Path) -> u64 {
        if kernel < LEAST_DOUBT {
            return 0;
        }
        other_bytes(root).map_or(0, |other| self.unpinned(kernel.saturating_sub(other)))
    }
}

/// All that is neither free, nor on a list, nor reclaimable slab: pipes, sockets' data, page tables,
/// stacks. It is read now, because a figure from before the cgroup's would lack what that has gained.
fn other_bytes(root: &Path) -> Option<u64> {
    // Free pages that wait on a CPU's own list are in no count of `meminfo`. Hundreds of MiB come
    // and go there in a moment, so only those that are there both before and after are taken off.
    let waiting = || {
        let zones = kernel_file::read(root.join("proc/zoneinfo")).unwrap_or_default();
        let lines = zones.split(|&byte| byte == b'\n');
        page_bytes(lines.filter_map(|line| field(line.trim_ascii_start(), "count")).sum())
    };
    let before = waiting();
    let meminfo = kernel_file::read(root.join("proc/meminfo")).ok()?;
    let known = ["MemFree", "Active", "Inactive", "Unevictable", "SReclaimable", "Hugetlb"];
    let known: u64 = known.iter().filter_map(|key| field(&meminfo, key)).sum();
    Some(field(&meminfo, "MemTotal")?.saturating_sub(known + before.min(waiting())))
}

/// The reclaimable part of a v1 cgroup's kernel memory: what grew in step with the machine's unused
/// names, or what can be nothing else.
#[derive(Clone, Copy, Debug)]
pub struct Ledger {
    kernel: u64,
    unused_names: u64,
    reclaimable: u64,
}

impl Ledger {
    pub fn new(kernel: u64, slab: &Slab, root: &Path) -> Self {
        Self { kernel, unused_names: slab.unused_names, reclaimable: slab.proven(kernel, root) }
    }

    /// Takes the cgroup's kernel memory now, and gives the reclaimable part.
    pub fn update(&mut self, kernel: u64, slab: &Slab, root: &Path) -> u64 {
        let own = signed(kernel) - signed(self.kernel);
        let names = signed(slab.unused_names) - signed(self.unused_names);
        if own.unsigned_abs() >= LEAST_CHANGE || names <= -signed(LEAST_CHANGE) {
            let followed = self.reclaimable.saturating_add_signed(own.min(names));
            *self = Self::new(kernel, slab, root);
            self.reclaimable = self.reclaimable.max(followed);
        } else {
            // Names that came while the cgroup stood still are someone else's.
            self.unused_names =
                self.unused_names.max(slab.unused_names.saturating_sub(LEAST_CHANGE));
        }
        self.reclaimable.min(kernel).min(slab.of_machine())
    }
}
