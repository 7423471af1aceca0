//! CPU quotas for running processes, on v1 or v2.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cgroup::{enclose, make_below, members, remove, write};
use crate::host::leftovers;
use crate::{Cgroup, IN_TIME, eventually};

/// The kernel's default, which container runtimes keep.
const PERIOD_US: u32 = 100_000;

/// A quota that some processes share. They run freely again when this is dropped.
pub struct CpuQuota {
    dir: PathBuf,
    is_v2: bool,
}

/// This process's cgroup in v1's hierarchy for the CPU.
fn own_v1() -> Result<PathBuf> {
    let has_cpu = |list: &str| list.split(',').any(|name| name == "cpu");
    let cgroups = fs::read_to_string("/proc/self/cgroup")?;
    let own = cgroups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has_cpu(controllers).then_some(Path::new(path))
    });
    let mounts = fs::read_to_string("/proc/self/mountinfo")?;
    let dir = mounts.lines().find_map(|line| {
        let (mount, options) = line.split_once(" - cgroup ")?;
        let mut words = mount.split(' ').skip(3);
        let (root, point) = (words.next()?, words.next()?);
        let below = own?.strip_prefix(root).ok()?;
        has_cpu(options.rsplit(' ').next()?).then(|| Path::new(point).join(below))
    });
    dir.context("no v1 cgroup for the CPU is mounted")
}

impl Cgroup {
    /// Holds the processes that are in it now to `cores` between them. Those that are put in later
    /// run freely, under the same limit on memory.
    pub fn throttle(&self, cores: f64) -> Result<CpuQuota> {
        let (is_v2, quota_us) = (self.is_v2(), (cores * f64::from(PERIOD_US)).round());
        let parent = if is_v2 { self.dir().to_owned() } else { own_v1()? };
        let quota = CpuQuota { dir: make_below(&parent)?, is_v2 };
        if is_v2 {
            // Only a threaded child may have a controller while its parent has processes.
            write(quota.dir.join("cgroup.type"), "threaded")?;
            write(parent.with_file_name("cgroup.subtree_control"), "+cpu")?;
            write(parent.join("cgroup.subtree_control"), "+cpu")?;
            write(quota.dir.join("cpu.max"), format!("{quota_us} {PERIOD_US}"))?;
        } else {
            write(quota.dir.join("cpu.cfs_period_us"), PERIOD_US)?;
            write(quota.dir.join("cpu.cfs_quota_us"), quota_us)?;
        }
        for pid in members(self.dir()) {
            let moved = write(quota.dir.join("cgroup.procs"), pid);
            if Path::new(&format!("/proc/{pid}")).exists() {
                moved?;
            }
        }
        Ok(quota)
    }
}

impl CpuQuota {
    /// Makes `command` start under it.
    pub fn enclose(&self, command: Command) -> Result<Command> {
        enclose(&self.dir, command)
    }
}

impl Drop for CpuQuota {
    fn drop(&mut self) {
        let (file, unlimited, threads) = if self.is_v2 {
            ("cpu.max", "max", "cgroup.threads")
        } else {
            ("cpu.cfs_quota_us", "-1", "tasks")
        };
        let _ = write(self.dir.join(file), unlimited);
        let removed = eventually(IN_TIME, || {
            for thread in fs::read_to_string(self.dir.join(threads))?.lines() {
                let _ = write(self.dir.with_file_name(threads), thread);
            }
            Ok(fs::remove_dir(&self.dir)?)
        });
        if let Err(error) = removed {
            eprintln!("cannot remove {}: {error:#}", self.dir.display());
        }
    }
}

/// On v2 a quota is below a memory cgroup, and goes with that.
pub(crate) fn remove_leftovers() {
    own_v1().into_iter().flat_map(|dir| leftovers(&dir)).for_each(|dir| remove(&dir));
}
