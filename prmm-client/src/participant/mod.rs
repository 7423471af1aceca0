//! One process's part: reads the whiteboard, asks the policy, and writes its report.

mod exchange;
mod explainer;
mod loan;
mod peers;
mod resting;
#[cfg(test)]
mod simulation;
mod sizing;
mod surroundings;

use std::time::Duration;

use explainer::Explainer;
use loan::Loan;
use prmm_budget::reserve::GROWTH_BYTES_PER_SECOND;
use prmm_common::whiteboard::{Advice, Report};
use resting::Resting;
pub use surroundings::Process;
use surroundings::Surroundings;

use crate::brake::{Need, Status};
use crate::forcing::{Ask, Forcing};
use crate::heap::{Collection, Heap};
use crate::idleness::{Idleness, LONGEST_REST};
use crate::options::Options;
use crate::pacing::{Pacer, Step};
use crate::policy::{Policy, PolicyKind, Reason, Situation};
use crate::pressure::{Detector, Usage};

/// Collections and checks can come thousands to the second; `/proc` is read at most this often.
const USAGE_SPACING: Duration = Duration::from_millis(4);

/// What the runtime should do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// The size that the heap should fill before its next collection; `None` leaves it to the runtime.
    pub heap_bytes: Option<u64>,
    /// The size that it should not pass, for runtimes that size their heaps well by themselves.
    pub ceiling_bytes: Option<u64>,
    /// How far it could pass that ceiling before a kill is near.
    pub slack_bytes: u64,
    /// What a whole-heap collection would probably leave, for a runtime whose lever is a multiple of
    /// that. It is given with `heap_bytes`.
    pub likely_live_bytes: Option<u64>,
    /// Collection has been cheap so far, or nothing can be lent. A runtime that has a sizing of its own
    /// should keep to it, under `ceiling_bytes`, and not grow to `heap_bytes`.
    pub keep_own_size: bool,
    /// Collect the whole heap now, give back what is over the size, and report the collection.
    /// Each request is given once.
    pub collect: Option<Reason>,
    /// The program has gone idle, and `heap_bytes` is all that it needs. A runtime that can get down
    /// to that with no long pause should. This is said ever more rarely, and only to one that checks
    /// while it is idle.
    pub has_gone_idle: bool,
    /// The same for a runtime that has to stop the program: it has stood still for long enough to be
    /// worth one whole-heap collection. This is said once after each spell of work.
    pub stands_still: bool,
    /// The program is idle and owes nothing.
    pub may_rest: bool,
    /// How long the next check may wait, unless the program works meanwhile.
    pub may_wait: Duration,
}

pub struct Participant<S = Process> {
    options: Options,
    policy: Box<dyn Policy + Send>,
    pub surroundings: S,
    detector: Detector,
    forcing: Forcing,
    /// Paces every step, forced or not.
    steps: Pacer,
    /// The time in steps that did work, since the last collection.
    stepped: Duration,
    heap: Heap,
    idleness: Idleness,
    /// What the thread that checks has used, if it is not the program's.
    own_cpu: Duration,
    resting: Resting,
    loan: Loan,
    brake: Status,
    usage: Usage,
    usage_at: Duration,
    next_check: Duration,
    /// The time and the CPU time at which it last advised itself.
    advised: (Duration, Duration),
    may_rest: bool,
    /// What the heap held when the runtime last chose that by itself, and the live data then.
    own_heap: (u64, u64),
    /// Its major faults at the last whole-heap collection.
    faults_at_collection: u64,
    /// The greatest of its [`Participant::bounds`] since then.
    most_bounds: [u64; 2],
    /// Since when it has been over what it is allowed.
    over_since: Option<Duration>,
    pub advice: Advice,
    report: Report,
    published: Report,
    /// Pressure that this process has noticed, and that nobody has yet collected for.
    alarmed: bool,
    /// Whether it is to answer that alarm itself, without waiting for a turn.
    self_called: bool,
    explainer: Explainer,
}

impl<S: Surroundings> Participant<S> {
    pub fn new(options: Options, surroundings: S, now: Duration) -> Self {
        let (usage, cache_bytes) = surroundings.usage().unwrap_or_default();
        let mut report = Report {
            policy: options.policy as u64,
            weight: ((options.weight * 1000.0) as u64).into(),
            priority: options.priority,
            cache_bytes: cache_bytes.into(),
            // The papers' policies are for heaps that may page, and whoever chooses one means it.
            may_stay_large: (options.may_stay_large && options.policy == PolicyKind::Auto).into(),
            ..Report::default()
        };
        report.runtime.iter_mut().zip(options.runtime.bytes()).for_each(|(to, from)| *to = from);
        Self {
            policy: options.policy.create(),
            surroundings,
            idleness: Idleness::default(),
            own_cpu: Duration::ZERO,
            resting: Resting::default(),
            loan: Loan::default(),
            brake: Status::default(),
            over_since: None,
            detector: Detector::new(usage),
            forcing: Forcing::new(options.min_utilisation),
            steps: Pacer::new(options.min_utilisation),
            stepped: Duration::ZERO,
            heap: Heap::new(now, usage.rss_bytes),
            usage,
            usage_at: now,
            next_check: now,
            advised: (now, Duration::ZERO),
            may_rest: false,
            most_bounds: [0; 2],
            own_heap: (0, 0),
            faults_at_collection: usage.major_faults,
            advice: Advice::default(),
            report,
            published: Report::default(),
            alarmed: false,
            self_called: false,
            explainer: Explainer::default(),
            options,
        }
    }

    pub fn has_agent(&self) -> bool {
        self.surroundings.has_agent()
    }

    pub fn resized(&mut self, now: Duration, heap_bytes: u64) {
        let released = self.heap.resize(now, heap_bytes);
        self.detector.released(released);
    }

    pub fn after_collection(&mut self, now: Duration, collection: &Collection) -> Decision {
        self.forcing.shrank(self.heap.bytes, collection.heap_bytes);
        self.resized(now, collection.heap_bytes);
        self.forcing.collected(now, collection.duration);
        // Steps cost what one pause of their length would, and a larger heap saves as much of it.
        let duration = collection.duration.max(std::mem::take(&mut self.stepped));
        let collection = &Collection { duration, ..*collection };
        if self.answers_rest(now) {
            self.heap.record_sizes(collection);
        } else {
            self.heap.record(now, collection, self.options.gc_share);
        }
        self.idleness.collected();
        let is_fresh = now >= self.usage_at + USAGE_SPACING && self.read_usage(now);
        match collection.outside_bytes {
            Some(bytes) => self.heap.outside_bytes = bytes,
            None if is_fresh => self.heap.estimate_outside(now, self.size_bytes()),
            None => {}
        }
        if collection.nursery_bytes.is_none() {
            self.heap.surely_outside_bytes = Some(self.heap.outside_bytes);
            (self.faults_at_collection, self.most_bounds) = (self.usage.major_faults, [0; 2]);
            if self.forcing.is_under_way() {
                self.heap.forced = Some(collection.duration);
                self.over_since = None;
            }
            self.detector.after_collection(self.usage);
            self.answer(now);
        }
        self.refresh(now);
        if let Some(situation) = self.situation(now) {
            self.policy.after_collection(collection, &situation);
        }
        self.decide(now, false)
    }

    /// How long the next step must wait, if it is as long as this one.
    pub fn after_step(&mut self, now: Duration, step: &Step) -> Duration {
        if step.done_bytes > 0 {
            self.stepped = self.stepped.saturating_add(step.duration);
        }
        self.forcing.collected(now, step.duration);
        self.steps.record(now, step.duration);
        self.steps.wait(now, step.duration)
    }

    pub fn start(&mut self, now: Duration) -> Decision {
        self.refresh(now);
        self.decide(now, false)
    }

    pub fn check(&mut self, now: Duration) -> Decision {
        if self.forcing.is_overdue(now) {
            self.answer(now);
        }
        if self.options.has_own_thread && now >= self.next_check {
            self.own_cpu = crate::clock::thread_time();
        }
        self.refresh(now);
        self.decide(now, true)
    }

    fn size_bytes(&self) -> u64 {
        self.usage.rss_bytes + self.usage.swap_bytes
    }

    fn read_usage(&mut self, now: Duration) -> bool {
        self.usage_at = now;
        let Some((mut usage, cache_bytes)) = self.surroundings.usage() else { return false };
        self.report.cache_bytes = cache_bytes.into();
        if self.options.heap_is_shared_memory {
            self.report.rss_correction_bytes =
                self.heap.bytes.wrapping_sub(usage.shared_bytes) as i64;
            usage.rss_bytes =
                usage.rss_bytes.saturating_add_signed(self.report.rss_correction_bytes);
        }
        self.usage = usage;
        self.forcing.observe(self.size_bytes());
        self.heap.observe(now, self.size_bytes(), self.options.shrink_lag * 2);
        if !(self.loan.is_out && self.gains_by_growing()) {
            self.own_heap = (self.touched_bytes(), self.heap.least_live_bytes());
        }
        true
    }

    fn decide(&mut self, now: Duration, may_collect: bool) -> Decision {
        let mut decision = Decision::default();
        self.settle_loan(now, false);
        let is_over = self.situation(now).is_some_and(|situation| {
            Situation { slack_bytes: self.slack_bytes(false), ..situation }.is_over_budget()
        });
        self.over_since = self.over_since.or(Some(now)).filter(|_| is_over);
        if let Some(situation) = self.situation(now) {
            let bounds = self.bounds(&situation);
            self.most_bounds = [0, 1].map(|at| self.most_bounds[at].max(bounds[at]));
            let collect = may_collect.then(|| self.force(now, &situation)).flatten();
            if collect.is_some() {
                // The pause is as long however much it gives back, and the budget may well fall further.
                let is_auto = self.options.policy == PolicyKind::Auto;
                self.settle_loan(now, is_auto && collect == Some(Reason::OverBudget));
            }
            let situation = collect.and_then(|_| self.situation(now)).unwrap_or(situation);
            decision = Decision { collect, ..self.size_heap(&situation) };
            let log = &self.options.log;
            self.explainer.warn_if_no_fit(log, &situation, self.surely_does_not_fit(&situation));
            self.explainer.explain_size(log, &situation, &decision);
            if may_collect && decision.collect.is_none() {
                decision = self.rest(now, &situation, decision);
            }
        }
        let is_due = is_over || self.loan.is_out || self.forcing.is_under_way();
        let is_asked = decision.has_gone_idle || decision.stands_still;
        self.may_rest = self.idleness.is_idle() && !is_due && !is_asked;
        decision.may_rest = self.may_rest;
        decision.may_wait = if is_due || is_asked { Duration::ZERO } else { self.lull() };
        self.report.target_bytes = decision.heap_bytes.into();
        self.publish();
        decision
    }

    /// For one that owes nothing. No neighbour could take all that is free in this time.
    fn lull(&self) -> Duration {
        let free = self.clear_bytes().saturating_sub(self.size_bytes());
        let lasts = Duration::from_secs_f64(free as f64 / GROWTH_BYTES_PER_SECOND);
        if self.may_rest { LONGEST_REST } else { lasts.min(self.detector.spacing()) }
    }

    /// Hears the brake, moves the loan, and tells the brake what it is to guard.
    fn settle_loan(&mut self, now: Duration, ends_loan: bool) {
        let need = match self.loan.is_out || self.loan.is_wanted {
            _ if self.owes(now) => Need::Loan,
            _ if self.forcing.is_giving_back(now, self.options.shrink_lag) => Need::Time,
            _ if self.options.may_stay_large => Need::None,
            true => Need::Guard,
            false => Need::None,
        };
        let last = std::mem::replace(&mut self.brake, self.surroundings.ask_brake(need));
        self.brake.is_holding &= need >= Need::Time;
        // A hold may have begun and ended during one collection.
        let is_called_in = ends_loan || self.brake.is_holding || self.brake.holds != last.holds;
        self.loan.update(now, &self.terms(is_called_in));
    }

    fn ask(&self) -> Ask {
        Ask {
            pause: self.heap.expected_pause(),
            lag: self.options.shrink_lag,
            size_bytes: self.size_bytes(),
            budget_bytes: self.allowed_bytes().unwrap_or(0),
            is_kill_near: self.is_kill_near(),
        }
    }

    fn force(&mut self, now: Duration, situation: &Situation) -> Option<Reason> {
        if self.forcing.is_under_way() {
            return None;
        }
        let Some(reason) = self.policy.collect(situation).filter(|_| !self.is_in_vain(situation))
        else {
            if self.is_called() {
                self.detector.after_collection(self.usage);
                self.answer(now);
            }
            return None;
        };
        let (size, budget) = (situation.size_bytes, situation.budget_bytes);
        if !self.forcing.allows(now, &self.ask()) {
            return None;
        }
        if reason == Reason::Pressure && !self.self_called && !self.surroundings.try_begin_turn(now)
        {
            return None;
        }
        self.forcing.begin(now, size, budget);
        self.report.forced_collections += 1;
        self.report.forced_reason = reason as u64;
        self.explainer.explain_collection(&self.options.log, situation, reason);
        Some(reason)
    }
}
