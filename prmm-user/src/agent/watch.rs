//! `--watch`: the processes that are sampled without having joined.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Result, bail};
use prmm_budget::cgroup::{Mounts, Placement, Version};
use prmm_client::units::MIB;

use crate::monitor::{Id, Monitor};
use crate::process;

/// Under `all`, a process is sampled once it is this large, so that slots go to those that matter.
const LEAST_BYTES: u64 = 4 * MIB;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Pid(u32),
    /// A directory of cgroupfs, or a path as `/proc/PID/cgroup` gives it.
    Cgroup(PathBuf),
    All,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("give a PID, a cgroup or `all`".into()),
            all if all.eq_ignore_ascii_case("all") => Ok(Self::All),
            digits if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
                digits.parse().map(Self::Pid).map_err(|_| "no PID is that large".into())
            }
            path => Ok(Self::Cgroup(path.into())),
        }
    }
}

/// The groups to watch, and their members that are held.
#[derive(Default)]
pub struct Watches {
    all: bool,
    dirs: Vec<PathBuf>,
    held: HashMap<u32, Id>,
}

impl Watches {
    /// Holds the PIDs at once, and finds the cgroups.
    pub fn new(targets: &[Target], monitor: &mut Monitor) -> Result<Self> {
        let mut watches = Self::default();
        for target in targets {
            match target {
                Target::Pid(pid) => drop(monitor.hold(*pid, None)?),
                Target::Cgroup(path) => watches.dirs.push(cgroup_dir(&monitor.mounts, path)?),
                Target::All => watches.all = true,
            }
        }
        Ok(watches)
    }

    /// Holds the groups' new members, and releases those that have left.
    pub fn refresh(&mut self, monitor: &mut Monitor) {
        let mut members = Vec::new();
        self.dirs.iter().for_each(|dir| add_members(dir, &mut members));
        if self.all {
            let is_large = |pid: &u32| {
                self.held.contains_key(pid)
                    || process::facts(*pid).is_ok_and(|facts| facts.rss_bytes >= LEAST_BYTES)
            };
            members.extend(process::all().unwrap_or_default().into_iter().filter(is_large));
        }
        members.sort_unstable();
        self.held
            .extract_if(|pid, _| members.binary_search(pid).is_err())
            .for_each(|(_, id)| monitor.release(id));
        for pid in members.into_iter().filter(|&pid| pid != std::process::id()) {
            if !self.held.contains_key(&pid)
                && let Ok(id) = monitor.hold(pid, None)
            {
                self.held.insert(pid, id);
            }
        }
    }

    /// Forgets processes that have ended, so that their PIDs can be held again.
    pub fn forget(&mut self, gone: &[Id]) {
        self.held.retain(|_, id| !gone.contains(id));
    }
}

fn cgroup_dir(mounts: &Mounts, path: &Path) -> Result<PathBuf> {
    let named = [Version::V1, Version::V2].map(|version| {
        match mounts.find(version, &Path::new("/").join(path)) {
            Placement::In(cgroup) => Some(cgroup.dir),
            _ => None,
        }
    });
    let mut choices = std::iter::once(path.to_owned()).chain(named.into_iter().flatten());
    match choices.find(|dir| dir.join("cgroup.procs").is_file()) {
        Some(dir) => Ok(dir),
        None => bail!(
            "there is no cgroup {}; give a PID, `all`, or a path from /proc/PID/cgroup",
            path.display()
        ),
    }
}

/// The processes in `dir` and below. Those outside this PID namespace read as 0.
fn add_members(dir: &Path, members: &mut Vec<u32>) {
    let listed = std::fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
    members
        .extend(listed.lines().filter_map(|line| line.parse::<u32>().ok()).filter(|&pid| pid != 0));
    for entry in std::fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            add_members(&entry.path(), members);
        }
    }
}
