//! The limit that the brake guards, and the processes under it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::kernel_file;
use prmm_budget::limit::{Gauge, Level, Survey};
use rustix::process::{Pid, test_kill_process};

use super::tmpfs::{Account, Part, Tmpfs};
use crate::pressure::PROGRAM_BYTES;
use crate::task::Task;
use crate::units::MIB;

/// Less growth than this is any idle program's.
pub const GROWTH_BYTES: u64 = MIB;
/// Memory that no process in reach accounts for. A container's first process, which cannot be stopped
/// from inside, takes less than this if it is an init or a shell.
const MOST_UNSEEN_BYTES: u64 = 16 * MIB;

/// What a process or thread has taken, and what it has written, which may have gone to tmpfs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Taken {
    pub bytes: u64,
    pub written_bytes: u64,
}

impl Taken {
    pub fn has_grown(self, from: Self, tmpfs: Tmpfs) -> bool {
        self.bytes >= from.bytes + GROWTH_BYTES
            || (tmpfs > Tmpfs::Still && self.written_bytes >= from.written_bytes + GROWTH_BYTES)
    }
}

/// The tightest cgroup limit over this process, as of the last census.
pub struct Guard {
    pub id: u64,
    gauge: Gauge,
    /// Room that the gauge does not show: slab that can be freed, and swap.
    unshown_bytes: u64,
    pub swap_free_bytes: u64,
    /// This process's cgroup, and the limit's.
    names: [PathBuf; 2],
    /// Whether every process under it could be held.
    pub reaches_all: bool,
    processes: BTreeMap<i32, Taken>,
    tmpfs: Account,
}

impl Guard {
    /// `None` if only the machine limits this process, or its limit cannot be read.
    pub fn census(survey: &mut Survey, mounts: &Mounts) -> Option<Self> {
        survey.renew().ok()?;
        let membership = kernel_file::read("/proc/self/cgroup").ok()?;
        let placement = mounts.locate(&membership);
        let (chain, Placement::In(own)) = (survey.chain(&placement).ok()?, &placement) else {
            return None;
        };
        // Of equal limits the outermost is taken, as it has every process of the others.
        let limits = chain.limits.iter().rev().map(|&at| &survey.limits[at]);
        let limit = limits.min_by_key(|limit| limit.limit_bytes)?;
        let name = limit.cgroup.as_deref()?;
        let (depth, (_, dir)) = own.ancestors().enumerate().find(|(_, (it, _))| *it == name)?;
        let gauge =
            Gauge { dir: dir.into(), version: own.version, is_outermost: depth == own.depth };
        let level = gauge.read().ok()??;

        let (mut reaches_all, mut seen_bytes, mut processes) = (true, 0, BTreeMap::new());
        let mut parts = BTreeMap::new();
        for pid in members(dir) {
            let task = Task::process(pid);
            parts.insert(pid, part(&task));
            if pid == 1 && std::process::id() != 1 {
                continue;
            }
            // A process in another PID namespace is listed as 0, or on cgroup v1 not at all.
            let signalled = Pid::from_raw(pid).map(test_kill_process);
            reaches_all &= !matches!(signalled, None | Some(Err(rustix::io::Errno::PERM)));
            seen_bytes += task.private_bytes().unwrap_or(0);
            processes.insert(pid, taken(&task));
        }
        Some(Self {
            id: limit.id,
            unshown_bytes: limit.shrinkable_bytes.saturating_add(chain.swap_free_bytes),
            swap_free_bytes: chain.swap_free_bytes,
            names: [own.name.clone(), name.into()],
            reaches_all: reaches_all && level.anonymous_bytes < seen_bytes + MOST_UNSEEN_BYTES,
            tmpfs: Account::new(level.shared_bytes, parts),
            gauge,
            processes,
        })
    }

    /// Whether a neighbour may run on while this process stands for its CPU quota. It is read afresh.
    pub fn has_own_quota(&self) -> bool {
        let membership = kernel_file::read("/proc/self/cgroup").unwrap_or_default();
        has_quota() && cpu_cgroup(&membership).unwrap_or(&self.names[0]) != self.names[1]
    }

    /// What could still be taken before a kill.
    pub fn look(&mut self) -> Option<u64> {
        let Level { free_bytes, droppable_bytes, shared_bytes, .. } = self.gauge.read().ok()??;
        // A runtime that loses its own code to reclaim is too slow to shrink.
        let bytes = free_bytes + droppable_bytes.saturating_sub(PROGRAM_BYTES);
        self.tmpfs.observe(shared_bytes);
        Some(bytes.saturating_add(self.unshown_bytes))
    }

    /// As of the last look, or the search for growers after it.
    pub fn tmpfs(&self) -> Tmpfs {
        self.tmpfs.state
    }

    /// The other processes that have grown since the census, or since they were last named here.
    pub fn take_growers(&mut self) -> Vec<i32> {
        let mut growers = members(&self.gauge.dir);
        self.tmpfs.explain(growers.iter().map(|&pid| (pid, part(&Task::process(pid)))));
        let tmpfs = self.tmpfs();
        growers.retain(|&pid| {
            let task = Task::process(pid);
            let (now, last) = (taken(&task), self.processes.entry(pid).or_default());
            let has_grown = now.has_grown(*last, tmpfs)
                || (tmpfs == Tmpfs::Unexplained && task.threads().any(|it| it.is_running()));
            *last =
                if has_grown { now } else { Taken { bytes: now.bytes.min(last.bytes), ..*last } };
            has_grown && pid > 0 && pid != std::process::id() as i32
        });
        growers
    }
}

fn taken(task: &Task) -> Taken {
    Taken { bytes: task.resident_bytes().unwrap_or(0), written_bytes: task.written_bytes() }
}

fn part(task: &Task) -> Part {
    Part { written_bytes: task.written_bytes(), mapped_bytes: task.shared_bytes().unwrap_or(0) }
}

/// The processes in a cgroup and in those below it.
fn members(dir: &Path) -> Vec<i32> {
    let own = fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
    let mut pids: Vec<i32> = own.lines().filter_map(|line| line.parse().ok()).collect();
    pids.extend(prmm_budget::limit::children(dir).flat_map(|child| members(&child)));
    pids
}

/// Whether a quota gives this process fewer cores than it may run on.
fn has_quota() -> bool {
    let allowed = rustix::thread::sched_getaffinity(None).map_or(0, |cores| cores.count());
    std::thread::available_parallelism().is_ok_and(|cores| cores.get() < allowed as usize)
}

/// On cgroup v1, where the CPU controller has a tree of its own.
fn cpu_cgroup(membership: &[u8]) -> Option<&Path> {
    str::from_utf8(membership).ok()?.lines().find_map(|line| {
        let (controllers, name) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|it| it == "cpu").then(|| Path::new(name))
    })
}
