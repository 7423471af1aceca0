//! All that the report keeps of a recording, gathered in one pass.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::plan;
use super::savings::Savings;
use super::service::ServiceDigest;
use crate::model::advice::{Adviser, Need, spare_bytes};
use crate::model::event::{Event, Kind};
use crate::model::series::Series;
use crate::model::snapshot::{CurvePoint, Pressure, Process, Role, Snapshot, is_within};
use crate::view::kill::{Explanation, LeadUp};
use crate::view::table::budget_taken;

/// The processes, cgroups and kills that a page can usefully hold. The least important go first.
const MOST_SHOWN: usize = 100;

/// Sizes over time, of a process, a service or a cgroup.
#[derive(Clone, Debug, Default)]
pub struct Sizes {
    /// Resident and swapped, at most.
    pub held_bytes: u64,
    pub adviser: Adviser,
    /// Frames in which it was losing time.
    pub pressed_frames: u64,
}

#[derive(Clone, Debug, Default)]
pub struct ProcessDigest {
    /// As it was last seen, but with its highest role.
    pub last: Process,
    /// The name of its service, if that was recorded.
    pub service: Option<String>,
    pub sizes: Sizes,
    pub peak_wss_bytes: Option<u64>,
    /// The curve when its working set was largest.
    pub curve: Vec<CurvePoint>,
    /// RSS, WSS, heap and budget.
    pub memory: Series<4>,
    pub faults_per_second: Series<1>,
    /// Those that its brake made during the recording.
    pub holds: Holds,
}

#[derive(Clone, Debug, Default)]
pub struct CgroupDigest {
    pub sizes: Sizes,
    pub limit_bytes: Option<u64>,
    /// The lowest role of any process that was in it.
    pub lowest_role: Option<Role>,
    /// What is in use and cannot be reclaimed for free, all that is charged, and the limit.
    pub memory: Series<3>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Holds {
    pub count: u64,
    pub held_ns: u64,
}

impl Holds {
    fn add(&mut self, count: u64, held_ns: u64) {
        self.count = self.count.saturating_add(count);
        self.held_ns = self.held_ns.saturating_add(held_ns);
    }
}

#[derive(Default)]
pub struct Digest {
    pub span_ms: Option<(u64, u64)>,
    living: HashMap<u32, (u64, ProcessDigest)>,
    pub processes: Vec<ProcessDigest>,
    /// By name.
    pub services: BTreeMap<String, ServiceDigest>,
    /// What they need between them.
    pub needs: Series<1>,
    pub savings: Savings,
    /// By path; the machine's is empty.
    pub cgroups: BTreeMap<String, CgroupDigest>,
    pub kills: VecDeque<Explanation>,
    pub kill_count: u64,
    pub holds: Holds,
    pub omitted_processes: u64,
    pub omitted_services: u64,
    pub lost: u64,
    frames: u64,
    lead_up: LeadUp,
}

/// The root cgroup is the machine, or in a container all of it that can be seen.
fn without_root(cgroup: Option<&str>) -> &str {
    cgroup.filter(|&name| name != "/").unwrap_or_default()
}

/// All that it holds, but for a participant.
fn need_bytes(process: &Process) -> u64 {
    process.held_bytes().saturating_sub_signed(spare_bytes(process))
}

impl Sizes {
    pub fn add(&mut self, held_bytes: u64, pressure: Pressure) {
        self.held_bytes = self.held_bytes.max(held_bytes);
        self.pressed_frames += u64::from(pressure == Pressure::High);
    }

    fn importance(&self) -> (bool, bool, u64) {
        (self.adviser.was_killed(), self.pressed_frames > 0, self.held_bytes)
    }
}

impl ProcessDigest {
    fn add(&mut self, time_ms: u64, process: &Process) {
        self.sizes.add(process.held_bytes(), process.pressure);
        // Without swap, what it holds and does not use counts in its limit too.
        let sizes = match process.heap {
            Some(_) => Some([need_bytes(process); 2]),
            None => process.wss_bytes.map(|bytes| [bytes, self.sizes.held_bytes]),
        };
        if let Some([base_bytes, peak_bytes]) = sizes.filter(|_| self.service.is_none()) {
            self.sizes.adviser.add(time_ms, Need { base_bytes, peak_bytes, ..Need::default() });
        }
        if process.wss_bytes > self.peak_wss_bytes {
            (self.peak_wss_bytes, self.curve) =
                (process.wss_bytes, process.curve.clone().unwrap_or_default());
        }
        let heap_bytes = process.heap.as_ref().and_then(|heap| heap.size_bytes);
        self.memory.push(
            time_ms,
            [Some(process.rss_bytes), process.wss_bytes, heap_bytes, budget_taken(process)],
        );
        self.faults_per_second.push(time_ms, [Some(process.major_faults_per_second as u64)]);
        if process.role > self.last.role
            || process.comm != self.last.comm
            || process.cgroup != self.last.cgroup
            || self.last.pid != process.pid
        {
            self.last =
                Process { role: process.role.max(self.last.role), curve: None, ..process.clone() };
        }
    }
}

impl Digest {
    pub fn add_frame(&mut self, snapshot: &Snapshot) {
        let time_ms = snapshot.time_ms;
        self.frames += 1;
        self.span_ms =
            Some(self.span_ms.map_or((time_ms, time_ms), |(first, last)| {
                (first.min(time_ms), last.max(time_ms))
            }));
        for process in &snapshot.processes {
            // One that is only counted may have been left out of the recording for a while.
            let is_it = |old: &ProcessDigest| {
                (old.last.pid, &old.last.comm) == (process.pid, &process.comm)
            };
            let (seen, digest) = self.living.entry(process.pid).or_insert_with(|| {
                let earlier = self.processes.iter().position(is_it);
                (0, earlier.map(|at| self.processes.swap_remove(at)).unwrap_or_default())
            });
            *seen = self.frames;
            digest.add(time_ms, process);
        }
        // A process stays for a few frames after it has gone, for its kill to find it.
        let frames = self.frames;
        self.retire(|seen| seen + 3 < frames);
        self.add_services(snapshot);
        self.add_cgroups(snapshot);
        self.savings.add(snapshot);
        self.lead_up.add_frame(snapshot);
    }

    fn add_services(&mut self, snapshot: &Snapshot) {
        let find = |pid: &u32| snapshot.process(*pid);
        for service in &snapshot.services {
            let digest = self.services.entry(service.name.clone()).or_default();
            digest.add(snapshot.time_ms, service, service.pids.iter().filter_map(find));
            for pid in &service.pids {
                self.living.entry(*pid).and_modify(|(_, process)| {
                    process.service.get_or_insert_with(|| service.name.clone());
                });
            }
        }
        for service in plan::outermost(snapshot) {
            self.services.entry(service.name.clone()).or_default().is_outermost = true;
        }
        self.needs.push(snapshot.time_ms, [Some(plan::need_bytes(snapshot))]);
        if self.services.len() > 10 * MOST_SHOWN {
            self.keep_important_services(5 * MOST_SHOWN);
        }
    }

    fn keep_important_services(&mut self, count: usize) {
        let mut all: Vec<_> = std::mem::take(&mut self.services).into_iter().collect();
        all.sort_by_key(|(_, digest)| std::cmp::Reverse(digest.sizes.importance()));
        self.omitted_services += all.len().saturating_sub(count) as u64;
        self.services = all.into_iter().take(count).collect();
    }

    /// What a cgroup holds is its own counter, which is recorded if it has a limit. Its processes' figures
    /// stand in only if they are all participants.
    fn add_cgroups(&mut self, snapshot: &Snapshot) {
        for limit in &snapshot.limits {
            let (mut sum, mut pressure, mut role) = (0u64, Pressure::None, None);
            let name = without_root(limit.cgroup.as_deref());
            let under =
                snapshot.processes.iter().filter(|process| limit.covers(process.cgroup.as_deref()));
            for process in under.filter(|_| !name.is_empty()) {
                sum = sum.saturating_add(need_bytes(process));
                pressure = process.pressure.max(pressure);
                role = role.into_iter().chain([process.role]).min();
            }
            if !self.cgroups.contains_key(name) {
                self.cgroups.insert(name.to_owned(), CgroupDigest::default());
            }
            let Some(digest) = self.cgroups.get_mut(name) else { continue };
            let held = limit.used_bytes;
            let bytes = if role == Some(Role::Participant) { sum } else { held };
            digest.sizes.add(held, pressure);
            let need = Need { base_bytes: bytes, peak_bytes: bytes, ..Need::default() };
            digest.sizes.adviser.add(snapshot.time_ms, need);
            digest.limit_bytes = Some(limit.limit_bytes);
            digest.lowest_role = digest.lowest_role.into_iter().chain(role).min();
            let used =
                limit.limit_bytes.saturating_add_signed(limit.headroom_bytes.saturating_neg());
            digest.memory.push(snapshot.time_ms, [Some(used), Some(held), digest.limit_bytes]);
        }
        if self.cgroups.len() > 10 * MOST_SHOWN {
            self.keep_important_cgroups(5 * MOST_SHOWN);
        }
    }

    fn keep_important_cgroups(&mut self, count: usize) {
        let mut all: Vec<_> = std::mem::take(&mut self.cgroups).into_iter().collect();
        all.sort_by_key(|(name, digest)| {
            std::cmp::Reverse((name.is_empty(), digest.sizes.importance()))
        });
        self.cgroups = all.into_iter().take(count).collect();
    }

    fn retire(&mut self, has_gone: impl Fn(u64) -> bool) {
        self.processes.extend(
            self.living.extract_if(|_, (seen, _)| has_gone(*seen)).map(|(_, (_, digest))| digest),
        );
        if self.processes.len() > 2 * MOST_SHOWN {
            self.keep_important_processes();
        }
    }

    fn keep_important_processes(&mut self) {
        self.processes.sort_by_key(|digest| {
            std::cmp::Reverse((
                digest.sizes.adviser.was_killed(),
                digest.last.role,
                digest.sizes.importance(),
                digest.last.pid,
            ))
        });
        self.omitted_processes += self.processes.len().saturating_sub(MOST_SHOWN) as u64;
        self.processes.truncate(MOST_SHOWN);
    }

    pub fn add_event(&mut self, event: Event) {
        match event.kind {
            Kind::Lost { count } => self.lost = self.lost.saturating_add(count),
            Kind::Hold { count, held_ns, .. } => {
                self.holds.add(count, held_ns);
                if let Some((_, holder)) = event.about.pid.and_then(|pid| self.living.get_mut(&pid))
                {
                    holder.holds.add(count, held_ns);
                }
            }
            _ => {}
        }
        if let Some(kill) = self.lead_up.add_event(&event) {
            self.add_kill(&event, kill);
        }
    }

    fn add_kill(&mut self, event: &Event, kill: Explanation) {
        if let Some((_, victim)) = event.about.pid.and_then(|pid| self.living.get_mut(&pid)) {
            victim.sizes.adviser.killed_at(victim.sizes.held_bytes);
        }
        if let Some(limit) = &kill.limit
            && let Some(cgroup) = self.cgroups.get_mut(without_root(limit.cgroup.as_deref()))
        {
            cgroup.sizes.adviser.killed_at(limit.limit_bytes);
        }
        let of_victim = event.about.pid.and_then(|pid| self.living.get(&pid)?.1.service.as_ref());
        for (name, service) in &mut self.services {
            let cgroups = event.about.cgroup.as_deref().zip(service.cgroup.as_deref());
            if Some(name) == of_victim
                || cgroups.is_some_and(|(own, service)| is_within(own, service))
            {
                let own = kill.limit.as_ref().filter(|limit| limit.cgroup.as_ref() == Some(name));
                let bytes = own.map_or(service.sizes.held_bytes, |limit| limit.limit_bytes);
                service.sizes.adviser.killed_at(bytes);
            }
        }
        self.kill_count += 1;
        self.kills.drain(..self.kills.len().saturating_sub(MOST_SHOWN - 1));
        self.kills.push_back(kill);
    }

    /// Call this after the last line.
    pub fn finish(&mut self) {
        self.retire(|_| true);
        self.keep_important_processes();
        self.keep_important_services(MOST_SHOWN);
        self.keep_important_cgroups(MOST_SHOWN);
    }
}
