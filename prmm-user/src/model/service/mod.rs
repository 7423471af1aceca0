//! The model of one service.

mod base;
mod figures;
mod heaps;
mod history;
mod holding;
mod inbox;
mod order;
mod peak;
mod reclaim;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use base::Base;
pub use figures::{HeapNeed, Service};
pub use history::Reach;
use history::{History, Period};
use holding::{Holding, Seen};
pub(super) use inbox::Inbox;
use prmm_budget::limit::Limit;
use prmm_client::units::{MIB, show_size};

use super::advice::Adviser;
use super::event::About;
use super::snapshot::{Role, is_within};
use super::subject::Subject;
use super::{Model, Viewer};
use crate::miss_cost::Timing;
use crate::monitor::Id;
use crate::monitor::service::{Member, ServiceReading, member};

/// Reuses of files are counted from few samples, so the agent's figures cover at least this long.
const SHORTEST_WINDOW: Duration = Duration::from_secs(15);
/// With less than this to go on, the working set is unknown.
const LEAST_SPAN: Duration = Duration::from_millis(450);
/// A curve knows only the pages that have been read twice, so at first it asks for too little. Until it
/// has had this long, the kernel's counters speak for the cache.
const LEAST_SPAN_TO_CLAIM: Duration = SHORTEST_WINDOW;
/// A process that holds less than this part of a service is not waited for.
const NEGLIGIBLE: u64 = 16;

#[derive(Debug, Default)]
pub(super) struct State {
    reading: ServiceReading,
    holding: Holding,
    peaks: peak::Peaks,
    base: Base,
    adviser: Adviser,
    history: History,
    /// The history, added up.
    sum: Period,
    held_bytes: u64,
    /// The most so far, and in whole MiB, that it need not be recorded each second.
    borrowed_bytes: u64,
    /// The time that has been covered since most of its memory was first ranked.
    ranked_for: Duration,
    /// Why none of its processes can be ranked, if none can.
    failure: Option<String>,
    /// What its reads would lose with less cache, if it is all that is under its limit.
    pub cache: Option<(u64, Vec<(u64, f64)>)>,
}

impl State {
    fn read(
        &mut self,
        at: Duration,
        mut reading: ServiceReading,
        subjects: &mut BTreeMap<Id, Subject>,
        reach: Reach,
    ) {
        let ids = || reading.members.iter().filter_map(|member| member.id);
        let mut reuses = Vec::new();
        for id in ids() {
            subjects.entry(id).and_modify(|subject| subject.usage.pass_on(reading.id, &mut reuses));
        }
        let failure = |id| subjects.get(&id)?.working_set.failure(at);
        let seen_of = |id: Option<Id>| match id {
            Some(id) if failure(id).is_none() => {
                let latest = subjects.get(&id).and_then(|subject| subject.usage.latest.as_ref());
                latest.map_or(Seen::Soon, Seen::Swept)
            }
            _ => Seen::Never,
        };
        let seen: Vec<Seen> = reading.members.iter().map(|member| seen_of(member.id)).collect();
        let holding = Holding::of(&reading, &seen);
        let (before, now) = ((&self.reading, self.holding), (&reading, holding));
        let peak_bytes = self.peaks.between(before, now, &reuses);
        let participant = |member: &Member| {
            let subject = subjects.get(&member.id?).filter(|it| it.role() == Role::Participant)?;
            Some(subject.snapshot(at, None))
        };
        let [base_bytes, peak_base_bytes] = self.base.read(before, now, peak_bytes, participant);
        let brief_bytes = peak_bytes.saturating_sub(holding.pinned);
        let period = order::period(&reading, &seen, &reuses, (holding, brief_bytes));
        let period = Period { base_bytes, peak_base_bytes, ..period };
        let awaited =
            reading.members.iter().zip(&seen).filter(|(member, seen)| {
                matches!(seen, Seen::Soon) && member.age >= holding::YOUNG
            });
        if awaited.map(|(member, _)| member.rss_bytes()).sum::<u64>()
            <= period.held_bytes / NEGLIGIBLE
        {
            self.ranked_for += reading.span;
        }
        let failures: Option<Vec<&str>> = ids().map(failure).collect();
        self.failure = failures.and_then(|all| Some((*all.first()?).to_owned()));
        self.held_bytes = period.held_bytes;
        self.borrowed_bytes = self.borrowed_bytes.max(holding.borrowed.next_multiple_of(MIB));
        self.history.push(period, reach);
        self.sum = self.history.sum();
        reading.files = None;
        (self.reading, self.holding) = (reading, holding);
    }

    /// `fault` is the mean major fault of the machine, for a process that cannot time swap itself.
    fn timings(&self, fault: Option<Duration>) -> [Timing; 2] {
        let seen = fault.map(|fault| Timing { request: fault - fault / 8, page: fault / 8 });
        [self.reading.costs.swap.or(seen), self.reading.costs.file]
            .map(|timing| timing.unwrap_or(Timing::ASSUMED))
    }

    fn figures(&self, timings: [Timing; 2], tolerance: f64) -> Service {
        let (reading, sum) = (&self.reading, &self.sum);
        let has_swap = reading.swap_free_bytes > 0;
        let unknown = match &self.failure {
            Some(reason) => Some(reason.as_str()),
            None if self.ranked_for < LEAST_SPAN => Some("it has not been watched for long enough"),
            None => None,
        };
        let needed = unknown.is_none().then(|| sum.needed(timings, tolerance));
        let is_held = |bytes: u64| (sum.held_bytes > 0).then_some(bytes);
        let nanoseconds = |timing: Option<Timing>| Some(timing?.single().as_nanos() as u64);
        Service {
            id: reading.id,
            name: reading.name.clone(),
            cgroup: reading.cgroup.clone(),
            pid: reading.root_pid,
            pids: reading.members.iter().map(|member| member.pid).collect(),
            processes: reading.members.len() as u64,
            held_bytes: self.held_bytes,
            limit_bytes: None,
            wss_bytes: needed.map(|parts| parts.total()),
            anonymous_bytes: needed.map(|parts| parts.anonymous),
            shared_bytes: needed.map(|parts| parts.shared),
            file_bytes: needed.map(|parts| parts.file),
            ample_bytes: needed.map(|_| sum.needed(timings, tolerance / 5.0).total()),
            least_bytes: is_held(sum.least_bytes),
            pinned_bytes: is_held(sum.pinned_bytes),
            base_bytes: is_held(sum.base_bytes).filter(|_| !self.base.is_partial),
            peak_base_bytes: is_held(sum.peak_base_bytes),
            borrowed_bytes: is_held(self.borrowed_bytes),
            heaps: self.base.heaps.clone(),
            advice: None,
            curve: needed.map(|parts| sum.curve(timings, parts.total())),
            swap_miss_ns: nanoseconds(reading.costs.swap),
            file_miss_ns: nanoseconds(reading.costs.file),
            has_swap,
            sees_reads: reading.blindness.is_none(),
            notes: self.notes(unknown, needed.map(|parts| parts.total())),
        }
    }

    fn notes(&self, unknown: Option<&str>, wss_bytes: Option<u64>) -> Vec<String> {
        let (reading, sum) = (&self.reading, &self.sum);
        let blindness = reading.blindness.as_ref().map(|reason| {
            let instead = match reading.counters {
                Some(_) => "all of the cgroup's active cache counts as in use",
                None => {
                    "the WSS leaves out files that are read, and nothing is advised; measure a cgroup"
                }
            };
            format!("reads of files cannot be seen ({reason}), so {instead}")
        });
        let streamed = wss_bytes.filter(|&bytes| sum.new_bytes > bytes / 10).map(|_| {
            "much is read for the first time, and counts as streamed; the WSS is larger if that is \
             needed again later"
                .to_owned()
        });
        let unranked = sum.blind_bytes.saturating_sub(sum.least_bytes);
        let unranked = wss_bytes.filter(|&bytes| unranked > (bytes / 4).max(16 << 20)).map(|_| {
            format!(
                "about {} is shared or not sampled; that cannot be observed, and counts as in use",
                show_size(1 << unranked.ilog2())
            )
        });
        let lazy = (self.holding.lazy > self.holding.pinned / 8).then(|| {
            format!(
                "about {} has been freed lazily, and is no need unless it is used again",
                show_size(1 << self.holding.lazy.ilog2())
            )
        });
        let unknown = unknown.map(|reason| format!("WSS is unknown: {reason}"));
        [unknown, blindness, streamed, unranked, lazy].into_iter().flatten().collect()
    }
}

impl Model {
    /// Takes what the monitor read of its services after the last tick. `reach` is the window's unless
    /// it is given.
    pub(crate) fn update_services(
        &mut self,
        (readings, open): (Vec<ServiceReading>, Vec<Id>),
        reach: Option<Reach>,
    ) {
        let reach = reach.unwrap_or(Reach::Last(self.settings.window.max(SHORTEST_WINDOW)));
        self.services.retain(|id, _| open.contains(id));
        let fault = self.machine_fault_cost();
        for reading in readings {
            let id = reading.id;
            let state = self.services.entry(id).or_default();
            state.read(self.at, reading, &mut self.subjects, reach);
            let own = state.reading.limits.first().filter(|id| {
                let name = self.domains.get(id).and_then(|domain| domain.limit.cgroup.as_ref());
                name.is_some_and(|name| name.to_str() == state.reading.cgroup.as_deref())
            });
            let is_known =
                state.reading.blindness.is_none() && state.history.watched >= LEAST_SPAN_TO_CLAIM;
            state.cache = own
                .filter(|_| is_known)
                .map(|&id| (id, state.sum.cache_curve(state.timings(fault))));
            let figures = self.present_figures(&self.services[&id]);
            self.services
                .entry(id)
                .and_modify(|state| state.adviser.add_service(self.time_ms, &figures));
        }
    }

    fn present_figures(&self, state: &State) -> Service {
        let limits = state.reading.limits.iter().filter_map(|id| self.domains.get(id));
        let of_cgroups = limits.filter(|domain| domain.limit.cgroup.is_some());
        let mut figures =
            state.figures(state.timings(self.machine_fault_cost()), self.settings.tolerance);
        let cannot_page = self.settings.reclaims && !state.reading.can_swap;
        figures.notes.extend(cannot_page.then(|| "nothing is paged out, as it has no swap".into()));
        Service { limit_bytes: of_cgroups.map(|domain| domain.limit.limit_bytes).min(), ..figures }
    }

    fn service_figures(&self, state: &State) -> Service {
        Service { advice: state.adviser.advice(), ..self.present_figures(state) }
    }

    /// Tells the services that had this process that it was killed for want of memory.
    pub(super) fn note_kill_in_services(&mut self, about: &About) {
        for state in self.services.values_mut() {
            let cgroups = about.cgroup.as_deref().zip(state.reading.cgroup.as_deref());
            if about.pid.is_some_and(|pid| member::find(&state.reading.members, pid).is_some())
                || cgroups.is_some_and(|(own, service)| is_within(own, service))
            {
                let limits = state.reading.limits.first().and_then(|id| self.domains.get(id));
                let is_own = |limit: &&Limit| {
                    limit.cgroup.is_some()
                        && limit.cgroup.as_deref() == state.reading.cgroup.as_deref().map(Path::new)
                };
                let own = limits.map(|domain| &domain.limit).filter(is_own);
                state
                    .adviser
                    .killed_at(own.map_or(state.sum.held_bytes, |limit| limit.limit_bytes));
            }
        }
    }

    /// The services that `viewer` may see: those that have nobody else's processes.
    pub(super) fn services(&self, viewer: Viewer) -> Vec<Service> {
        let is_shown = |state: &&State| {
            let members = &state.reading.members;
            viewer == Viewer::All
                || (!members.is_empty()
                    && members.iter().all(|member| viewer.sees(Some(member.uid))))
        };
        self.services.values().filter(is_shown).map(|state| self.service_figures(state)).collect()
    }

    /// A service over all of a measurement: with the most that it held, the most processes, and the heaps
    /// that have ended.
    pub(crate) fn measured(&self, id: Id) -> Option<Service> {
        let state = self.services.get(&id)?;
        let (held_bytes, processes) = (state.sum.held_bytes, state.sum.processes.max(1) as u64);
        let heaps = state.adviser.heaps().cloned().collect();
        Some(Service { held_bytes, processes, heaps, ..self.service_figures(state) })
    }
}
