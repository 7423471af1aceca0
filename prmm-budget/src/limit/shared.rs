//! How much of the mapped memory under a limit is shared memory.
//!
//! The counters are the same for mapped shared memory beside idle cache as for files in tmpfs
//! beside a mapped file that is in use. Only the processes can tell which it is.

use std::fs;
use std::path::Path;

use super::files;
use super::pages::Pages;
use crate::kernel_file::{self, field};

/// No more processes than this are asked, which takes about 20 ms.
const MOST_PROCESSES: usize = 1024;

/// The last count, and the counters at that time.
#[derive(Clone, Copy, Debug, Default)]
pub struct MappedShared {
    bytes: u64,
    mapped: u64,
    shared: u64,
}

impl MappedShared {
    /// The least that it can be. It is counted again once the counters have moved by `slack`.
    /// `cgroup` is `None` for the machine.
    pub fn bytes(&mut self, pages: &Pages, slack: u64, root: &Path, cgroup: Option<&Path>) -> u64 {
        let most = pages.most_mapped_shared();
        if most <= slack {
            *self = Self::default();
        } else if self.mapped.abs_diff(pages.mapped) + self.shared.abs_diff(pages.shared) > slack {
            let mut pids = Vec::new();
            match cgroup {
                Some(dir) => add_members(dir, &mut pids),
                None => pids.extend(all_pids(root)),
            }
            let mut bytes = 0;
            for pid in pids.into_iter().take(MOST_PROCESSES) {
                let status = kernel_file::read(root.join(format!("proc/{pid}/status")));
                bytes += status.ok().and_then(|status| field(&status, "RssShmem")).unwrap_or(0);
                if bytes >= most {
                    break;
                }
            }
            *self = Self { bytes, mapped: pages.mapped, shared: pages.shared };
        }
        self.bytes.min(most)
    }
}

fn add_members(dir: &Path, pids: &mut Vec<u32>) {
    let list = fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
    pids.extend(list.lines().filter_map(|line| line.parse::<u32>().ok()));
    for child in files::children(dir) {
        if pids.len() < MOST_PROCESSES {
            add_members(&child, pids);
        }
    }
}

fn all_pids(root: &Path) -> impl Iterator<Item = u32> {
    kernel_file::directories(&root.join("proc")).filter_map(|name| name.to_str()?.parse().ok())
}
