//! What passes through the whiteboard: advice and calls in, the report and alarms out.

use std::time::Duration;

use prmm_common::whiteboard::{HEARTBEAT_TIMEOUT_MS, Report};

use super::{Participant, Surroundings, USAGE_SPACING};
use crate::strategy::Strategy;

/// Reading the limits is most of what an idle participant costs. So one that rests keeps its own advice for
/// this long, while it uses less than one part in this many of a core, as a runtime's timers do.
const STILL: (Duration, u32) = (Duration::from_secs(3), 100);

impl<S: Surroundings> Participant<S> {
    pub(super) fn attention(&self) -> u64 {
        self.surroundings.attention().unwrap_or(self.report.attended)
    }

    /// Ends any call on this process, and its turn.
    pub(super) fn answer(&mut self, now: Duration) {
        (self.alarmed, self.self_called) = (false, false);
        self.report.attended = self.attention();
        if self.forcing.is_under_way() {
            self.forcing.end(now);
        }
        self.surroundings.end_turn();
    }

    /// Brings the advice up to date: from the agent each time, and by self-monitoring when due.
    pub(super) fn refresh(&mut self, now: Duration) {
        if let Some(strategy) = self.surroundings.keep_seat(now, &self.options) {
            (self.report.attended, self.report.strategy) = (self.attention(), strategy as u64);
            (self.published, self.next_check) = (Report::default(), now);
        }
        let from_agent = self.surroundings.agents_advice();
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
        let cpu = self.surroundings.cpu_time().saturating_sub(self.own_cpu);
        self.idleness.observe(now, cpu, || self.surroundings.wants_cpu());
        if noticed && !std::mem::replace(&mut self.alarmed, true) {
            self.raise_alarm();
        }
        let (at, cpu_then) = self.advised;
        let stands_still =
            self.may_rest && now < at + STILL.0 && cpu < cpu_then + (now - at) / STILL.1;
        let is_alone =
            self_advised || !self.has_agent() || self.advice.budget_bytes.get().is_none();
        if is_alone && !stands_still {
            self.advised = (now, cpu);
            self.fill_report();
            self.advice = self.surroundings.own_advice(
                now,
                self.usage,
                &mut self.report,
                from_agent.unwrap_or_default(),
                &self.options.log,
            );
        }
    }

    /// Applies the strategy. The agent does so for its participants, when it sees the count rise.
    fn raise_alarm(&mut self) {
        self.report.alarms += 1;
        let strategy = Strategy::from_code(self.report.strategy).unwrap_or_default();
        self.self_called = strategy == Strategy::Selfish;
        if !self.self_called {
            self.surroundings.call_responders(strategy, &self.report);
        }
    }

    fn fill_report(&mut self) {
        // If the agent stops, its last advice stands for that long.
        let unadvised_ms = if self.has_agent() { HEARTBEAT_TIMEOUT_MS } else { 0 };
        let (heap, shrink_time) =
            (&self.heap, self.shrink_time() + Duration::from_millis(unadvised_ms));
        self.report = Report {
            min_bytes: self.min_bytes().into(),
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
            shrink_ns: (shrink_time.as_nanos() as u64).into(),
            default_bytes: self.default_bytes().into(),
            braked_limit: self.brake.guard.map(|(id, _)| id).into(),
            braking_bytes: self.brake.guard.map(|(_, bytes)| bytes).into(),
            holds: self.brake.holds,
            held_ns: self.brake.held.as_nanos() as u64,
            held_name: self.brake.held_name,
            ..self.report
        };
    }

    pub(super) fn publish(&mut self) {
        self.fill_report();
        let (old, new) = (std::mem::replace(&mut self.published, self.report), &self.report);
        if old == *new {
            return;
        }
        let outgrown = new.floor_bytes.get() > old.floor_bytes.get().map(|bytes| bytes + bytes / 8);
        let urgent = |report: &Report| (report.alarms, report.attended, report.braked_limit);
        let is_news = outgrown || urgent(new) != urgent(&old);
        self.surroundings.publish(new, is_news);
    }
}
