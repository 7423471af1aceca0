//! One followed process, and how often each of its files is worth reading.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::limit::Survey;
use prmm_common::probe::Stalls;

use super::reclaim::Reclaims;
use super::service::scope::{Place, is_unit};
use super::tick::{self, Bounds, Id, Reading};
use crate::process::{self, Facts, Process};
use crate::sampler::Surroundings;

/// A process that is only listed, and has not run, is read again after this long.
const IDLE_REFRESH: Duration = Duration::from_secs(15);

pub struct Entry {
    pub id: Id,
    pub pid: u32,
    /// Held while it is sampled.
    pub process: Option<Arc<Process>>,
    /// How many want it sampled.
    pub holds: u32,
    pub facts: Facts,
    comm: Arc<str>,
    placement: Placement,
    cgroup: Option<Arc<str>>,
    swap_bytes: u64,
    cpu: Option<Duration>,
    refreshed_at: Duration,
    major_faults: u64,
    /// The probes' counts at the last reading.
    pub stalls: Stalls,
    /// What the sampler was last told.
    pub surroundings: Surroundings,
    /// The cgroup of its service, if it is sampled.
    pub unit: Option<Place>,
    /// When it was last read, if it is sampled.
    pub read_at: Duration,
}

impl Entry {
    /// `stalls` is what the probes have counted for it that `/proc` already includes.
    pub fn new(id: Id, pid: u32, stalls: Stalls) -> Option<Self> {
        let facts = process::facts(pid).ok()?;
        Some(Self {
            id,
            pid,
            process: None,
            holds: 0,
            comm: facts.comm.as_str().into(),
            placement: Placement::Unconfined,
            cgroup: None,
            swap_bytes: 0,
            cpu: None,
            refreshed_at: Duration::ZERO,
            major_faults: facts.major_faults,
            facts,
            stalls,
            surroundings: Surroundings::default(),
            unit: None,
            read_at: Duration::ZERO,
        })
    }

    /// Counts `stalls` as new at the next reading, for a process first seen because of them.
    pub fn rewind(&mut self) {
        self.major_faults =
            self.major_faults.saturating_sub(std::mem::take(&mut self.stalls).major_faults);
    }

    /// Rereads the process's files, if it is sampled or may have changed. False if it has ended.
    pub fn refresh(&mut self, at: Duration, mounts: &Mounts, swap_in_use: bool) -> bool {
        let cpu = process::cpu_time(self.pid);
        // The offset spreads the rereading of idle processes over the period.
        let stale =
            at >= self.refreshed_at + IDLE_REFRESH + Duration::from_secs((self.pid % 16).into());
        if self.process.is_none() && cpu.is_some() && cpu == self.cpu && !stale {
            return true;
        }
        let Some(facts) =
            process::facts(self.pid).ok().filter(|facts| facts.started == self.facts.started)
        else {
            return false;
        };
        (self.cpu, self.refreshed_at) = (cpu, at);
        if *self.comm != *facts.comm {
            self.comm = facts.comm.as_str().into();
        }
        self.facts = facts;
        if self.facts.has_memory || self.process.is_some() {
            self.locate(mounts);
            self.swap_bytes = if swap_in_use {
                process::sizes(self.pid).map_or(0, |sizes| sizes.swap_bytes)
            } else {
                0
            };
        }
        !self.process.as_ref().is_some_and(|process| process.has_ended())
    }

    fn locate(&mut self, mounts: &Mounts) {
        let placement = process::read(self.pid, "cgroup")
            .map_or(Placement::Unconfined, |text| mounts.locate(&text));
        // An exiting process reads as being in the root, and a zombie keeps no memory there.
        if placement != self.placement && (self.facts.has_memory || self.cgroup.is_none()) {
            self.cgroup = placement.name().map(|name| name.to_string_lossy().into());
            self.placement = placement;
        }
    }

    /// The directory of its cgroup, and of each over that.
    pub fn cgroup_dirs(&self) -> Vec<&Path> {
        let Placement::In(cgroup) = &self.placement else { return Vec::new() };
        cgroup.ancestors().map(|(_, dir)| dir).collect()
    }

    /// Brings `surroundings` up to date, and says whether they changed.
    pub fn look_around(
        &mut self,
        at: Duration,
        survey: &mut Survey,
        reclaims: &mut Reclaims,
        kswapd_wakes: u64,
    ) -> bool {
        let chain = survey.chain(&self.placement).unwrap_or_default();
        let limits: Vec<_> = chain.limits.iter().map(|&index| &survey.limits[index]).collect();
        let crowd = self.surroundings.crowd;
        let new = Surroundings { crowd, ..reclaims.around(at, &limits, kswapd_wakes) };
        std::mem::replace(&mut self.surroundings, new) != new
    }

    /// Finds the nearest cgroup over it that is `watched`, has a limit, or is a unit or a container.
    pub fn find_unit(&mut self, survey: &Survey, watched: &[Place]) {
        let Placement::In(cgroup) = &self.placement else { return self.unit = None };
        let found = cgroup.ancestors().find(|&(name, _)| {
            is_unit(name)
                || watched.iter().any(|place| place.name == name)
                || survey.limits.iter().any(|limit| limit.cgroup.as_deref() == Some(name))
        });
        self.unit = found.map(|(name, dir)| Place { name: name.into(), dir: dir.into() });
    }

    /// `counted` is false if the major-fault hook is not attached; `/proc` then gives the count.
    pub fn reading(&mut self, survey: &mut Survey, stalls: Stalls, counted: bool) -> Reading {
        let mut stalls = tick::since(stalls, std::mem::replace(&mut self.stalls, stalls));
        if !counted {
            stalls.major_faults = self.facts.major_faults.saturating_sub(self.major_faults);
        }
        self.major_faults += stalls.major_faults;
        let bounds = match survey.chain(&self.placement) {
            Ok(chain) => Bounds::Known {
                limits: chain.limits.iter().map(|&index| survey.limits[index].id).collect(),
                swap_free_bytes: chain.swap_free_bytes,
            },
            Err(error) => Bounds::Unknown(error.to_string()),
        };
        Reading {
            id: self.id,
            pid: self.pid,
            uid: self.facts.uid,
            comm: self.comm.clone(),
            cgroup: self.cgroup.clone(),
            is_sampled: self.process.is_some(),
            rss_bytes: self.facts.rss_bytes,
            swap_bytes: self.swap_bytes,
            major_faults: self.major_faults,
            stalls,
            bounds,
            report: None,
        }
    }
}
