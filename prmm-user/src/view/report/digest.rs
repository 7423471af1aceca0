//! All that the report keeps of a recording, gathered in one pass.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::series::{Distribution, Series};
use crate::model::event::{Event, Kind};
use crate::model::snapshot::{CurvePoint, Pressure, Process, Role, Snapshot, is_within};

/// The processes, cgroups and kills that a page can usefully hold. The least important go first.
const MOST_SHOWN: usize = 100;
/// What is kept from before a kill.
const LEAD_UP_FRAMES: usize = 60;
const LEAD_UP_EVENTS: usize = 2000;
const EVENTS_SHOWN: usize = 20;

/// Sizes over time, of a process or of a cgroup's processes added up.
#[derive(Clone, Debug, Default)]
pub struct Sizes {
    /// Resident and swapped.
    pub held: Distribution,
    /// What it needs to run well, as far as that is known: see [`need_bytes`].
    pub need: Distribution,
    /// What it can make use of.
    pub useful: Distribution,
    /// Frames in which it was losing time.
    pub pressed_frames: u64,
    /// The limit under which it, or something in it, was killed.
    pub killed_at_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct ProcessDigest {
    /// As it was last seen, but with its highest role.
    pub last: Process,
    pub sizes: Sizes,
    pub peak_wss_bytes: Option<u64>,
    /// The curve when its working set was largest.
    pub curve: Vec<CurvePoint>,
    /// RSS, WSS, heap and budget.
    pub memory: Series<4>,
    pub faults_per_second: Series<1>,
}

#[derive(Clone, Debug, Default)]
pub struct CgroupDigest {
    pub sizes: Sizes,
    pub limit_bytes: Option<u64>,
    /// The lowest role of any process that was in it.
    pub lowest_role: Option<Role>,
    /// What is in use and cannot be reclaimed for free, the need, and the limit.
    pub memory: Series<3>,
}

pub struct KillDigest {
    pub event: Event,
    /// The limit that it was under, and that limit's name.
    pub limit: Option<(String, u64)>,
    /// The RSS of the largest processes under that limit, the one that grew most first.
    pub neighbours: Vec<(String, Series<1>)>,
    pub events: Vec<Event>,
}

#[derive(Default)]
pub struct Digest {
    pub span_ms: Option<(u64, u64)>,
    living: HashMap<u32, (u64, ProcessDigest)>,
    pub processes: Vec<ProcessDigest>,
    /// By path; the machine's is empty.
    pub cgroups: BTreeMap<String, CgroupDigest>,
    pub kills: VecDeque<KillDigest>,
    pub kill_count: u64,
    pub omitted_processes: u64,
    pub lost: u64,
    frames: u64,
    recent_rss: VecDeque<(u64, Vec<(u32, u64)>)>,
    recent_events: VecDeque<Event>,
}

/// A participant's working set follows its heap, which follows its budget, so it says nothing of
/// need: that is its floor and half its live data again. Without a working set, it is all that is held.
fn need_bytes(process: &Process) -> u64 {
    let workable = process
        .heap
        .as_ref()
        .and_then(|heap| Some(heap.floor_bytes?.saturating_add(heap.live_bytes? / 2)));
    workable.or(process.wss_bytes).unwrap_or(held_bytes(process))
}

/// The root cgroup is the machine, or in a container all of it that can be seen.
fn without_root(cgroup: Option<&str>) -> &str {
    cgroup.filter(|&name| name != "/").unwrap_or_default()
}

fn held_bytes(process: &Process) -> u64 {
    process.rss_bytes.saturating_add(process.swap_bytes)
}

/// Held, needed and useful.
fn sizes_of(process: &Process) -> [u64; 3] {
    let wanted = process.heap.as_ref().and_then(|heap| heap.want_bytes);
    [held_bytes(process), need_bytes(process), wanted.unwrap_or(held_bytes(process))]
}

impl Sizes {
    fn add(&mut self, [held, need, useful]: [u64; 3], pressure: Pressure) {
        self.held.add(held);
        self.need.add(need);
        self.useful.add(useful);
        self.pressed_frames += u64::from(pressure == Pressure::High);
    }

    fn importance(&self) -> (bool, bool, u64) {
        (self.killed_at_bytes.is_some(), self.pressed_frames > 0, self.held.peak)
    }
}

impl ProcessDigest {
    fn add(&mut self, time_ms: u64, process: &Process) {
        // The first seconds of sampling have no working set yet, and are no evidence of need.
        if self.peak_wss_bytes.is_none() && process.wss_bytes.is_some() {
            self.sizes.need = Distribution::default();
        }
        self.sizes.add(sizes_of(process), process.pressure);
        if process.wss_bytes > self.peak_wss_bytes {
            (self.peak_wss_bytes, self.curve) =
                (process.wss_bytes, process.curve.clone().unwrap_or_default());
        }
        let heap_bytes = process.heap.as_ref().and_then(|heap| heap.size_bytes);
        self.memory.push(
            time_ms,
            [Some(process.rss_bytes), process.wss_bytes, heap_bytes, process.budget_bytes],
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
            let (seen, digest) = self.living.entry(process.pid).or_default();
            *seen = self.frames;
            digest.add(time_ms, process);
        }
        // A process stays for a few frames after it has gone, for its kill to find it.
        let frames = self.frames;
        self.retire(|seen| seen + 3 < frames);
        self.add_cgroups(snapshot);
        self.recent_rss.truncate(LEAD_UP_FRAMES - 1);
        self.recent_rss.push_front((
            time_ms,
            snapshot.processes.iter().map(|process| (process.pid, process.rss_bytes)).collect(),
        ));
    }

    /// A cgroup is shown if it has a limit or a process, and takes in all that is below it.
    fn add_cgroups(&mut self, snapshot: &Snapshot) {
        let limited = snapshot.limits.iter().map(|limit| limit.cgroup.as_deref());
        let names = limited
            .chain(snapshot.processes.iter().map(|process| process.cgroup.as_deref()))
            .map(without_root);
        let mut sums: HashMap<&str, ([u64; 3], Pressure, Option<Role>)> =
            names.map(|name| (name, Default::default())).collect();
        for process in &snapshot.processes {
            let own = without_root(process.cgroup.as_deref());
            for name in own.match_indices('/').map(|(at, _)| &own[..at]).chain([own]) {
                let Some((sum, pressure, role)) = sums.get_mut(name) else { continue };
                sum.iter_mut()
                    .zip(sizes_of(process))
                    .for_each(|(sum, bytes)| *sum = sum.saturating_add(bytes));
                *pressure = process.pressure.max(*pressure);
                *role = role.iter().copied().chain([process.role]).min();
            }
        }
        for (name, (sum, pressure, role)) in sums {
            let limit =
                snapshot.limits.iter().rfind(|limit| without_root(limit.cgroup.as_deref()) == name);
            if !self.cgroups.contains_key(name) {
                self.cgroups.insert(name.to_owned(), CgroupDigest::default());
            }
            let Some(digest) = self.cgroups.get_mut(name) else { continue };
            digest.sizes.add(sum, pressure);
            digest.limit_bytes = limit.map(|limit| limit.limit_bytes);
            digest.lowest_role = digest.lowest_role.into_iter().chain(role).min();
            let used = limit.map_or(sum[0], |limit| {
                limit.limit_bytes.saturating_add_signed(limit.headroom_bytes.saturating_neg())
            });
            digest.memory.push(snapshot.time_ms, [Some(used), Some(sum[1]), digest.limit_bytes]);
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
                digest.sizes.killed_at_bytes.is_some(),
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
            Kind::OomKill { .. } => self.add_kill(&event),
            _ => {}
        }
        self.recent_events.truncate(LEAD_UP_EVENTS - 1);
        self.recent_events.push_front(event);
    }

    fn add_kill(&mut self, event: &Event) {
        let cgroup = event.about.cgroup.as_deref();
        let is_over =
            |name: &str| name.is_empty() || cgroup.is_some_and(|cgroup| is_within(cgroup, name));
        // The limit that it met is the one over it that came nearest to full.
        let spare = |digest: &CgroupDigest| {
            digest
                .memory
                .points
                .iter()
                .rev()
                .take(3)
                .filter_map(|(_, [used, _, limit])| Some(limit.as_ref()?.saturating_sub((*used)?)))
                .min()
        };
        let limits =
            self.cgroups.iter().filter(|(name, _)| is_over(name)).filter_map(|(name, digest)| {
                Some((spare(digest)?, name.clone(), digest.limit_bytes?))
            });
        let limit = limits.min().map(|(_, name, bytes)| (name, bytes));
        let is_near = |other: Option<&str>| {
            limit.as_ref().is_none_or(|(name, _)| {
                name.is_empty() || other.is_some_and(|other| is_within(other, name))
            })
        };

        let mut neighbours = Vec::new();
        for (pid, (_, digest)) in
            self.living.iter_mut().filter(|(_, (_, digest))| is_near(digest.last.cgroup.as_deref()))
        {
            let mut series = Series::default();
            for (time_ms, sizes) in self.recent_rss.iter().rev() {
                series.push(
                    *time_ms,
                    [sizes.iter().find(|(other, _)| other == pid).map(|&(_, bytes)| bytes)],
                );
            }
            if Some(*pid) == event.about.pid {
                digest.sizes.killed_at_bytes = Some(digest.sizes.held.peak);
            }
            neighbours.push((format!("{} ({pid})", digest.last.comm), series));
        }
        neighbours
            .sort_by_key(|(name, series)| (std::cmp::Reverse(growth_bytes(series)), name.clone()));
        neighbours.truncate(5);
        if let Some((digest, bytes)) =
            limit.as_ref().and_then(|(name, bytes)| Some((self.cgroups.get_mut(name)?, *bytes)))
        {
            digest.sizes.killed_at_bytes = Some(bytes);
        }
        let is_relevant = |earlier: &&Event| {
            earlier.time_ms.saturating_add(1000 * LEAD_UP_FRAMES as u64) >= event.time_ms
                && (earlier.about.cgroup.is_none() || is_near(earlier.about.cgroup.as_deref()))
        };
        let mut events: Vec<Event> =
            self.recent_events.iter().filter(is_relevant).take(EVENTS_SHOWN).cloned().collect();
        events.reverse();
        self.kill_count += 1;
        self.kills.drain(..self.kills.len().saturating_sub(MOST_SHOWN - 1));
        self.kills.push_back(KillDigest { event: event.clone(), limit, neighbours, events });
    }

    /// Call this after the last line.
    pub fn finish(&mut self) {
        self.retire(|_| true);
        self.keep_important_processes();
        self.keep_important_cgroups(MOST_SHOWN);
    }
}

/// From its size at the start, or nothing if it had not started, to its greatest.
pub fn growth_bytes(series: &Series<1>) -> u64 {
    let most = series.points.iter().filter_map(|(_, [bytes])| *bytes).max().unwrap_or(0);
    most - series.points.first().and_then(|(_, [bytes])| *bytes).unwrap_or(0)
}
