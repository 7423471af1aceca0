//! What passes through the whiteboard: advice and calls in, the report and alarms out.

use std::time::Duration;

use prmm_common::whiteboard::Report;

use super::{Participant, Surroundings, USAGE_SPACING};
use crate::strategy::Strategy;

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
        self.idleness.observe(now, self.surroundings.cpu_time());
        if noticed && !std::mem::replace(&mut self.alarmed, true) {
            self.raise_alarm();
        }
        if self_advised || !self.has_agent() || self.advice.budget_bytes.get().is_none() {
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
        let heap = &self.heap;
        let shrink = self.shrink_time().max(self.options.least_notice);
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
            shrink_ns: (shrink.as_nanos() as u64).into(),
            ..self.report
        };
        self.report.default_bytes = self.kept_bytes().into();
        self.report.likely_floor_bytes = self.likely_floor_bytes().into();
        self.report.last_try_ns = ((shrink / self.tries()).as_nanos() as u64).into();
    }

    pub(super) fn publish(&mut self) {
        self.fill_report();
        let (old, new) = (std::mem::replace(&mut self.published, self.report), &self.report);
        if old == *new {
            return;
        }
        let outgrown = new.floor_bytes.get() > old.floor_bytes.get().map(|bytes| bytes + bytes / 8);
        let is_news = outgrown || (new.alarms, new.attended) != (old.alarms, old.attended);
        self.surroundings.publish(new, is_news);
    }
}
