//! `--watch`: the processes that are sampled without having joined.

use std::collections::HashMap;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_common::service::is_brakes_helper;

use crate::monitor::service::scope::{Place, Scope};
use crate::monitor::{Id, Monitor};
use crate::process;

/// Under `all`, a process is sampled once it is this large, so that slots go to those that matter.
const LEAST_BYTES: u64 = 4 * MIB;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Pid(u32),
    /// As [`Place::find`] takes it.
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
    /// The services of the PIDs.
    trees: Vec<Id>,
    held: HashMap<u32, Id>,
}

impl Watches {
    /// Holds the PIDs at once, and finds the cgroups.
    pub fn new(targets: &[Target], is_process_only: bool, monitor: &mut Monitor) -> Result<Self> {
        let (mut watches, mut roots) = (Self::default(), Vec::new());
        for target in targets {
            match target {
                Target::Pid(pid) => {
                    monitor.hold(*pid, None)?;
                    roots.extend(process::facts(*pid).map(|facts| (facts.started, *pid)));
                }
                Target::Cgroup(path) => monitor.watched.push(Place::find(&monitor.mounts, path)?),
                Target::All => watches.all = true,
            }
        }
        // A process is in one tree, so an ancestor goes first and takes in its descendants.
        roots.sort_unstable();
        for (_, pid) in roots.into_iter().filter(|_| !is_process_only) {
            if !monitor.is_in_a_tree(pid) {
                let opened = monitor.open_service(Scope::Tree(pid), true);
                watches
                    .trees
                    .extend(opened.inspect_err(|error| log::warn!("process {pid}: {error:#}")));
            }
        }
        Ok(watches)
    }

    /// Holds the groups' new members, and releases those that have left.
    pub fn refresh(&mut self, monitor: &mut Monitor) {
        let ended: Vec<Id> = self.trees.extract_if(.., |id| monitor.has_ended(*id)).collect();
        ended.into_iter().for_each(|id| monitor.close_service(id));
        let mut members: Vec<u32> = monitor.watched.iter().flat_map(Place::pids).collect();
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
                && process::facts(pid).is_ok_and(|facts| !is_brakes_helper(facts.comm.as_bytes()))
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
