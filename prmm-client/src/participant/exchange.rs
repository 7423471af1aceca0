//! What passes through the whiteboard: advice and calls in, the report and alarms out.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use prmm_common::whiteboard::{Advice, Report};

use super::{Participant, USAGE_SPACING};
use crate::strategy::Strategy;
use crate::whiteboard::Place;

impl Participant {
    pub(super) fn attention(&self) -> u64 {
        self.seat.current().map_or(self.report.attended, |(_, slot)| slot.attention.load(Acquire))
    }

    /// Ends any call on this process, and its turn.
    pub(super) fn answer(&mut self, now: Duration) {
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
    pub(super) fn refresh(&mut self, now: Duration) {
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
            if now >= self.usage_at + self.time_to_budget().max(USAGE_SPACING) {
                self.read_usage(now);
            }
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
        self.report.set_stock_bytes(self.stock_bytes().into());
    }

    pub(super) fn publish(&mut self) {
        self.fill_report();
        let (old, new) = (std::mem::replace(&mut self.published, self.report), &self.report);
        if old == *new {
            return;
        }
        self.seat.current().inspect(|(_, slot)| slot.write_report(new));
        let outgrown = new.floor_bytes.get() > old.floor_bytes.get().map(|bytes| bytes + bytes / 8);
        if let Place::Agent(attached) = &self.seat.place
            && (outgrown || (new.alarms, new.attended) != (old.alarms, old.attended))
        {
            attached.link().nudge();
        }
    }
}
