//! All that a participant reads and writes outside itself: its own use, and a whiteboard.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use prmm_common::whiteboard::{Advice, Report};

use super::peers::Peers;
use crate::brake::{Exchange, Need, Status};
use crate::clock;
use crate::options::{Log, Options};
use crate::pressure::Usage;
use crate::strategy::Strategy;
use crate::whiteboard::{Place, Private, Seat};

/// The simulation has surroundings of its own. The defaults are those of a process that nobody calls on.
pub trait Surroundings {
    /// As [`Usage::read_apart`].
    fn usage(&self) -> Option<(Usage, u64)>;

    fn cpu_time(&self) -> Duration;

    /// Whether any thread but the caller is running, or waits for a core.
    fn wants_cpu(&self) -> bool;

    /// Tells the brake what is needed of it.
    fn ask_brake(&self, need: Need) -> Status;

    fn has_agent(&self) -> bool;

    /// `None` with no agent, and while it is writing.
    fn agents_advice(&self) -> Option<Advice>;

    /// Divides the limits as an agent would, and notes them in `report`. `measured` has any working set.
    fn own_advice(
        &mut self,
        now: Duration,
        usage: Usage,
        report: &mut Report,
        measured: Advice,
        log: &Log,
    ) -> Advice;

    /// With `is_news`, an agent should not wait for its tick.
    fn publish(&self, report: &Report, is_news: bool);

    /// Keeps a slot on the best whiteboard there is. On taking a new one, gives the strategy there.
    fn keep_seat(&mut self, _now: Duration, _options: &Options) -> Option<Strategy> {
        None
    }

    /// A count that rises when the process is called on to collect.
    fn attention(&self) -> Option<u64> {
        None
    }

    /// Calls on those that `strategy` names, unless that is an agent's to do.
    fn call_responders(&self, _strategy: Strategy, _own: &Report) {}

    /// Whether it may collect now, of those that were called on.
    fn try_begin_turn(&mut self, _now: Duration) -> bool {
        true
    }

    fn end_turn(&self) {}
}

/// The surroundings of this process, or of the one that it keeps.
pub struct Process {
    kept_pid: Option<u32>,
    pub brake: Arc<Exchange>,
    seat: Seat,
    peers: Peers,
    said_no_limit: bool,
}

impl Process {
    pub fn new(options: &Options) -> Self {
        Self {
            kept_pid: options.kept_pid,
            brake: Arc::default(),
            seat: Seat::new(options.dir.clone(), options.use_agent, options.kept_pid),
            peers: Peers::of(options.kept_pid),
            said_no_limit: false,
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.brake.ask(Need::End);
    }
}

fn private(seat: &Seat) -> Option<&Private> {
    match &seat.place {
        Place::Private(private) => Some(private),
        _ => None,
    }
}

impl Surroundings for Process {
    fn usage(&self) -> Option<(Usage, u64)> {
        self.kept_pid.map_or_else(Usage::read_apart, Usage::read_apart_of)
    }

    fn cpu_time(&self) -> Duration {
        clock::cpu_time(self.kept_pid)
    }

    fn wants_cpu(&self) -> bool {
        crate::idleness::wants_cpu(self.kept_pid)
    }

    fn ask_brake(&self, need: Need) -> Status {
        self.brake.ask(need)
    }

    fn has_agent(&self) -> bool {
        matches!(self.seat.place, Place::Agent(_))
    }

    fn agents_advice(&self) -> Option<Advice> {
        match &self.seat.place {
            Place::Agent(attached) => attached.slot().read_advice(),
            _ => None,
        }
    }

    fn own_advice(
        &mut self,
        now: Duration,
        usage: Usage,
        report: &mut Report,
        measured: Advice,
        log: &Log,
    ) -> Advice {
        let private = private(&self.seat);
        let peers = private.into_iter().flat_map(Private::peers).map(|(_, slot)| slot);
        let advice = self.peers.advise(now, usage, report, peers);
        if let Err(reason) = &advice
            && !std::mem::replace(&mut self.said_no_limit, true)
        {
            log.warn(&format!("{reason}; the heap is left to the runtime"));
        }
        let Advice { wss_bytes, wss_heap_bytes, .. } = measured;
        let advice = Advice { wss_bytes, wss_heap_bytes, ..advice.unwrap_or_default() };
        private.inspect(|private| private.slot().write_advice(&advice));
        advice
    }

    fn publish(&self, report: &Report, is_news: bool) {
        self.seat.current().inspect(|(_, slot)| slot.write_report(report));
        if let (Place::Agent(attached), true) = (&self.seat.place, is_news) {
            attached.link().nudge();
        }
    }

    fn keep_seat(&mut self, now: Duration, options: &Options) -> Option<Strategy> {
        let is_new = self.seat.maintain(now, &options.log);
        let shared = &self.seat.current().filter(|_| is_new)?.0.header().strategy;
        if let Some(strategy) = options.strategy {
            let _ = shared.compare_exchange(0, strategy as u64, Relaxed, Relaxed);
        }
        Some(options.strategy.or(Strategy::from_code(shared.load(Relaxed))).unwrap_or_default())
    }

    fn attention(&self) -> Option<u64> {
        self.seat.current().map(|(_, slot)| slot.attention.load(Acquire))
    }

    fn call_responders(&self, strategy: Strategy, own: &Report) {
        let Some(private) = private(&self.seat) else { return };
        let tightest = own.limits[0];
        let reports =
            private.peers().filter_map(|(index, slot)| Some((index, slot.read_report()?)));
        let near: Vec<_> = reports
            .filter(|(_, report)| tightest == 0 || report.limits.contains(&tightest))
            .collect();
        let all: Vec<_> = near
            .iter()
            .map(|(index, report)| (*index, report))
            .chain([(private.index(), own)])
            .collect();
        for index in strategy.responders(private.index(), &all) {
            private.board().slots()[index].attention.fetch_add(1, AcqRel);
        }
    }

    fn try_begin_turn(&mut self, now: Duration) -> bool {
        match &mut self.seat.place {
            Place::Private(private) => private.try_begin_turn(now),
            _ => true,
        }
    }

    fn end_turn(&self) {
        private(&self.seat).inspect(|private| private.end_turn());
    }
}
