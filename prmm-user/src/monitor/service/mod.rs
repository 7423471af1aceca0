//! Services: their processes, which come and go, and what they hold and read.

mod counters;
mod files;
pub mod member;
pub mod scope;
mod tmpfs;
mod views;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result};
pub use counters::Counters;
use files::Files;
pub use files::{FileUse, bin_of};
pub use member::Member;
use prmm_client::units::MIB;
use prmm_common::sample::PAGE_SHIFT;
use prmm_common::service::IN_CGROUP;
use scope::{Place, Scope};
use tmpfs::Tmpfs;

use super::{Id, Monitor, TICK};
use crate::inspector::Sight;
use crate::miss_cost::{MissCosts, Timing};
use crate::process;
use crate::sampler::crowd_period;

/// A member is sampled once it is this large, so that slots go to those that matter.
const LEAST_SAMPLED_BYTES: u64 = 4 * MIB;
/// Members that are looked at for a file to time.
const MOST_ASKED: usize = 4;

/// One service at one tick.
#[derive(Clone, Debug, Default)]
pub struct ServiceReading {
    pub id: Id,
    pub name: String,
    /// One of these two is known.
    pub cgroup: Option<String>,
    pub root_pid: Option<u32>,
    /// The time since its last reading, and its CPU time in that.
    pub span: Duration,
    pub cpu: Duration,
    pub members: Vec<Member>,
    /// The PID and peak RSS of the largest processes that have ended in that time.
    pub ended: Vec<(u32, u64)>,
    /// The peak RSS of the largest that ended with no exec, and so may have shared it all.
    pub forked_peak_bytes: u64,
    pub counters: Option<Counters>,
    /// For a tree, its files in tmpfs that it does not map.
    pub tmpfs_bytes: u64,
    pub files: Option<FileUse>,
    /// Why `files` is not known.
    pub blindness: Option<String>,
    /// The limits over it, the innermost first.
    pub limits: Vec<u64>,
    /// The swap that it could still use under a limit of its own.
    pub swap_free_bytes: u64,
    /// Whether its pages could go to swap at all.
    pub can_swap: bool,
    pub costs: MissCosts,
}

pub(super) struct Service {
    scope: Scope,
    name: String,
    /// `None` for a cgroup while every ledger is taken.
    slot: Option<u32>,
    /// Whether it has its members sampled, and its holds on them.
    samples: bool,
    holds: HashMap<u32, Id>,
    members: Vec<Member>,
    files: Files,
    tmpfs: Tmpfs,
    read_at: Option<Duration>,
    due: Duration,
    surroundings: (Vec<u64>, u64),
    can_swap: bool,
}

pub(super) type Services = BTreeMap<Id, Service>;

impl Monitor {
    /// Follows a service until it is closed. If it `samples`, so are its larger processes.
    pub(crate) fn open_service(&mut self, scope: Scope, samples: bool) -> Result<Id> {
        let ledgers = &mut self.probes.ledgers;
        let slot = ledgers.claim();
        let name = match &scope {
            Scope::Cgroup(place) => place.name.to_string_lossy().into_owned(),
            &Scope::Tree(root) => {
                let slot = slot.context("too many services are watched; raise --max-processes")?;
                // Each process hands its place on once it has one, so a second look finds any that
                // were forked during the first.
                for pid in (0..2).flat_map(|_| scope::tree(root)) {
                    ledgers.add(pid, slot).context("too many processes are in services")?;
                }
                tree_name(root)
            }
        };
        self.next_id += 1;
        let service = Service {
            scope,
            name,
            slot,
            samples,
            holds: HashMap::new(),
            members: Vec::new(),
            files: Files::default(),
            tmpfs: Tmpfs::new(),
            read_at: None,
            due: Duration::ZERO,
            surroundings: Default::default(),
            can_swap: false,
        };
        self.services.insert(self.next_id, service);
        Ok(self.next_id)
    }

    /// Makes a service of the process that `spawn` starts, from its first instruction.
    pub(crate) fn open_spawned(
        &mut self,
        samples: bool,
        spawn: impl FnOnce() -> Result<u32>,
    ) -> Result<Id> {
        let own = std::process::id();
        let id = self.open_service(Scope::Tree(own), samples)?;
        // This process may have been given children by whatever it was before its exec.
        let others = self.pids_in(id).into_iter().filter(|&pid| pid != own);
        others.for_each(|pid| self.probes.ledgers.remove(pid));
        // A child's peak RSS starts at its parent's, which loading the probes has raised.
        let _ = std::fs::write("/proc/self/clear_refs", "5");
        let spawned = spawn();
        self.probes.ledgers.remove(own);
        let pid = spawned?;
        self.services.entry(id).and_modify(|service| {
            (service.scope, service.name) = (Scope::Tree(pid), tree_name(pid));
        });
        Ok(id)
    }

    pub(crate) fn close_service(&mut self, id: Id) {
        let Some(service) = self.services.remove(&id) else { return };
        service.slot.inspect(|&slot| self.probes.ledgers.release(slot));
        service.holds.into_values().for_each(|hold| self.release(hold));
    }

    /// The processes that are in a service at this moment.
    pub(crate) fn pids_in(&self, id: Id) -> Vec<u32> {
        match self.services.get(&id).map(|service| (&service.scope, service.slot)) {
            Some((Scope::Cgroup(place), _)) => place.pids(),
            Some((Scope::Tree(_), Some(slot))) => self.probes.ledgers.keys_in(slot),
            _ => Vec::new(),
        }
    }

    /// Whether a service had no process left at its last reading.
    pub(crate) fn has_ended(&self, id: Id) -> bool {
        let is_empty = |service: &Service| service.read_at.is_some() && service.members.is_empty();
        self.services.get(&id).is_none_or(is_empty) && self.pids_in(id).is_empty()
    }

    pub(crate) fn is_in_a_tree(&self, pid: u32) -> bool {
        self.probes.ledgers.has(pid)
    }

    /// The cgroups that stand for the sampled processes, but for those in trees that are not `urgent`.
    pub(crate) fn units(&self, urgent: impl Fn(Id) -> bool) -> BTreeSet<Place> {
        let trees =
            self.services.values().filter(|service| matches!(service.scope, Scope::Tree(_)));
        let in_trees: BTreeSet<u32> =
            trees.flat_map(|service| &service.members).map(|member| member.pid).collect();
        let sampled = self.entries.values().filter(|entry| entry.process.is_some());
        let wanting = sampled.filter(|entry| urgent(entry.id) || !in_trees.contains(&entry.pid));
        wanting.filter_map(|entry| entry.unit.clone()).collect()
    }

    /// Has every service read at the next chance.
    pub(crate) fn hurry_services(&mut self) {
        self.services.values_mut().for_each(|service| service.due = Duration::ZERO);
    }

    /// Reads the services that have not been for `period`, or for longer if they are large. Call it
    /// after a tick. A service that is neither read nor among the ids has been closed.
    pub(crate) fn read_services(
        &mut self,
        period: Duration,
        urgent: impl Fn(Id) -> bool,
    ) -> (Vec<ServiceReading>, Vec<Id>) {
        let at = self.started.elapsed();
        let mut services = std::mem::take(&mut self.services);
        let (mut keys, mut readings) = (None, Vec::new());
        for (&id, service) in
            services.iter_mut().filter(|(_, service)| service.due <= at + TICK / 2)
        {
            let keys = keys.get_or_insert_with(|| self.probes.ledgers.all());
            let is_whole = self.list_members(service, keys);
            let reading = self.read_service(service, at, is_whole);
            self.sample_members(service, &urgent);
            let members = service.members.clone();
            service.due = at + period.max(crowd_period(members.len()));
            readings.push(ServiceReading { id, members, ..reading });
        }
        self.services = services;
        (readings, self.services.keys().copied().collect())
    }

    /// Gives a service's PIDs, and whether the probes know them all. `keys` was read before this is.
    fn list_members(&mut self, service: &mut Service, keys: &[(u32, u32)]) -> (Vec<u32>, bool) {
        let ledgers = &mut self.probes.ledgers;
        let own = keys.iter().filter(|&&(slot, _)| Some(slot) == service.slot);
        let known: Vec<u32> = own.map(|&(_, key)| key & !IN_CGROUP).collect();
        let Scope::Cgroup(place) = &service.scope else {
            // One may have ended before it was added.
            let (living, ended) = known.iter().partition(|&&pid| process::cpu_time(pid).is_some());
            Vec::into_iter(ended).for_each(|pid| ledgers.remove(pid));
            return (living, true);
        };
        let pids = place.pids();
        service.slot = service.slot.or_else(|| ledgers.claim());
        let Some(slot) = service.slot else { return (pids, false) };
        let left = known.iter().filter(|pid| pids.binary_search(pid).is_err());
        left.for_each(|pid| ledgers.remove(pid | IN_CGROUP));
        let mut new = pids.iter().filter(|pid| known.binary_search(pid).is_err());
        let is_whole = new.all(|pid| ledgers.add(pid | IN_CGROUP, slot).is_ok());
        (pids, is_whole)
    }

    fn read_service(
        &mut self,
        service: &mut Service,
        at: Duration,
        (pids, is_whole): (Vec<u32>, bool),
    ) -> ServiceReading {
        let span = at - service.read_at.replace(at).unwrap_or(at);
        let earlier = std::mem::take(&mut service.members);
        service.members = pids
            .into_iter()
            .filter_map(|pid| Member::read(pid, member::find(&earlier, pid)))
            .collect();
        self.look_around_service(service);
        let (limits, swap_free_bytes) = service.surroundings.clone();
        let mut reading = ServiceReading {
            span,
            cpu: member::cpu_between(&earlier, &service.members, span),
            limits,
            swap_free_bytes,
            can_swap: service.can_swap,
            blindness: (self.probes.ledgers.blindness())
                .or((!is_whole).then(|| "too much is watched; raise --max-processes".into())),
            ..ServiceReading::default()
        };
        match &service.scope {
            Scope::Cgroup(place) => {
                (reading.cgroup, reading.counters) =
                    (Some(service.name.clone()), Counters::read(&place.dir));
            }
            &Scope::Tree(root) => {
                reading.root_pid = Some(root);
                reading.tmpfs_bytes = service.tmpfs.read(&service.members);
                if let Some(first) = service.members.iter().find(|member| member.pid == root) {
                    service.name = format!("{} ({root})", first.comm);
                }
            }
        }
        reading.name.clone_from(&service.name);
        self.inspect(&mut service.members, &earlier);
        let mut device = 0;
        if let Some(ledger) = service.slot.map(|slot| self.probes.ledgers.of(slot)) {
            let ended =
                std::mem::take(&mut ledger.ended).into_iter().filter(|ended| ended.pid != 0);
            reading.ended =
                ended.map(|ended| (ended.pid as u32, ended.peak_pages << PAGE_SHIFT)).collect();
            reading.forked_peak_bytes = std::mem::take(&mut ledger.forked_peak_pages) << PAGE_SHIFT;
            reading.files =
                reading.blindness.is_none().then(|| service.files.read(&ledger.files, span));
            device = ledger.device;
        }
        let mut largest: Vec<&Member> = service.members.iter().collect();
        largest.sort_by_key(|member| std::cmp::Reverse(member.rss_bytes()));
        let pids = largest.iter().take(MOST_ASKED).map(|member| member.pid).collect();
        reading.costs = MissCosts {
            swap: if swap_free_bytes > 0 { self.meter.swap() } else { None },
            file: self.meter.file_system(device, pids),
        };
        reading
    }

    /// Has the larger members looked into, if they have been read afresh.
    fn inspect(&mut self, members: &mut [Member], earlier: &[Member]) {
        // One that has only been forked has its parent's heap, and does not collect it.
        let is_worth_it = |member: &Member| {
            member.own_bytes() >= LEAST_SAMPLED_BYTES
                && !(member.is_forked && member.age < TICK * 4)
        };
        let is_fresh = |new: &&Member| {
            member::find(earlier, new.pid).is_none_or(|old| old.read_at != new.read_at)
        };
        let due = members.iter().filter(is_fresh).filter(|member| is_worth_it(member));
        self.inspector.look_at(due.map(Member::subject).collect());
        for member in members {
            member.sight = match is_worth_it(member) {
                true => self.inspector.renew(member.pid, member.sight),
                false => Sight::default(),
            };
        }
    }

    /// Finds the limits over a service, and its swap. A tree has those of its oldest process.
    fn look_around_service(&mut self, service: &mut Service) {
        let oldest = service.members.iter().min_by_key(|member| member.started);
        let pid = oldest.map(|member| member.pid).or_else(|| {
            // A command that has already ended was where this process is.
            service.surroundings.0.is_empty().then(std::process::id)
        });
        let Some(text) = pid.and_then(|pid| process::read(pid, "cgroup").ok()) else { return };
        let mut placement = self.mounts.locate(&text);
        if let (Scope::Cgroup(place), prmm_budget::cgroup::Placement::In(own)) =
            (&service.scope, &placement)
            && own.dir.starts_with(&place.dir)
        {
            placement = self.mounts.find(own.version, &place.name);
        }
        if let Ok(chain) = self.survey.chain(&placement) {
            let limits = chain.limits.iter().map(|&index| self.survey.limits[index].id).collect();
            // zram is no room under the machine's own limit, but it compresses all the same.
            let is_unlimited = chain.limits.len() == 1 && self.survey.has_swap();
            let may_swap =
                (chain.swap_free_bytes > 0 || is_unlimited) && self.survey.may_swap(&placement);
            service.can_swap = may_swap;
            service.surroundings = (limits, if may_swap { chain.swap_free_bytes } else { 0 });
        }
    }

    /// Keeps a service's holds in step with its members, and tells the sampler how many it has.
    fn sample_members(&mut self, service: &mut Service, urgent: impl Fn(Id) -> bool) {
        let members = &mut service.members;
        let is_stale = |pid: &u32, id: &mut Id| {
            members.binary_search_by_key(pid, |member| member.pid).is_err()
                || self.entries.get(pid).is_none_or(|entry| entry.id != *id)
        };
        let stale: Vec<_> = service.holds.extract_if(is_stale).collect();
        stale.into_iter().for_each(|(_, id)| self.release(id));
        for member in members.iter().filter(|member| member.rss_bytes() >= LEAST_SAMPLED_BYTES) {
            if service.samples && !service.holds.contains_key(&member.pid) {
                service.holds.extend(self.hold(member.pid, None).map(|id| (member.pid, id)));
            }
        }
        for member in members.iter_mut() {
            let sampled = self.entries.get(&member.pid).filter(|entry| entry.process.is_some());
            member.id = sampled.map(|entry| entry.id);
        }
        let crowd = members.iter().filter(|member| member.id.is_some()).count();
        for member in members.iter().filter(|member| member.id.is_some()) {
            let Some(entry) = self.entries.get_mut(&member.pid) else { continue };
            let crowd = if urgent(entry.id) { 1 } else { crowd };
            // A count that has hardly changed is not worth a message for each member.
            let old = entry.surroundings.crowd;
            if let (Ok(sampler), true) = (&self.sampler, old.abs_diff(crowd) > old / 4) {
                entry.surroundings.crowd = crowd;
                sampler.change(entry.id, entry.surroundings);
            }
        }
    }

    /// What a page that is read back from swap costs, once that has been measured.
    pub(crate) fn swap_cost(&mut self) -> Option<Duration> {
        let is_wanted =
            self.survey.has_swap() && self.entries.values().any(|entry| entry.process.is_some());
        is_wanted.then(|| self.meter.swap()).flatten().map(Timing::single)
    }
}

fn tree_name(root: u32) -> String {
    process::facts(root)
        .map_or(format!("process {root}"), |facts| format!("{} ({root})", facts.comm))
}
