//! Reads the kernel: the probes, the sampler, `/proc` and the cgroups. Each tick gives a [`Tick`].

mod compression;
mod entry;
mod kills;
mod reclaim;
pub(crate) mod service;
mod tick;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use entry::Entry;
use kills::Kills;
use prmm_budget::cgroup::Mounts;
use prmm_budget::limit::Survey;
use prmm_common::probe::{Control, Stalls, event};
use reclaim::Reclaims;
use service::Services;
use service::scope::Place;
pub use tick::{Bounds, Id, Kill, Reading, Tick};

use crate::inspector::Inspector;
use crate::miss_cost::Meter;
use crate::model::snapshot::Health;
use crate::probes::{Capacity, MAJOR_FAULTS, Probes};
use crate::process::{self, Process};
use crate::sampler::{Cost, Finding, Sampler, crowd_period};

/// The time between ticks when nothing hurries them.
pub const TICK: Duration = Duration::from_millis(250);
/// How often every process is listed, while somebody is looking.
pub const CENSUS: Duration = Duration::from_secs(1);
/// With more sampled processes than this, those that do not take part are read once a census.
const FEW: usize = 16;

/// What the monitor is loaded with.
#[derive(Clone, Debug)]
pub struct Settings {
    pub btf: PathBuf,
    pub capacity: Capacity,
    pub cost: Cost,
}

pub struct Monitor {
    pub probes: Probes,
    /// The sampler, or why there is none.
    sampler: Result<Sampler, String>,
    pub mounts: Mounts,
    survey: Survey,
    reclaims: Reclaims,
    entries: BTreeMap<u32, Entry>,
    next_id: Id,
    started: Instant,
    /// When every process was last listed; `None` while nobody wants that.
    census_at: Option<Duration>,
    crowd_read_at: Duration,
    control: Control,
    kills: Kills,
    findings: Vec<(Id, Finding)>,
    gone: Vec<Id>,
    /// Sampled processes that have called exec, until someone takes them.
    pub execs: Vec<Id>,
    services: Services,
    /// Cgroups that the user has named.
    pub(crate) watched: Vec<Place>,
    meter: Meter,
    inspector: Inspector,
}

impl Monitor {
    /// Loads the probes. `loaded` runs once they are in, before any thread starts.
    pub fn start(settings: &Settings, loaded: impl FnOnce() -> Result<()>) -> Result<Self> {
        process::check_proc()?;
        let (probes, scanner) = Probes::load(&settings.btf, settings.capacity)?;
        loaded()?;
        let sampler = scanner.and_then(|scanner| Sampler::spawn(scanner, settings.cost));
        Ok(Self {
            control: probes.control(),
            probes,
            sampler: sampler.map_err(|error| format!("{error:#}")),
            mounts: Mounts::read().context("cannot read /proc/self/mountinfo")?,
            survey: Survey::read()?,
            reclaims: Reclaims::default(),
            entries: BTreeMap::new(),
            next_id: 0,
            started: Instant::now(),
            census_at: None,
            crowd_read_at: Duration::ZERO,
            kills: Kills::new(),
            findings: Vec::new(),
            gone: Vec::new(),
            execs: Vec::new(),
            services: Services::new(),
            watched: Vec::new(),
            meter: Meter::spawn()?,
            inspector: Inspector::spawn()?,
        })
    }

    /// Why working sets cannot be measured here, if they cannot.
    pub fn scan_error(&self) -> Option<&str> {
        self.sampler.as_ref().err().map(String::as_str)
    }

    /// Samples `pid` until it ends, or until each hold is released. With `owner`, it must be that user's.
    pub fn hold(&mut self, pid: u32, owner: Option<u32>) -> Result<Id> {
        let process = Arc::new(Process::open(pid)?);
        let facts = process::facts(pid).ok().filter(|_| !process.has_ended());
        let facts = facts.with_context(|| format!("process {pid} has ended"))?;
        ensure!(
            owner.is_none_or(|uid| uid == facts.uid),
            "process {pid} is another user's; ask as root"
        );
        ensure!(
            !facts.is_kernel_thread,
            "{pid} is a kernel thread, which has no memory of its own"
        );
        // A PID can be reused within a clock tick, so the start time alone does not settle it.
        let is_other = |entry: &Entry| {
            entry.facts.started != facts.started
                || entry.process.as_ref().is_some_and(|old| old.has_ended())
        };
        if self.entries.get(&pid).is_some_and(is_other) {
            self.remove(pid);
        }
        self.follow(pid).with_context(|| format!("process {pid} has ended"))?;
        let entry = self.entries.get_mut(&pid).context("the entry was just made")?;
        entry.holds += 1;
        if entry.process.is_none() {
            entry.process = Some(process.clone());
            // The first arming comes before the next tick.
            let at = self.started.elapsed();
            entry.refresh(at, &self.mounts, self.survey.swap_in_use);
            entry.look_around(at, &mut self.survey, &mut self.reclaims, self.control.kswapd_wakes);
            match &self.sampler {
                Ok(sampler) => sampler.start(entry.id, process, entry.surroundings),
                Err(reason) => self.findings.push((entry.id, Finding::Failed(reason.clone()))),
            }
            self.crowd_read_at = Duration::ZERO;
        }
        Ok(entry.id)
    }

    /// Whether `pid` had not ended at the last tick.
    pub fn is_following(&self, pid: u32) -> bool {
        self.entries.contains_key(&pid)
    }

    /// Has these cgroups read from now on, even if they have no limit.
    pub(crate) fn include(&mut self, cgroups: Vec<u64>) {
        self.survey.included = cgroups;
    }

    /// The user who owns the cgroup with this inode number, if a process that `is_chosen` is in or below it.
    pub(crate) fn owner_of_cgroup(
        &self,
        cgroup: u64,
        is_chosen: impl Fn(Id) -> bool,
    ) -> Option<u32> {
        let chosen = self.entries.values().filter(|entry| is_chosen(entry.id));
        let dirs: BTreeSet<&Path> = chosen.flat_map(Entry::cgroup_dirs).collect();
        let mut statuses = dirs.into_iter().filter_map(|dir| dir.metadata().ok());
        statuses.find(|status| status.ino() == cgroup).map(|status| status.uid())
    }

    /// As [`Sampler::page`].
    pub(crate) fn page(&self, id: Id, most_bytes: Option<u64>) {
        self.sampler.iter().for_each(|sampler| sampler.page(id, most_bytes));
    }

    pub(crate) fn has_swap(&self) -> bool {
        self.survey.has_swap()
    }

    /// The share of what is in swap that is still in memory.
    pub(crate) fn compressed_share(&self) -> Option<f64> {
        self.survey.swap_in_use.then(compression::compressed_share)?
    }

    /// Undoes one [`Monitor::hold`].
    pub fn release(&mut self, id: Id) {
        let Some(entry) = self.entries.values_mut().find(|entry| entry.id == id) else { return };
        entry.holds = entry.holds.saturating_sub(1);
        if entry.holds == 0 {
            let pid = entry.pid;
            self.remove(pid);
        }
    }

    fn follow(&mut self, pid: u32) -> Option<&mut Entry> {
        if !self.entries.contains_key(&pid) {
            self.next_id += 1;
            self.entries.insert(pid, Entry::new(self.next_id, pid, self.probes.stalls(pid))?);
        }
        self.entries.get_mut(&pid)
    }

    fn remove(&mut self, pid: u32) {
        let Some(entry) = self.entries.remove(&pid) else { return };
        if let (Ok(sampler), Some(_)) = (&self.sampler, entry.process) {
            sampler.stop(entry.id);
        }
        self.gone.push(entry.id);
    }

    /// Takes the probes' events. They take effect at the next tick, which should come soon.
    pub fn take_events(&mut self) {
        for event in self.probes.take_events() {
            match (event.kind, self.entries.get(&event.pid)) {
                (event::EXEC, Some(entry)) => {
                    self.findings.push((entry.id, Finding::Replaced));
                    self.execs.push(entry.id);
                }
                (event::EXIT, _) => self.crowd_read_at = Duration::ZERO,
                (event::OOM_KILL, _) => self.kills.mark(&event),
                _ => {}
            }
        }
    }

    /// Reads what is due. With `census`, that includes every process on the machine; `urgent`
    /// names the processes to read however many there are.
    pub fn tick(&mut self, census: bool, urgent: impl Fn(Id) -> bool) -> Result<Tick> {
        self.take_events();
        let at = self.started.elapsed();
        self.survey.renew()?;
        self.reclaims.prune(at);
        let before = std::mem::replace(&mut self.control, self.probes.control());
        let any_stalls = self.control.stalls != before.stalls;
        let listed = self.list(at, census)?;
        let stalls: HashMap<u32, Stalls> =
            if any_stalls && census { self.follow_stalled() } else { HashMap::new() };

        let sampled = self.entries.values().filter(|entry| entry.process.is_some()).count();
        let has_exits = self.crowd_read_at.is_zero();
        let crowd_due = sampled <= FEW || has_exits || at >= self.crowd_read_at + CENSUS - TICK / 2;
        if crowd_due {
            self.crowd_read_at = at;
        }
        let counted =
            self.probes.hooks.iter().any(|hook| hook.name == MAJOR_FAULTS && hook.error.is_none());
        let (mut processes, mut ended) = (Vec::new(), Vec::new());
        for entry in self.entries.values_mut() {
            let is_sampled = entry.process.is_some();
            let stalled = stalls.get(&entry.pid).filter(|&&stalls| stalls != entry.stalls);
            let is_rested = entry.read_at.is_zero()
                || at + TICK > entry.read_at + crowd_period(entry.surroundings.crowd)
                || (has_exits && entry.process.as_ref().is_some_and(|process| process.has_ended()));
            if stalled.is_none()
                && !(if is_sampled { (crowd_due && is_rested) || urgent(entry.id) } else { listed })
            {
                continue;
            }
            entry.read_at = at;
            if !entry.refresh(at, &self.mounts, self.survey.swap_in_use) {
                ended.push(entry.pid);
            } else if is_sampled || entry.facts.has_memory {
                let stalls =
                    stalled.copied().or_else(|| is_sampled.then(|| self.probes.stalls(entry.pid)));
                // The exit probe removes the counts a moment before the process is seen to end.
                let stalls =
                    stalls.filter(|&stalls| stalls != Stalls::default()).unwrap_or(entry.stalls);
                processes.push(entry.reading(&mut self.survey, stalls, counted));
                if is_sampled {
                    entry.find_unit(&self.survey, &self.watched);
                }
                let wakes = self.control.kswapd_wakes;
                if let (Ok(sampler), true) = (&self.sampler, is_sampled)
                    && entry.look_around(at, &mut self.survey, &mut self.reclaims, wakes)
                {
                    sampler.change(entry.id, entry.surroundings);
                }
            }
        }
        ended.into_iter().for_each(|pid| self.remove(pid));

        let mut findings = self.sampler.as_mut().map(Sampler::findings).unwrap_or_default();
        findings.append(&mut self.findings);
        let time = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Ok(Tick {
            at,
            time_ms: time.as_millis() as u64,
            limits: self.survey.limits.clone(),
            processes,
            findings,
            gone: std::mem::take(&mut self.gone),
            kills: std::mem::take(&mut self.kills.new),
            stalls: tick::since(self.control.stalls, before.stalls),
            kswapd_wakes: self.control.kswapd_wakes - before.kswapd_wakes,
            lost_events: self.control.lost_events - before.lost_events,
        })
    }

    /// Brings the list of processes up to date if a census is due, and says whether one was.
    fn list(&mut self, at: Duration, census: bool) -> Result<bool> {
        let due = census && self.census_at.is_none_or(|last| at >= last + CENSUS - TICK / 2);
        let pids = match (due, census, self.census_at) {
            (true, ..) => process::all()?,
            (_, false, Some(_)) => Vec::new(),
            _ => return Ok(false),
        };
        self.census_at = census.then_some(at);
        let unlisted =
            |entry: &&Entry| entry.process.is_none() && pids.binary_search(&entry.pid).is_err();
        let dropped: Vec<u32> =
            self.entries.values().filter(unlisted).map(|entry| entry.pid).collect();
        dropped.into_iter().for_each(|pid| self.remove(pid));
        for pid in pids {
            self.follow(pid);
        }
        Ok(due)
    }

    /// Every process's stalls. One that has begun and stalled since the census is followed at once.
    fn follow_stalled(&mut self) -> HashMap<u32, Stalls> {
        let stalls: HashMap<u32, Stalls> = self.probes.all_stalls().collect();
        for &pid in stalls.keys() {
            if !self.entries.contains_key(&pid) {
                self.follow(pid).map(Entry::rewind);
            }
        }
        stalls
    }

    /// The state and cost of the probes and of this process.
    pub fn health(&self) -> Health {
        let occupancy = self.sampler.as_ref().map(|sampler| sampler.occupancy).unwrap_or_default();
        let own = std::process::id();
        Health {
            hooks: self.probes.hooks.clone(),
            scan_error: self.scan_error().map(String::from),
            sampled_processes: occupancy.processes as u64,
            samples: occupancy.samples as u64,
            stalled_processes: self.probes.all_stalls().count() as u64,
            lost_events: self.control.lost_events,
            lost_touches: self.control.lost_touches,
            lost_stalls: self.control.lost_stalls,
            untimed_faults: self
                .control
                .stalls
                .major_faults
                .saturating_sub(self.control.stalls.timed_faults),
            probe_cpu_ns: self.probes.cpu_time().map(|time| time.as_nanos() as u64),
            agent_cpu_ns: process::cpu_time(own).map(|time| time.as_nanos() as u64),
            agent_rss_bytes: process::facts(own).ok().map(|facts| facts.rss_bytes),
            ..Health::default()
        }
    }
}
