//! Model programs and their heaps. Sizes are bytes, as floats.

use std::time::Duration;

use super::machine::Simulated;
use super::{Course, Participant, STEP};
use crate::units::MIB;
use crate::{Collection, Decision, Options};

const OUTSIDE: f64 = (30 * MIB) as f64;
/// The live data that a collection gets through in a second. A concurrent one does half as much.
const COLLECTED: f64 = (600 * MIB) as f64;
/// What a heap with no reason to grow has, as a multiple of its live data.
const STOCK_MULTIPLE: f64 = 1.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It stops the program, and gives memory back at once. Serial is one.
    Compacting,
    /// As that, but it also goes down to its ceiling by concurrent cycles. G1 is one.
    Following,
    /// Its survivors lie all over, so it shrinks only as far as its live data does. libgc is one.
    NonMoving,
    /// It gives memory back well after the collection. ZGC is one.
    Slow,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Compacting, Self::Following, Self::NonMoving, Self::Slow];

    fn lag(self) -> Duration {
        Duration::from_millis(if self == Self::Slow { 1500 } else { 0 })
    }
}

#[derive(Clone, Debug)]
pub struct Program {
    pub kind: Kind,
    pub live: Course,
    /// What it allocates in a second of work.
    pub rate: Course,
    /// `-Xms`.
    pub least_mib: Option<u64>,
    /// The maximum that its heap has without prmm, where the runtime has one.
    pub stock_mib: Option<u64>,
    pub is_dear_to_shrink: bool,
}

impl Program {
    pub fn options(&self) -> Options {
        let mut options = Options::new("model");
        let is_slow = matches!(self.kind, Kind::NonMoving | Kind::Slow);
        options.shrink_lag = options.shrink_lag.max(self.kind.lag());
        options.least_notice = Duration::from_secs(if is_slow { 2 } else { 0 });
        options.follows_ceiling = self.kind == Kind::Following;
        options.may_stay_large = self.kind == Kind::NonMoving;
        options.is_dear_to_shrink = self.is_dear_to_shrink;
        options.min_heap_bytes = self.least_mib.map(|mib| mib * MIB);
        options.stock_heap_bytes = self.stock_mib.map(|mib| mib * MIB);
        options
    }
}

pub struct Runtime {
    program: Program,
    random: fastrand::Rng,
    decision: Decision,
    /// It collects when this much is in use.
    capacity: f64,
    used: f64,
    /// What the heap holds, and what of that it has yet to give back, with when it will.
    heap: f64,
    lagging: Vec<(Duration, f64)>,
    /// The multiple of its live data that it last grew to.
    spread: f64,
    /// The start and end of the pause under way.
    pause: Option<(Duration, Duration)>,
    /// The end of the concurrent cycle under way.
    cycle: Option<Duration>,
    /// The size that it has been told is enough while it is idle.
    idle: Option<u64>,
    pub forced: u32,
    pub working: Duration,
    pub cpu: Duration,
}

impl Runtime {
    pub fn new(program: Program, seed: u64) -> Self {
        let heap = (program.least_mib.unwrap_or(0) * MIB) as f64;
        Self {
            random: fastrand::Rng::with_seed(seed),
            decision: Decision::default(),
            capacity: heap.max((16 * MIB) as f64),
            used: 0.0,
            heap,
            lagging: Vec::new(),
            spread: 1.0,
            pause: None,
            cycle: None,
            idle: None,
            forced: 0,
            working: Duration::ZERO,
            cpu: Duration::ZERO,
            program,
        }
    }

    pub fn size_bytes(&self) -> u64 {
        let lagging = self.lagging.iter().map(|&(_, bytes)| bytes);
        (OUTSIDE + lagging.fold(self.heap, f64::max)) as u64
    }

    pub fn advance(&mut self, now: Duration, participant: &mut Participant<Simulated>) {
        self.lagging.retain(|&(until, _)| until > now);
        let rate = self.program.rate.bytes(now);
        if rate > 0.0 || self.pause.is_some() {
            self.cpu += STEP;
        }
        if let Some((began, _)) = self.pause.take_if(|(_, end)| now >= *end) {
            self.end_pause(now, now - began, participant);
        } else if self.pause.is_none() {
            self.working += STEP;
            self.used = (self.used + rate * STEP.as_secs_f64()).min(self.capacity.max(self.used));
            if self.used > self.heap {
                let lately = [now, now.saturating_sub(Duration::from_secs(2))];
                let [live, earlier] = lately.map(|at| self.program.live.bytes(at));
                (self.heap, self.spread) = (self.used, self.used / live.max(earlier));
            }
            if self.used >= self.capacity {
                self.pause = Some((now, now + self.collecting_time(now)));
            } else if self.cycle.take_if(|end| now >= *end).is_some() {
                self.used = self.used.min(self.live(now));
                self.resize(now);
            }
        }
    }

    pub fn check(&mut self, now: Duration, participant: &mut Participant<Simulated>) {
        // Only a heap with a thread of its own is checked during a pause, and it can do nothing then.
        if self.pause.is_some() {
            return;
        }
        participant.resized(now, self.heap as u64);
        self.decision = participant.check(now);
        let ceiling = self.decision.ceiling_bytes.map_or(f64::MAX, |bytes| bytes as f64);
        if self.program.kind != Kind::Compacting {
            self.capacity = self.capacity.min(ceiling.max(self.heap));
        }
        self.idle = self.decision.heap_bytes.filter(|_| self.decision.has_gone_idle).or(self.idle);
        let is_over = self.heap > ceiling * 1.03 || self.decision.has_gone_idle;
        if self.decision.collect.is_none() && self.program.kind == Kind::Following {
            if is_over && self.cycle.is_none() {
                self.cycle = Some(now + 2 * self.collecting_time(now));
            }
        } else if self.decision.collect.is_some() || self.decision.has_gone_idle {
            self.forced += u32::from(self.decision.collect.is_some());
            self.pause = Some((now, now + self.collecting_time(now)));
        }
    }

    /// What is found live varies by a few percent.
    fn live(&mut self, now: Duration) -> f64 {
        self.program.live.bytes(now) * (0.97 + 0.06 * self.random.f64())
    }

    /// It varies by a fifth either way.
    fn collecting_time(&mut self, now: Duration) -> Duration {
        let live = self.program.live.bytes(now).min(self.used);
        STEP.max(Duration::from_secs_f64(live / COLLECTED * (0.8 + 0.4 * self.random.f64())))
    }

    fn end_pause(&mut self, now: Duration, duration: Duration, to: &mut Participant<Simulated>) {
        let before_bytes = self.used as u64;
        (self.used, self.cycle) = (self.used.min(self.live(now)), None);
        self.resize(now);
        let (heap_bytes, live_bytes) = (self.heap as u64, self.used as u64);
        let collection =
            Collection { heap_bytes, before_bytes, live_bytes, duration, ..Collection::default() };
        self.decision = to.after_collection(now, &collection);
        self.capacity = self.target().max(self.heap);
    }

    fn target(&self) -> f64 {
        let Decision { heap_bytes, ceiling_bytes, keep_own_size, .. } = self.decision;
        let own = (self.used * STOCK_MULTIPLE).max((16 * MIB) as f64);
        let wanted =
            self.idle.or(heap_bytes.filter(|_| !keep_own_size)).map_or(own, |bytes| bytes as f64);
        let least = (self.program.least_mib.unwrap_or(0) * MIB) as f64;
        wanted
            .min(ceiling_bytes.map_or(f64::MAX, |bytes| bytes as f64))
            .max(self.used * 1.03)
            .max(least)
    }

    fn resize(&mut self, now: Duration) {
        let spread = self.spread * self.program.live.bytes(now);
        let least = if self.program.kind == Kind::NonMoving { spread } else { 0.0 };
        self.lagging.push((now + self.program.kind.lag(), self.heap));
        self.heap = self.heap.min(self.target().max(least));
        (self.capacity, self.idle) = (self.target().max(self.heap), None);
    }
}
