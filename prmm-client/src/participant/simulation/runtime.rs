//! Model programs, their heaps, and what adapters make of a decision. Sizes are bytes, as floats.

use std::time::Duration;

use super::machine::{Simulated, Use};
use super::{Course, Participant, STEP};
use crate::units::MIB;
use crate::{Collection, Decision, Options};

const LEAST_HEAP: f64 = (16 * MIB) as f64;
/// The live data that a collection gets through in a second. A concurrent one does half as much.
const COLLECTED: f64 = (600 * MIB) as f64;
/// What a heap with no maximum has by default, as a multiple of its live data.
const DEFAULT_MULTIPLE: f64 = 1.6;
/// The share of what is allocated that survives the nursery and then dies.
const PROMOTED: f64 = 0.15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It has a nursery, stops the program, and gives memory back at once. Serial is one.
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
    pub const MOVING: [Self; 3] = [Self::Compacting, Self::Following, Self::Slow];

    fn lag(self) -> Duration {
        Duration::from_millis(if self == Self::Slow { 1500 } else { 0 })
    }

    fn has_nursery(self) -> bool {
        matches!(self, Self::Compacting | Self::Following)
    }
}

#[derive(Clone, Debug)]
pub struct Program {
    pub kind: Kind,
    pub live: Course,
    /// What it allocates in a second of work.
    pub rate: Course,
    /// What its own threads hold outside the heap.
    pub outside: Course,
    /// The part of that which it never touches again.
    pub cold_mib: u64,
    /// Its CPU quota, in cores.
    pub cores: f64,
    /// `-Xms`.
    pub least_mib: Option<u64>,
    /// The maximum that its heap has without prmm, and fills, where the runtime has one.
    pub default_mib: Option<u64>,
    pub is_dear_to_shrink: bool,
    pub has_brake: bool,
}

impl Program {
    pub fn options(&self) -> Options {
        let mut options = Options::new("model");
        options.shrink_lag = options.shrink_lag.max(self.kind.lag());
        options.follows_ceiling = self.kind == Kind::Following;
        options.may_stay_large = self.kind == Kind::NonMoving;
        options.is_dear_to_shrink = self.is_dear_to_shrink;
        options.min_heap_bytes = self.least_mib.map(|mib| mib * MIB);
        options.default_heap_bytes = self.default_mib.map(|mib| mib * MIB);
        options
    }
}

/// A pause that is under way.
#[derive(Clone, Copy)]
struct Pause {
    began: Duration,
    /// The runtime's CPU time at its end.
    until_cpu: Duration,
    is_whole: bool,
}

pub struct Runtime {
    program: Program,
    /// `None` for a heap that is left alone.
    pub participant: Option<Participant<Simulated>>,
    random: fastrand::Rng,
    decision: Decision,
    /// It collects when this much is in use.
    capacity: f64,
    used: f64,
    /// What the last collection left.
    old: f64,
    /// What the heap holds, and what of that it has yet to give back, with when it will.
    heap: f64,
    lagging: Vec<(Duration, f64)>,
    /// The multiple of its live data that it last grew to.
    spread: f64,
    pause: Option<Pause>,
    /// The CPU time at the end of the concurrent cycle under way.
    cycle: Option<Duration>,
    /// The size that it has been told is enough while it is idle.
    idle: Option<u64>,
    /// The program's own time, which stands while it is held.
    clock: Duration,
    pub forced: u32,
    pub working: Duration,
    cpu: Duration,
}

impl Runtime {
    pub fn new(program: Program, participant: Option<Participant<Simulated>>, seed: u64) -> Self {
        let heap = (program.least_mib.unwrap_or(0) * MIB) as f64;
        Self {
            random: fastrand::Rng::with_seed(seed),
            decision: Decision::default(),
            capacity: heap.max(LEAST_HEAP),
            used: 0.0,
            old: 0.0,
            heap,
            lagging: Vec::new(),
            spread: 1.0,
            pause: None,
            cycle: None,
            idle: None,
            clock: Duration::ZERO,
            forced: 0,
            working: Duration::ZERO,
            cpu: Duration::ZERO,
            program,
            participant,
        }
    }

    pub fn usage(&self) -> Use {
        let heap = self.lagging.iter().map(|&(_, bytes)| bytes).fold(self.heap, f64::max);
        Use {
            bytes: (self.program.outside.bytes(self.clock) + heap) as u64,
            cold_bytes: self.program.cold_mib * MIB,
            cpu: self.cpu,
            wants_cpu: self.program.rate.bytes(self.clock) > 0.0,
        }
    }

    /// Whether its quota lets it run now: that is the first part of each period.
    pub fn has_cpu(&self, now: Duration) -> bool {
        ((now.as_millis() % 100) as f64) < 100.0 * self.program.cores
    }

    /// One step. Its collector works even while the program `is_held`.
    pub fn advance(&mut self, now: Duration, is_held: bool) {
        self.lagging.retain(|&(until, _)| until > now);
        self.clock += if is_held { Duration::ZERO } else { STEP };
        let rate = if is_held { 0.0 } else { self.program.rate.bytes(self.clock) };
        if !self.has_cpu(now) {
            return;
        }
        if rate > 0.0 || self.pause.is_some() || self.cycle.is_some() {
            self.cpu += STEP;
        }
        if let Some(pause) = self.pause.take_if(|pause| self.cpu >= pause.until_cpu) {
            self.end_pause(now, pause);
        } else if self.pause.is_none() {
            self.working += STEP;
            self.used = (self.used + rate * STEP.as_secs_f64()).min(self.capacity.max(self.used));
            if self.used > self.heap {
                let lately = [self.clock, self.clock.saturating_sub(Duration::from_secs(2))];
                let [live, earlier] = lately.map(|at| self.program.live.bytes(at));
                (self.heap, self.spread) = (self.used, self.used / live.max(earlier));
            }
            if self.used >= self.capacity && rate > 0.0 {
                // The old generation is collected once it leaves the nursery too little.
                let live = self.program.live.bytes(self.clock).min(self.old);
                let is_full = self.capacity - self.old < (self.capacity - live) / 2.0
                    || self.old > 0.8 * self.capacity;
                self.begin_pause(now, is_full || !self.program.kind.has_nursery());
            } else if self.cycle.take_if(|end| self.cpu >= *end).is_some() {
                self.used = self.used.min(self.live());
                self.old = self.used;
                self.resize(now);
            }
        }
    }

    pub fn check(&mut self, now: Duration) {
        // Only a heap with a thread of its own is checked during a pause, and it can do nothing then.
        let Some(participant) = self.participant.as_mut().filter(|_| self.pause.is_none()) else {
            return;
        };
        participant.resized(now, self.heap as u64);
        self.decision = participant.check(now);
        let ceiling = self.decision.ceiling_bytes.map_or(f64::MAX, |bytes| bytes as f64);
        self.capacity = self.capacity.min(ceiling.max(self.heap));
        let is_following = self.program.kind == Kind::Following;
        let rests =
            if is_following { self.decision.has_gone_idle } else { self.decision.stands_still };
        self.idle = self.decision.heap_bytes.filter(|_| rests).or(self.idle);
        let is_over = self.heap > ceiling * 1.03 || rests;
        if self.decision.collect.is_none() && is_following {
            if is_over && self.cycle.is_none() {
                self.cycle = Some(self.cpu + 2 * self.collecting_time(self.used));
            }
        } else if self.decision.collect.is_some() || rests {
            self.forced += u32::from(self.decision.collect.is_some());
            self.begin_pause(now, true);
        }
    }

    /// What is found live varies by a few percent.
    fn live(&mut self) -> f64 {
        self.program.live.bytes(self.clock) * (0.97 + 0.06 * self.random.f64())
    }

    /// For the live part of `bytes`. It varies by a fifth either way.
    fn collecting_time(&mut self, bytes: f64) -> Duration {
        let live = self.program.live.bytes(self.clock).min(bytes);
        STEP.max(Duration::from_secs_f64(live / COLLECTED * (0.8 + 0.4 * self.random.f64())))
    }

    fn begin_pause(&mut self, now: Duration, is_whole: bool) {
        let bytes = if is_whole { self.used } else { (self.used - self.old) * PROMOTED };
        let until_cpu = self.cpu + self.collecting_time(bytes);
        self.pause = Some(Pause { began: now, until_cpu, is_whole });
    }

    fn end_pause(&mut self, now: Duration, pause: Pause) {
        let (before, young, live) = (self.used, self.used - self.old, self.live());
        let left = if pause.is_whole { live } else { live.max(self.old + young * PROMOTED) };
        (self.used, self.old) = (before.min(left), before.min(left));
        if pause.is_whole {
            self.cycle = None;
            self.resize(now);
        }
        let collection = Collection {
            heap_bytes: self.heap as u64,
            before_bytes: before as u64,
            live_bytes: self.used as u64,
            duration: now - pause.began,
            nursery_bytes: (!pause.is_whole).then_some(young as u64),
            ..Collection::default()
        };
        if let Some(participant) = &mut self.participant {
            self.decision = participant.after_collection(now, &collection);
        }
        if pause.is_whole || self.program.kind == Kind::Following {
            self.capacity = self.target().max(self.heap);
        }
    }

    /// As the adapters do, it aims a sixteenth of the way short of its ceiling, and lands within a
    /// few percent of its aim.
    fn target(&mut self) -> f64 {
        let Decision { heap_bytes, ceiling_bytes, keep_own_size, .. } = self.decision;
        let live = self.program.live.bytes(self.clock).min(self.used);
        let usual = (live * DEFAULT_MULTIPLE).max(LEAST_HEAP);
        let most = self.program.default_mib.map(|mib| (mib * MIB) as f64);
        let own = most.filter(|&most| live < most).unwrap_or(usual);
        let wanted = heap_bytes.filter(|_| !keep_own_size).map_or(own, |it| own.max(it as f64));
        let ceiling = ceiling_bytes.map_or(f64::MAX, |bytes| bytes as f64);
        let ceiling =
            (ceiling - (ceiling - self.heap).max(0.0) / 16.0) * (0.98 + 0.04 * self.random.f64());
        let least = (self.program.least_mib.unwrap_or(0) * MIB) as f64;
        self.idle.map_or(wanted, |bytes| bytes as f64).min(ceiling).max(self.used * 1.03).max(least)
    }

    fn resize(&mut self, now: Duration) {
        let spread = self.spread * self.program.live.bytes(self.clock);
        let least = if self.program.kind == Kind::NonMoving { spread } else { 0.0 };
        self.lagging.push((now + self.program.kind.lag(), self.heap));
        let target = self.target();
        self.heap = self.heap.min(target.max(least));
        (self.capacity, self.idle) = (target.max(self.heap), None);
    }
}
