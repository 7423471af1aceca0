//! One process's part: reads the whiteboard, asks the policy, and writes its report.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use prmm_common::whiteboard::{Advice, Report, Slot};

use crate::budget::Peers;
use crate::forcing::Forcing;
use crate::heap::{Collection, Heap};
use crate::options::Options;
use crate::pacing::Step;
use crate::policy::{Policy, Reason, Situation};
use crate::pressure::{Detector, Usage};
use crate::strategy::Strategy;
use crate::units::{MIB, show_size};
use crate::whiteboard::{Place, Seat};

/// Collections can come thousands to the second; `/proc` is read after them at most this often.
const USAGE_SPACING: Duration = Duration::from_millis(4);

/// What the runtime should do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// The size that the heap should fill before its next collection; `None` leaves it to the runtime.
    pub heap_bytes: Option<u64>,
    /// The size that it should not pass, for runtimes that size their heaps well by themselves.
    pub ceiling_bytes: Option<u64>,
    /// Collect the whole heap now, give back what is over the size, and report the collection.
    /// Each request is given once.
    pub collect: Option<Reason>,
}

pub struct Participant {
    options: Options,
    policy: Box<dyn Policy + Send>,
    seat: Seat,
    peers: Peers,
    detector: Detector,
    forcing: Forcing,
    heap: Heap,
    usage: Usage,
    usage_at: Duration,
    next_check: Duration,
    pub advice: Advice,
    report: Report,
    published: Report,
    /// Pressure that this process has noticed, and that nobody has yet collected for.
    alarmed: bool,
    /// Whether it is to answer that alarm itself, without waiting for a turn.
    self_called: bool,
    said_no_fit: bool,
    said_no_limit: bool,
    said_heap_bytes: u64,
}

impl Participant {
    pub fn new(options: Options, now: Duration) -> Self {
        let usage = Usage::read().unwrap_or_default();
        let mut report = Report {
            policy: options.policy as u64,
            weight: ((options.weight * 1000.0) as u64).into(),
            priority: options.priority,
            min_bytes: options.min_bytes.into(),
            ..Report::default()
        };
        report.runtime.iter_mut().zip(options.runtime.bytes()).for_each(|(to, from)| *to = from);
        Self {
            policy: options.policy.create(),
            seat: Seat::new(options.dir.clone(), options.use_agent),
            peers: Peers::default(),
            detector: Detector::new(usage),
            forcing: Forcing::new(options.min_utilisation),
            heap: Heap::new(now, usage.rss_bytes),
            usage,
            usage_at: now,
            next_check: now,
            advice: Advice::default(),
            report,
            published: Report::default(),
            alarmed: false,
            self_called: false,
            said_no_fit: false,
            said_no_limit: false,
            said_heap_bytes: 0,
            options,
        }
    }

    pub fn has_agent(&self) -> bool {
        matches!(self.seat.place, Place::Agent(_))
    }

    pub fn resized(&mut self, now: Duration, heap_bytes: u64) {
        let released = self.heap.resize(now, heap_bytes);
        self.detector.released(released);
    }

    pub fn after_collection(&mut self, now: Duration, collection: &Collection) -> Decision {
        self.forcing.shrank(self.heap.bytes, collection.heap_bytes);
        self.resized(now, collection.heap_bytes);
        self.heap.record(now, collection, self.options.gc_share);
        self.forcing.collected(now, collection.duration);
        let is_fresh = now >= self.usage_at + USAGE_SPACING && self.read_usage(now);
        match collection.outside_bytes {
            Some(bytes) => self.heap.outside_bytes = bytes,
            None if is_fresh => {
                self.heap.estimate_outside(now, self.size_bytes(), self.options.shrink_lag * 2)
            }
            None => {}
        }
        if collection.nursery_bytes.is_none() {
            if self.forcing.is_under_way() {
                self.heap.forced_pause = Some(collection.duration);
            }
            self.detector.after_collection(self.usage);
            self.answer(now);
        }
        self.refresh(now);
        if let Some(situation) = self.situation() {
            self.policy.after_collection(collection, &situation);
        }
        self.decide(now, false)
    }

    /// How long the next step must wait, if it is as long as this one.
    pub fn after_step(&mut self, now: Duration, step: &Step) -> Duration {
        self.forcing.pacer.record(now, step.duration);
        self.forcing.pacer.wait(now, step.duration)
    }

    pub fn start(&mut self, now: Duration) -> Decision {
        self.refresh(now);
        self.decide(now, false)
    }

    pub fn check(&mut self, now: Duration) -> Decision {
        if self.forcing.is_overdue(now) {
            self.answer(now);
        }
        self.refresh(now);
        self.decide(now, true)
    }

    fn size_bytes(&self) -> u64 {
        self.usage.rss_bytes + self.usage.swap_bytes
    }

    fn read_usage(&mut self, now: Duration) -> bool {
        self.usage_at = now;
        let Some(mut usage) = Usage::read() else { return false };
        if self.options.heap_is_shared_memory {
            self.report.rss_correction_bytes =
                self.heap.bytes.wrapping_sub(usage.shared_bytes) as i64;
            usage.rss_bytes =
                usage.rss_bytes.saturating_add_signed(self.report.rss_correction_bytes);
        }
        self.usage = usage;
        true
    }

    fn attention(&self) -> u64 {
        self.seat.current().map_or(self.report.attended, |(_, slot)| slot.attention.load(Acquire))
    }

    /// Ends any call on this process, and its turn.
    fn answer(&mut self, now: Duration) {
        (self.alarmed, self.self_called) = (false, false);
        self.report.attended = self.attention();
        if self.forcing.is_under_way() {
            self.forcing.end(now);
        }
        if let Place::Private(private) = &self.seat.place {
            private.end_turn();
        }
    }

    /// Brings the advice up to date: from the agent each time, and by self-monitoring when due.
    fn refresh(&mut self, now: Duration) {
        if self.seat.maintain(now, &self.options.log) {
            self.take_new_seat(now);
        }
        let from_agent = match &self.seat.place {
            Place::Agent(attached) => attached.slot().read_advice(),
            _ => None,
        };
        let self_advised = from_agent.is_some_and(|advice| advice.budget_bytes.get().is_none());
        if let Some(advice) = from_agent.filter(|_| !self_advised) {
            self.advice = advice;
        }
        if now < self.next_check {
            return;
        }
        let noticed =
            (self.usage_at == now || self.read_usage(now)) && self.detector.check(self.usage);
        self.next_check = now + self.detector.spacing();
        if noticed && !std::mem::replace(&mut self.alarmed, true) {
            self.raise_alarm();
        }
        if self_advised || !self.has_agent() || self.advice.budget_bytes.get().is_none() {
            self.advise_self(now, from_agent.unwrap_or_default());
        }
    }

    fn take_new_seat(&mut self, now: Duration) {
        self.report.attended = self.attention();
        (self.published, self.next_check) = (Report::default(), now);
        let Some((board, _)) = self.seat.current() else { return };
        let shared = &board.header().strategy;
        if let Some(strategy) = self.options.strategy {
            let _ = shared.compare_exchange(0, strategy as u64, Relaxed, Relaxed);
        }
        let strategy = self.options.strategy.or(Strategy::from_code(shared.load(Relaxed)));
        self.report.strategy = strategy.unwrap_or_default() as u64;
    }

    /// Divides the limits without the agent, keeping any working set that `measured` has.
    fn advise_self(&mut self, now: Duration, measured: Advice) {
        self.fill_report();
        let private = match &self.seat.place {
            Place::Private(private) => Some(private),
            _ => None,
        };
        let advice = self.peers.advise(
            now,
            self.usage,
            &mut self.report,
            private.into_iter().flat_map(|private| private.peers()),
        );
        if let Err(reason) = &advice
            && !std::mem::replace(&mut self.said_no_limit, true)
        {
            self.options.log.warn(&format!("{reason}; the heap is left to the runtime"));
        }
        self.advice = Advice {
            wss_bytes: measured.wss_bytes,
            wss_heap_bytes: measured.wss_heap_bytes,
            ..advice.unwrap_or_default()
        };
        private.inspect(|private| private.slot().write_advice(&self.advice));
    }

    /// Applies the strategy. The agent does so for its participants, when it sees the count rise.
    fn raise_alarm(&mut self) {
        self.report.alarms += 1;
        let strategy = Strategy::from_code(self.report.strategy).unwrap_or_default();
        self.self_called = strategy == Strategy::Selfish;
        let (Place::Private(private), false) = (&self.seat.place, self.self_called) else { return };
        let tightest = self.report.limits[0];
        let reports =
            private.peers().filter_map(|(index, slot)| Some((index, slot.read_report()?)));
        let near: Vec<_> = reports
            .filter(|(_, report)| tightest == 0 || report.limits.contains(&tightest))
            .collect();
        let all: Vec<_> = near
            .iter()
            .map(|(index, report)| (*index, report))
            .chain([(private.index(), &self.report)])
            .collect();
        for index in strategy.responders(private.index(), &all) {
            private.board().slots()[index].attention.fetch_add(1, AcqRel);
        }
    }

    fn situation(&self) -> Option<Situation> {
        let budget_bytes =
            self.advice.budget_bytes.get()?.min(self.max_bytes().unwrap_or(u64::MAX));
        Some(Situation {
            budget_bytes,
            slack_bytes: self.slack_bytes(budget_bytes),
            useful_bytes: budget_bytes.min(self.want_bytes()),
            size_bytes: self.size_bytes(),
            outside_bytes: self.heap.outside_bytes,
            heap_bytes: self.heap.bytes,
            live_bytes: self.heap.live_bytes.unwrap_or(0),
            surely_live_bytes: self.heap.surely_live_bytes.unwrap_or(0),
            wss_and_heap_bytes: self.advice.wss_bytes.get().zip(self.advice.wss_heap_bytes.get()),
            called: self.self_called || self.attention() != self.report.attended,
        })
    }

    /// A whole collection for the sake of a few MiB is waste while much more than that is free. The
    /// slack is an eighth of what is, and never takes the process past its own maximum.
    fn slack_bytes(&self, budget_bytes: u64) -> u64 {
        let available = self.advice.available_bytes.get().unwrap_or(0);
        (available.saturating_sub(self.size_bytes()) / 8)
            .min(self.heap.surely_live_bytes.unwrap_or(0) / 3)
            .min(self.max_bytes().map_or(u64::MAX, |most| most.saturating_sub(budget_bytes)))
    }

    /// Old garbage must not claim a floor, or the budget would follow it up and never call for the
    /// whole-heap collection that would find it.
    fn floor_bytes(&self) -> u64 {
        let occupied = self.heap.live_bytes.unwrap_or(0);
        self.heap
            .outside_bytes
            .saturating_add(self.heap.surely_live_bytes.unwrap_or(occupied / 2).min(occupied))
    }

    fn want_bytes(&self) -> u64 {
        let occupied = self.heap.outside_bytes.saturating_add(self.heap.live_bytes.unwrap_or(0));
        occupied.saturating_add(self.heap.paying_bytes).max(self.options.min_bytes.unwrap_or(0))
    }

    fn max_bytes(&self) -> Option<u64> {
        let by_heap =
            self.options.max_heap_bytes.map(|bytes| bytes.saturating_add(self.heap.outside_bytes));
        self.options.max_bytes.into_iter().chain(by_heap).min()
    }

    fn decide(&mut self, now: Duration, may_collect: bool) -> Decision {
        let mut decision = Decision::default();
        if let Some(situation) = self.situation() {
            decision = self.size_heap(&situation);
            self.explain(&situation, &decision);
            if may_collect {
                decision.collect = self.force(now, &situation);
            }
        }
        self.report.target_bytes = decision.heap_bytes.into();
        self.publish();
        decision
    }

    fn size_heap(&self, situation: &Situation) -> Decision {
        // What a nursery collection leaves may be mostly garbage, and must not push the ceiling up.
        let ceiling = situation.ceiling_bytes();
        let live = situation
            .live_bytes
            .min(ceiling - ceiling / 16)
            .max(situation.surely_live_bytes.min(situation.live_bytes));
        // Where the live data does not fit, a heap held to the budget would collect back to back.
        let least = live.saturating_add((live / if live > ceiling { 4 } else { 16 }).max(MIB));
        let ceiling = ceiling.max(least).min(self.options.max_heap_bytes.unwrap_or(u64::MAX));
        let heap_bytes =
            self.policy.heap_size(situation).map(|bytes| bytes.max(least).min(ceiling));
        Decision { heap_bytes, ceiling_bytes: heap_bytes.map(|_| ceiling), collect: None }
    }

    fn force(&mut self, now: Duration, situation: &Situation) -> Option<Reason> {
        if self.forcing.is_under_way() {
            return None;
        }
        let Some(reason) = self.policy.collect(situation) else {
            if situation.called {
                self.detector.after_collection(self.usage);
                self.answer(now);
            }
            return None;
        };
        let (size, budget) = (situation.size_bytes, situation.budget_bytes);
        if !self.forcing.allows(
            now,
            self.heap.expected_pause(),
            self.options.shrink_lag,
            size,
            budget,
        ) {
            return None;
        }
        if let (Reason::Pressure, false, Place::Private(private)) =
            (reason, self.self_called, &mut self.seat.place)
            && !private.try_begin_turn(now)
        {
            return None;
        }
        self.forcing.begin(now, size, budget);
        self.report.forced_collections += 1;
        self.report.forced_reason = reason as u64;
        self.options.log.detail(|| {
            format!(
                "collecting ({reason}): it holds {} and may have {}",
                show_size(size),
                show_size(budget)
            )
        });
        Some(reason)
    }

    fn explain(&mut self, situation: &Situation, decision: &Decision) {
        let log = &self.options.log;
        let (floor, budget) = (
            situation.surely_live_bytes.saturating_add(situation.outside_bytes),
            situation.budget_bytes,
        );
        // A budget lags a floor that has just grown, so the division must have said so too.
        let is_final = self.advice.does_not_fit != 0;
        if floor > budget && is_final && !std::mem::replace(&mut self.said_no_fit, true) {
            log.warn(&format!("does not fit: live data and memory outside the heap take {}, and the budget is {}; raise the limit", show_size(floor), show_size(budget)));
        } else if floor + floor / 4 < budget {
            self.said_no_fit = false;
        }
        let Some(bytes) = decision
            .heap_bytes
            .filter(|bytes| bytes.abs_diff(self.said_heap_bytes) > self.said_heap_bytes / 10)
        else {
            return;
        };
        self.said_heap_bytes = bytes;
        log.detail(|| {
            let why = if situation.useful_bytes < budget { "more would not pay" } else { "the budget allows no more" };
            let [heap, live, outside, budget] = [bytes, situation.live_bytes, situation.outside_bytes, budget].map(show_size);
            format!("heap may be {heap}, as {why} (live {live}, outside the heap {outside}, budget {budget})")
        });
    }

    fn fill_report(&mut self) {
        let heap = &self.heap;
        let shrink = self.options.shrink_lag.saturating_add(heap.expected_pause() * 2);
        self.report = Report {
            max_bytes: self.max_bytes().into(),
            heap_bytes: Some(heap.bytes).filter(|&bytes| bytes > 0).into(),
            live_bytes: heap.live_bytes.into(),
            floor_bytes: self.floor_bytes().into(),
            want_bytes: self.want_bytes().min(self.max_bytes().unwrap_or(u64::MAX)).into(),
            rss_bytes: self.usage.rss_bytes.into(),
            major_faults: self.usage.major_faults.into(),
            collections: heap.whole_collections,
            collection_ns: heap.collecting.as_nanos() as u64,
            allocated_bytes_per_second: heap.allocated_bytes_per_second().into(),
            collected_bytes_per_second: heap.collected_bytes_per_second().into(),
            shrink_ns: (shrink.max(self.options.least_notice).as_nanos() as u64).into(),
            ..self.report
        };
    }

    fn publish(&mut self) {
        self.fill_report();
        let (old, new) = (std::mem::replace(&mut self.published, self.report), &self.report);
        if old == *new {
            return;
        }
        self.seat.current().inspect(|(_, slot): &(_, &Slot)| slot.write_report(new));
        let outgrown = new.floor_bytes.get() > old.floor_bytes.get().map(|bytes| bytes + bytes / 8);
        if let Place::Agent(attached) = &self.seat.place
            && (outgrown || (new.alarms, new.attended) != (old.alarms, old.attended))
        {
            attached.link().nudge();
        }
    }
}
