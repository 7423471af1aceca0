//! What led up to an OOM kill.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use super::digest::CgroupDigest;
use super::series::Series;
use crate::model::event::Event;
use crate::model::snapshot::{Process, Snapshot, is_within};

/// What is kept in case of a kill: a minute.
const FRAMES_KEPT: usize = 60;
const EVENTS_KEPT: usize = 2000;
const EVENTS_SHOWN: usize = 20;
const NEIGHBOURS_SHOWN: usize = 5;

pub struct KillDigest {
    pub event: Event,
    /// The limit that it was under, and that limit's name.
    pub limit: Option<(String, u64)>,
    /// The RSS of the largest processes under that limit, the one that grew most first.
    pub neighbours: Vec<(String, Series<1>)>,
    pub events: Vec<Event>,
}

/// The recent past, the latest first.
#[derive(Default)]
pub struct LeadUp {
    /// Each frame's time, and each process's PID and RSS.
    frames: VecDeque<(u64, Vec<(u32, u64)>)>,
    events: VecDeque<Event>,
}

/// The machine's name is empty, and it is over everything.
fn is_under(cgroup: Option<&str>, limit: &str) -> bool {
    limit.is_empty() || cgroup.is_some_and(|cgroup| is_within(cgroup, limit))
}

/// The limit that a victim met is the one over it that came nearest to full.
fn fullest(cgroup: Option<&str>, all: &BTreeMap<String, CgroupDigest>) -> Option<(String, u64)> {
    let least_spare = |digest: &CgroupDigest| {
        let latest = digest.memory.points.iter().rev().take(3);
        latest.filter_map(|&(_, [used, _, limit])| Some(limit?.saturating_sub(used?))).min()
    };
    let over = all.iter().filter(|(name, _)| is_under(cgroup, name));
    let limits =
        over.filter_map(|(name, digest)| Some((least_spare(digest)?, name, digest.limit_bytes?)));
    limits.min().map(|(_, name, bytes)| (name.clone(), bytes))
}

impl LeadUp {
    pub fn add_frame(&mut self, snapshot: &Snapshot) {
        let sizes = snapshot.processes.iter().map(|process| (process.pid, process.rss_bytes));
        self.frames.truncate(FRAMES_KEPT - 1);
        self.frames.push_front((snapshot.time_ms, sizes.collect()));
    }

    pub fn add_event(&mut self, event: Event) {
        self.events.truncate(EVENTS_KEPT - 1);
        self.events.push_front(event);
    }

    fn rss_of(&self, pid: u32) -> Series<1> {
        let mut series = Series::default();
        for (time_ms, sizes) in self.frames.iter().rev() {
            let found = sizes.iter().find(|&&(other, _)| other == pid);
            series.push(*time_ms, [found.map(|&(_, bytes)| bytes)]);
        }
        series
    }

    pub fn explain<'a>(
        &self,
        kill: &Event,
        cgroups: &BTreeMap<String, CgroupDigest>,
        living: impl Iterator<Item = &'a Process>,
    ) -> KillDigest {
        let limit = fullest(kill.about.cgroup.as_deref(), cgroups);
        let is_near = |cgroup: &Option<String>| {
            is_under(cgroup.as_deref(), limit.as_ref().map_or("", |(name, _)| name))
        };
        let mut neighbours: Vec<_> = living
            .filter(|process| is_near(&process.cgroup))
            .map(|process| {
                (format!("{} ({})", process.comm, process.pid), self.rss_of(process.pid))
            })
            .collect();
        neighbours.sort_by_key(|(name, series)| (Reverse(growth_bytes(series)), name.clone()));
        neighbours.truncate(NEIGHBOURS_SHOWN);
        let is_relevant = |earlier: &&Event| {
            earlier.time_ms.saturating_add(1000 * FRAMES_KEPT as u64) >= kill.time_ms
                && (earlier.about.cgroup.is_none() || is_near(&earlier.about.cgroup))
        };
        let mut events: Vec<Event> =
            self.events.iter().filter(is_relevant).take(EVENTS_SHOWN).cloned().collect();
        events.reverse();
        KillDigest { event: kill.clone(), limit, neighbours, events }
    }
}

/// From its size at the start, or nothing if it had not started, to its greatest.
pub fn growth_bytes(series: &Series<1>) -> u64 {
    let most = series.points.iter().filter_map(|(_, [bytes])| *bytes).max().unwrap_or(0);
    most - series.points.first().and_then(|(_, [bytes])| *bytes).unwrap_or(0)
}
