//! One process's working set over time.

use std::time::Duration;

use prmm_common::whiteboard::Report;

use super::Settings;
use super::snapshot::CurvePoint;
use super::window::Window;
use crate::sampler::{Finding, Sweep};

/// With no sweep for this long, the last figure no longer holds.
const STALE_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Estimate {
    pub bytes: u64,
    pub curve: Vec<CurvePoint>,
    /// A participant's heap size when it was measured.
    pub heap_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct WorkingSet {
    window: Window,
    estimate: Option<Estimate>,
    pub peak_bytes: Option<u64>,
    failure: Option<String>,
    swept_at: Duration,
    /// The heap size that the window's sweeps were made at.
    heap_bytes: Option<u64>,
    collections: u64,
    /// When the last two whole-heap collections were reported.
    collected_at: [Option<Duration>; 2],
}

impl WorkingSet {
    /// Clears the window when the heap changes size, since its pattern of use changes with it.
    pub fn follow_heap(&mut self, at: Duration, report: &Report) {
        let heap_bytes = report.heap_bytes.get();
        let moved =
            self.heap_bytes.zip(heap_bytes).is_none_or(|(old, new)| old.abs_diff(new) > old / 8);
        if moved && heap_bytes.is_some() {
            (self.window, self.heap_bytes) = (Window::default(), heap_bytes);
        }
        if std::mem::replace(&mut self.collections, report.collections) != report.collections {
            self.collected_at = [self.collected_at[1], Some(at)];
        }
    }

    pub fn take(
        &mut self,
        at: Duration,
        finding: Finding,
        major_fault: Duration,
        settings: &Settings,
    ) {
        let sweep = match finding {
            Finding::Swept(sweep) => sweep,
            Finding::Passed(_) => return,
            Finding::Replaced => return *self = Self::default(),
            Finding::Failed(reason) => return self.failure = Some(reason),
        };
        (self.failure, self.swept_at) = (None, at);
        // A participant's window reaches back over a whole cycle of its collector.
        let stretch = self
            .collected_at
            .into_iter()
            .flatten()
            .next()
            .map_or(Duration::ZERO, |since| at.saturating_sub(since) + sweep.span);
        self.window.push(sweep, settings.window, stretch);
        // After a clearing, the old figure stands until the new window has a cycle in it too.
        let cycle = self.collected_at[0]
            .zip(self.collected_at[1])
            .map_or(Duration::ZERO, |(first, second)| second - first);
        if self.estimate.is_some() && self.window.span() < cycle.min(settings.window * 4) {
            return;
        }
        if let Some(costs) = self.window.costs(major_fault) {
            let bytes = costs.wss_bytes(settings.tolerance);
            self.estimate =
                Some(Estimate { bytes, curve: costs.curve(bytes), heap_bytes: self.heap_bytes });
            self.peak_bytes = self.peak_bytes.max(Some(bytes));
        }
    }

    /// The estimate, or why there is none.
    pub fn estimate(&self, at: Duration) -> Result<&Estimate, &str> {
        match (&self.failure, &self.estimate) {
            (Some(reason), _) => Err(reason),
            (_, None) => Err("it has not been sampled for long enough"),
            _ if at > self.swept_at + STALE_AFTER => Err("sampling has stalled"),
            (_, Some(estimate)) => Ok(estimate),
        }
    }

    /// Why it is not being sampled, if it should be.
    pub fn failure(&self, at: Duration) -> Option<&str> {
        self.estimate(at).err().filter(|_| self.failure.is_some() || self.estimate.is_some())
    }

    pub fn latest(&self) -> Option<&Sweep> {
        self.window.latest()
    }
}
