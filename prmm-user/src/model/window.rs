//! The recent sweeps of one process, and the working set and curve that follow from them
//! (CRAMM, section 4.2).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::snapshot::CurvePoint;
use crate::sampler::Sweep;

/// With less than this to go on, the working set is unknown.
const LEAST_SPAN: Duration = Duration::from_millis(450);
/// However rare a participant's collections, the window is no longer than this for their sake.
const LONGEST_STRETCH: Duration = Duration::from_secs(300);
/// Sweeps are merged to keep to about this many, so that a long window costs no more than a short.
const MOST_SWEEPS: u32 = 64;
const CURVE_STEPS: u64 = 20;

/// Sweeps fade by leaving the window. An exponential fade would not do: a hot loop's counts are a
/// thousand times the tolerance, and would take ten half-lives to stop mattering.
#[derive(Clone, Debug, Default)]
pub struct Window {
    sweeps: VecDeque<Sweep>,
    /// The sum of their reuses.
    reuses: BTreeMap<u64, u64>,
    span: Duration,
    /// The time covered since the window was cleared, with what has left it.
    seen: Duration,
}

/// What less memory would cost, at one cost of a miss.
#[derive(Clone, Copy, Debug)]
pub struct Costs<'a> {
    window: &'a Window,
    /// The slowdown that one miss adds.
    per_miss: f64,
    in_use_bytes: u64,
    footprint_bytes: u64,
}

impl Window {
    /// Adds a sweep, and keeps the last `length`, or `stretch` if that is longer. Unless a long
    /// window was asked for, it covers at most the later half of a measurement, so that start-up
    /// leaves it early.
    pub fn push(&mut self, sweep: Sweep, length: Duration, stretch: Duration) {
        self.span += sweep.span;
        self.seen += sweep.span;
        sweep
            .reuses
            .iter()
            .for_each(|&(bytes, count)| *self.reuses.entry(bytes).or_default() += count);
        let young = if length > super::DEFAULT_WINDOW { length } else { self.seen / 2 };
        let keep = length.min(young).max(stretch.min(LONGEST_STRETCH)).max(LEAST_SPAN);
        match self.sweeps.back_mut().filter(|last| last.span + sweep.span <= keep / MOST_SWEEPS) {
            Some(last) => *last = merged(last, sweep),
            None => self.sweeps.push_back(sweep),
        }
        while let Some(oldest) = self.sweeps.pop_front_if(|oldest| self.span - oldest.span >= keep)
        {
            self.span -= oldest.span;
            for (bytes, count) in oldest.reuses {
                self.reuses.entry(bytes).and_modify(|total| *total -= count);
            }
        }
        self.reuses.retain(|_, total| *total > 0);
    }

    pub fn span(&self) -> Duration {
        self.span
    }

    pub fn latest(&self) -> Option<&Sweep> {
        self.sweeps.back()
    }

    /// `None` until there is enough to go on.
    pub fn costs(&self, major_fault: Duration) -> Option<Costs<'_>> {
        let cpu: Duration = self.sweeps.iter().map(|sweep| sweep.cpu).sum();
        let most = |size: fn(&Sweep) -> u64| self.sweeps.iter().map(size).max().unwrap_or(0);
        (self.span >= LEAST_SPAN).then(|| Costs {
            window: self,
            per_miss: major_fault.div_duration_f64(cpu.max(Duration::from_millis(1))),
            in_use_bytes: most(|sweep| sweep.in_use_bytes),
            footprint_bytes: most(|sweep| sweep.footprint_bytes),
        })
    }
}

fn merged(earlier: &Sweep, later: Sweep) -> Sweep {
    let mut reuses: BTreeMap<u64, u64> = earlier.reuses.iter().copied().collect();
    later.reuses.iter().for_each(|&(bytes, count)| *reuses.entry(bytes).or_default() += count);
    Sweep {
        span: earlier.span + later.span,
        cpu: earlier.cpu + later.cpu,
        reuses: reuses.into_iter().collect(),
        in_use_bytes: earlier.in_use_bytes.max(later.in_use_bytes),
        footprint_bytes: earlier.footprint_bytes.max(later.footprint_bytes),
        ..later
    }
}

impl Costs<'_> {
    /// The time that paging would add with this much memory, as a share of CPU time. Sampling can
    /// put a reuse a little deeper than the process is large, where there can be no miss.
    fn slowdown(&self, bytes: u64) -> f64 {
        let misses: u64 = self.window.reuses.range(bytes + 1..).map(|(_, count)| count).sum();
        if bytes >= self.footprint_bytes { 0.0 } else { misses as f64 * self.per_miss }
    }

    /// The least memory at which the slowdown is within `tolerance`.
    pub fn wss_bytes(&self, tolerance: f64) -> u64 {
        let mut misses = 0;
        let mut deepest_first = self.window.reuses.iter().rev();
        let too_deep = deepest_first.find(|&(_, count)| {
            misses += count;
            misses as f64 * self.per_miss > tolerance
        });
        too_deep.map_or(0, |(&bytes, _)| bytes).max(self.in_use_bytes).min(self.footprint_bytes)
    }

    /// The slowdown at even steps up to the process's size, and around `wss_bytes`.
    pub fn curve(&self, wss_bytes: u64) -> Vec<CurvePoint> {
        let even = (1..=CURVE_STEPS).map(|step| self.footprint_bytes * step / CURVE_STEPS);
        let near = [50, 75, 90, 100, 110].map(|percent| wss_bytes * percent / 100);
        let mut sizes: Vec<u64> =
            even.chain(near).filter(|bytes| (1..=self.footprint_bytes).contains(bytes)).collect();
        sizes.sort_unstable();
        sizes.dedup();
        sizes
            .into_iter()
            .map(|bytes| CurvePoint { bytes, slowdown: (self.slowdown(bytes) * 1e6).round() / 1e6 })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const FAULT: Duration = Duration::from_micros(100);

    fn sweep(reuses: &[(u64, u64)]) -> Sweep {
        Sweep {
            span: SECOND,
            cpu: SECOND,
            reuses: reuses.to_vec(),
            footprint_bytes: 1000,
            ..Sweep::default()
        }
    }

    #[test]
    fn wss_is_where_misses_times_their_cost_meet_the_tolerance() {
        let mut window = Window::default();
        assert!(window.costs(FAULT).is_none());
        window.push(sweep(&[(100, 5000), (400, 300), (900, 300)]), 3 * SECOND, Duration::ZERO);
        let costs = window.costs(FAULT).unwrap();
        assert_eq!(
            [0.0, 0.05, 0.1, 0.9].map(|tolerance| costs.wss_bytes(tolerance)),
            [900, 400, 100, 0]
        );
        let at =
            |bytes| costs.curve(400).iter().find(|point| point.bytes == bytes).unwrap().slowdown;
        assert_eq!([at(50), at(360), at(400), at(900)], [0.56, 0.06, 0.03, 0.0]);
    }

    #[test]
    fn what_cannot_be_counted_is_a_floor_and_the_process_is_a_cap() {
        let wss = |sweep| {
            let mut window = Window::default();
            window.push(sweep, SECOND, Duration::ZERO);
            window.costs(FAULT).unwrap().wss_bytes(0.05)
        };
        assert_eq!(wss(Sweep { in_use_bytes: 70, ..sweep(&[]) }), 70);
        assert_eq!(wss(sweep(&[(1010, 9999)])), 1000);
    }

    #[test]
    fn old_sweeps_fade_unless_the_window_is_stretched_over_them() {
        for (stretch, expected) in [(0, 100), (500, 900)] {
            let mut window = Window::default();
            window.push(sweep(&[(900, 1_000_000)]), 3 * SECOND, Duration::ZERO);
            for _ in 0..200 {
                window.push(sweep(&[(100, 5000)]), 3 * SECOND, stretch * SECOND);
            }
            assert_eq!(window.costs(FAULT).unwrap().wss_bytes(0.05), expected);
            assert!(window.sweeps.len() <= MOST_SWEEPS as usize);
        }
    }
}
