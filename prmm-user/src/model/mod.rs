//! From ticks to working sets, budgets and events. It reads no file and no clock, so the
//! whiteboard, the views and the metrics share one arithmetic.

pub(crate) mod advice;
pub mod balance;
pub mod event;
mod paging;
pub(crate) mod series;
pub(crate) mod service;
mod shares;
pub mod snapshot;
mod stalls;
mod subject;
#[cfg(test)]
mod tests;
mod window;
mod working_set;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::Duration;

use event::{About, Event, Kind, Storm};
use prmm_budget::Divider;
use prmm_budget::limit::Limit;
use prmm_common::whiteboard::Advice;
use shares::Domain;
use snapshot::{Machine, Role, Snapshot};
use stalls::StallRates;
use subject::{ENOUGH_FAULTS, Subject, rounded};

use crate::monitor::{Bounds, Id, Kill, Reading, Tick};
use crate::sampler::Finding;

/// How far back a working set looks, unless the user says otherwise.
pub const DEFAULT_WINDOW: Duration = Duration::from_secs(3);
/// The cost of a major fault until one has been timed: about that of swap on a local SSD.
pub const DEFAULT_FAULT_COST: Duration = Duration::from_micros(100);
/// Ended processes that are remembered, since one can be gone before its OOM kill is read.
const RECENTLY_ENDED: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The slowdown from paging that a working set allows.
    pub tolerance: f64,
    pub window: Duration,
    /// Whether cold memory is paged out.
    pub reclaims: bool,
}

/// Whose figures someone may see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Viewer {
    All,
    User(u32),
}

impl Viewer {
    /// Whether it may see what belongs to `uid`. The machine's figures belong to nobody.
    pub fn sees(self, uid: Option<u32>) -> bool {
        uid.is_none_or(|uid| [Self::All, Self::User(uid)].contains(&self))
    }
}

pub struct Model {
    settings: Settings,
    at: Duration,
    time_ms: u64,
    subjects: BTreeMap<Id, Subject>,
    ended: VecDeque<(About, Option<u64>)>,
    domains: HashMap<u64, Domain>,
    /// The tightest limit over each cgroup that has a process in it.
    tightest: HashMap<std::sync::Arc<str>, Option<u64>>,
    throttles: HashMap<u64, Storm>,
    divider: Divider,
    rates: StallRates,
    totals: Machine,
    kswapd: Storm,
    events: Vec<Event>,
    services: BTreeMap<Id, service::State>,
    /// What a page that is read back from swap has been measured to cost.
    pub(crate) swap_cost: Option<Duration>,
    /// The share of what is in swap that compressed copies take in memory, if any is.
    pub(crate) compressed_share: Option<f64>,
    /// The size that each of some limits has been asked to get under, by its id.
    pub(crate) asked_sizes: HashMap<u64, u64>,
}

impl Model {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            at: Duration::ZERO,
            time_ms: 0,
            subjects: BTreeMap::new(),
            ended: VecDeque::new(),
            domains: HashMap::new(),
            tightest: HashMap::new(),
            throttles: HashMap::new(),
            divider: Divider::default(),
            rates: StallRates::default(),
            totals: Machine::default(),
            kswapd: Storm::default(),
            events: Vec::new(),
            services: BTreeMap::new(),
            swap_cost: None,
            compressed_share: None,
            asked_sizes: HashMap::new(),
        }
    }

    /// Takes a tick, and gives what happened in it.
    pub fn update(&mut self, tick: Tick) -> Vec<Event> {
        (self.at, self.time_ms) = (tick.at, tick.time_ms);
        self.count_machine(&tick);
        tick.limits.into_iter().for_each(|limit| self.read_limit(limit));
        tick.processes.into_iter().for_each(|reading| self.read_process(reading));
        let machine_cost = self.machine_fault_cost();
        for (id, mut finding) in tick.findings {
            if let Some(subject) = self.subjects.get_mut(&id) {
                let cost = subject.fault_cost(machine_cost).0.unwrap_or(DEFAULT_FAULT_COST);
                match &mut finding {
                    Finding::Swept(sweep) => subject.usage.take(sweep.usage.take().map(|it| *it)),
                    Finding::Passed(passed) => subject.passed(self.at, *passed),
                    Finding::Replaced | Finding::Failed(_) => subject.usage.take(None),
                }
                subject.working_set.take(self.at, finding, cost, &self.settings);
            }
        }
        tick.gone.into_iter().for_each(|id| self.forget(id));
        tick.kills.into_iter().for_each(|kill| self.count_kill(kill));
        self.drop_unused_limits();
        let caches: Vec<_> =
            self.services.values().filter_map(|state| state.cache.as_ref()).collect();
        shares::divide(self.at, &mut self.divider, &mut self.domains, &mut self.subjects, &caches);
        for subject in self.subjects.values_mut() {
            let news = subject.news(self.at, false);
            self.events.extend(news.map(|kind| Event {
                time_ms: self.time_ms,
                kind,
                about: subject.about(),
            }));
        }
        std::mem::take(&mut self.events)
    }

    /// What a major fault costs a process that has had too few of its own to tell.
    fn machine_fault_cost(&self) -> Option<Duration> {
        self.swap_cost.or(self.rates.fault_cost(ENOUGH_FAULTS))
    }

    fn say(&mut self, about: About, kind: Kind) {
        self.events.push(Event { time_ms: self.time_ms, kind, about });
    }

    fn count_machine(&mut self, tick: &Tick) {
        self.rates.update(tick.at, &tick.stalls);
        self.totals.major_faults += tick.stalls.major_faults;
        self.totals.kswapd_wakes += tick.kswapd_wakes;
        self.kswapd.add(tick.kswapd_wakes, 0);
        if let Some((count, _)) = self.kswapd.take(tick.at, false) {
            self.say(About::default(), Kind::Kswapd { count });
        }
        if tick.lost_events > 0 {
            self.say(About::default(), Kind::Lost { count: tick.lost_events });
        }
    }

    fn read_limit(&mut self, limit: Limit) {
        let domain = self.domains.entry(limit.id).or_default();
        let storm = self.throttles.entry(limit.id).or_default();
        storm.add(domain.throttling.update(self.at, &limit), 0);
        let asked_bytes = self.asked_sizes.get(&limit.id).copied().unwrap_or(u64::MAX);
        domain.withheld_bytes = limit.limit_bytes.saturating_sub(asked_bytes);
        domain.limit = limit;
        if let Some((count, _)) = storm.take(self.at, false) {
            let cgroup =
                domain.limit.cgroup.as_ref().map(|name| name.to_string_lossy().into_owned());
            self.say(About { cgroup, ..About::default() }, Kind::Throttled { count });
        }
    }

    fn read_process(&mut self, reading: Reading) {
        let subject = self.subjects.entry(reading.id).or_default();
        let moved_from =
            subject.reading.cgroup.clone().filter(|old| Some(old) != reading.cgroup.as_ref());
        subject.read(self.at, reading);
        let (Some(cgroup), Bounds::Known { limits, .. }) =
            (&subject.reading.cgroup, &subject.reading.bounds)
        else {
            return;
        };
        // A cgroup that has no limit has the machine's while it is asked to shrink.
        let machine_bytes = self.domains.get(&0).map(|machine| machine.limit.limit_bytes);
        let over = limits
            .iter()
            .filter_map(|id| self.domains.get(id))
            .filter(|domain| Some(domain.limit.limit_bytes) != machine_bytes);
        let to_bytes = over.map(|domain| domain.limit.limit_bytes).min();
        let moved = moved_from
            .and_then(|old| self.tightest.get(&old).copied())
            .filter(|&from| from != to_bytes);
        let changed =
            self.tightest.insert(cgroup.clone(), to_bytes).filter(|&from| from != to_bytes);
        let (from_bytes, about, reason) = match (changed, moved) {
            (Some(from), _) => {
                (from, About { cgroup: Some(cgroup.to_string()), ..About::default() }, "it was set")
            }
            (_, Some(from)) => (from, subject.about(), "the process was moved to another cgroup"),
            _ => return,
        };
        self.say(about, Kind::Limit { from_bytes, to_bytes, reason: reason.into() });
    }

    fn forget(&mut self, id: Id) {
        let Some(mut subject) = self.subjects.remove(&id) else { return };
        subject.news(self.at, true).for_each(|kind| self.say(subject.about(), kind));
        self.ended.truncate(RECENTLY_ENDED - 1);
        self.ended.push_front((subject.about(), subject.last_rss_bytes));
    }

    fn count_kill(&mut self, kill: Kill) {
        self.totals.oom_kills += 1;
        let living = self.subjects.values().find(|subject| Some(subject.reading.pid) == kill.pid);
        let known = living.map(|subject| (subject.about(), subject.last_rss_bytes));
        let known =
            known.or_else(|| self.ended.iter().find(|(about, _)| about.pid == kill.pid).cloned());
        // A victim whose owner is unknown is shown as root's, so that no other user sees it.
        let stranger = About { pid: kill.pid, comm: kill.comm, uid: Some(0), cgroup: None };
        let (about, rss_bytes) = known.unwrap_or((stranger, None));
        self.note_kill_in_services(&about);
        self.say(about, Kind::OomKill { rss_bytes });
    }

    fn drop_unused_limits(&mut self) {
        let readings = || self.subjects.values().map(|subject| &subject.reading);
        let used: HashSet<u64> =
            readings().flat_map(|reading| reading.bounds.limits()).copied().collect();
        self.domains.retain(|id, _| *id == 0 || used.contains(id));
        self.throttles.retain(|id, _| used.contains(id));
        let cgroups: HashSet<&str> =
            readings().filter_map(|reading| reading.cgroup.as_deref()).collect();
        self.tightest.retain(|cgroup, _| cgroups.contains(&**cgroup));
    }

    /// The last reading of a process.
    pub fn reading(&self, id: Id) -> Option<&Reading> {
        self.subjects.get(&id).map(|subject| &subject.reading)
    }

    /// One process, as a snapshot would have it.
    pub(crate) fn process(&self, id: Id) -> Option<snapshot::Process> {
        self.subjects.get(&id).map(|subject| subject.snapshot(self.at, self.machine_fault_cost()))
    }

    /// What the whiteboard should say to or about a process.
    pub fn advice(&self, id: Id) -> Option<Advice> {
        self.subjects.get(&id).map(|subject| subject.advice(self.at))
    }

    /// The least headroom under any limit over a sampled process.
    pub fn least_headroom_bytes(&self) -> Option<u64> {
        let sampled = self.subjects.values().filter(|subject| subject.role() >= Role::Sampled);
        let limits = sampled.flat_map(|subject| subject.reading.bounds.limits());
        limits
            .filter_map(|id| self.domains.get(id))
            .map(|domain| domain.asked_limit().headroom_bytes().max(0) as u64)
            .min()
    }

    /// The cgroups' limits under which a kill is near, of those over a process that `has_joined`.
    pub(crate) fn limits_near_a_kill(
        &self,
        has_joined: impl Fn(Id) -> bool,
    ) -> impl Iterator<Item = &Limit> {
        let joined = self.subjects.iter().filter(move |(id, _)| has_joined(**id));
        joined.flat_map(|(_, Subject { reading: Reading { bounds, .. }, .. })| {
            let domains = bounds.limits().iter().filter_map(|id| self.domains.get(id));
            let near =
                domains.filter(|it| it.is_near_a_kill(bounds.swap_free_bytes().unwrap_or(0)));
            near.map(|domain| &domain.limit)
        })
    }

    /// Whether `viewer` may see `event`: one about a cgroup takes a process of its own there.
    pub fn shows(&self, viewer: Viewer, event: &Event) -> bool {
        let is_inside = |subject: &Subject, cgroup| {
            viewer.sees(Some(subject.reading.uid))
                && subject
                    .reading
                    .cgroup
                    .as_deref()
                    .is_some_and(|own| snapshot::is_within(own, cgroup))
        };
        match &event.about {
            About { uid: None, cgroup: Some(cgroup), .. } if viewer != Viewer::All => {
                self.subjects.values().any(|subject| is_inside(subject, cgroup))
            }
            about => viewer.sees(about.uid),
        }
    }

    /// The processes of at least `role` that `viewer` may see, the limits over them, and its services.
    pub fn snapshot(&self, viewer: Viewer, role: Role) -> Snapshot {
        let shown = || {
            self.subjects
                .values()
                .filter(|subject| subject.role() >= role && viewer.sees(Some(subject.reading.uid)))
        };
        let mut processes: Vec<_> =
            shown().map(|subject| subject.snapshot(self.at, self.machine_fault_cost())).collect();
        processes.sort_by_key(|process| process.pid);
        let used: HashSet<u64> = shown()
            .flat_map(|subject| subject.reading.bounds.limits())
            .copied()
            .chain([0])
            .collect();
        let limit = |domain: &Domain| snapshot::Limit {
            cgroup: domain.limit.cgroup.as_ref().map(|name| name.to_string_lossy().into_owned()),
            limit_bytes: domain.limit.limit_bytes,
            used_bytes: domain.limit.used_bytes,
            headroom_bytes: domain
                .limit
                .headroom_bytes()
                .saturating_add_unsigned(domain.cold_bytes),
            reserve_bytes: domain.limit.reserve_bytes()
                + domain.margin_bytes
                + domain.withheld_bytes,
            pressure: domain.pressure,
        };
        let mut limits: Vec<_> =
            used.iter().filter_map(|id| self.domains.get(id)).map(limit).collect();
        limits.sort_by(|a, b| a.cgroup.cmp(&b.cgroup));
        let machine = Machine {
            major_faults_per_second: rounded(self.rates.major_faults_per_second, 1),
            major_fault_cost_ns: self.rates.fault_cost(1).map(|cost| cost.as_nanos() as u64),
            reclaim_stall_ns: self.rates.reclaim_ns,
            reclaim_stall_share: rounded(self.rates.reclaim_share, 4),
            compressed_share: self.compressed_share.map(|share| rounded(share, 2)),
            ..self.totals
        };
        Snapshot {
            time_ms: self.time_ms,
            processes,
            limits,
            machine,
            health: snapshot::Health::default(),
            services: self.services(viewer),
        }
    }
}
