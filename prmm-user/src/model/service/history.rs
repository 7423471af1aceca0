//! A service's recent past, and the working set and curve that follow from it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::miss_cost::Timing;
use crate::model::snapshot::CurvePoint;

/// Periods are merged to keep to about this many, so that a long window costs no more than a short.
const MOST_PERIODS: u32 = 16;
const CURVE_STEPS: u64 = 20;

/// A size in bytes, by what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parts {
    pub anonymous: u64,
    pub shared: u64,
    pub file: u64,
}

impl Parts {
    pub fn total(self) -> u64 {
        self.anonymous + self.shared + self.file
    }

    fn or_larger(self, other: Self) -> Self {
        std::cmp::max_by_key(self, other, |parts| parts.total())
    }
}

/// The pages that would be read back, and the requests that would be waited for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Misses {
    pub swap: (f64, f64),
    pub file: (f64, f64),
}

impl Misses {
    fn add(&mut self, other: Self) {
        self.swap = (self.swap.0 + other.swap.0, self.swap.1 + other.swap.1);
        self.file = (self.file.0 + other.file.0, self.file.1 + other.file.1);
    }

    fn seconds(self, [swap, file]: [Timing; 2]) -> f64 {
        let on = |timing: Timing, (pages, requests): (f64, f64)| {
            pages * timing.page.as_secs_f64() + requests * timing.request.as_secs_f64()
        };
        on(swap, self.swap) + on(file, self.file)
    }

    fn is_none(self) -> bool {
        self.swap.0 + self.file.0 == 0.0
    }
}

/// Sizes that are within a 128th of each other have one key.
fn key(bytes: u64) -> u64 {
    bytes | ((1 << bytes.max(1).ilog2().saturating_sub(7)) - 1)
}

/// Some time in a service's life. Each size is the most that it was.
#[derive(Clone, Debug, Default)]
pub struct Period {
    pub span: Duration,
    pub cpu: Duration,
    /// In use whatever the misses say.
    pub floor: Parts,
    /// Nothing is known of what less than this would cost.
    pub blind_bytes: u64,
    pub least_bytes: u64,
    pub pinned_bytes: u64,
    pub base_bytes: u64,
    pub peak_base_bytes: u64,
    pub held_bytes: u64,
    pub processes: usize,
    /// All that was read for the first time.
    pub new_bytes: u64,
    /// By the memory that would just have spared them.
    pub misses: BTreeMap<u64, (Parts, Misses)>,
    /// Those of reads, by the cache that would have.
    pub cache_misses: BTreeMap<u64, Misses>,
}

impl Period {
    pub fn miss(&mut self, depth: Parts, misses: Misses) {
        if !misses.is_none() {
            let (deepest, sum) = self.misses.entry(key(depth.total())).or_default();
            *deepest = deepest.or_larger(depth);
            sum.add(misses);
        }
    }

    pub fn miss_in_cache(&mut self, bytes: u64, misses: Misses) {
        if !misses.is_none() {
            self.cache_misses.entry(key(bytes)).or_default().add(misses);
        }
    }

    fn take_peaks(&mut self, other: &Self) {
        self.floor = self.floor.or_larger(other.floor);
        self.blind_bytes = self.blind_bytes.max(other.blind_bytes);
        self.least_bytes = self.least_bytes.max(other.least_bytes);
        self.pinned_bytes = self.pinned_bytes.max(other.pinned_bytes);
        self.base_bytes = self.base_bytes.max(other.base_bytes);
        self.peak_base_bytes = self.peak_base_bytes.max(other.peak_base_bytes);
        self.held_bytes = self.held_bytes.max(other.held_bytes);
        self.processes = self.processes.max(other.processes);
    }

    fn merge(&mut self, other: &Self) {
        self.take_peaks(other);
        (self.span, self.cpu) = (self.span + other.span, self.cpu + other.cpu);
        self.new_bytes += other.new_bytes;
        other.misses.values().for_each(|&(depth, misses)| self.miss(depth, misses));
        other.cache_misses.iter().for_each(|(&bytes, &misses)| self.miss_in_cache(bytes, misses));
    }

    /// Each depth from the deepest, with the slowdown of having just less than it.
    fn slowdowns(&self, timings: [Timing; 2]) -> impl Iterator<Item = (Parts, f64)> {
        let cpu = self.cpu.max(Duration::from_millis(1)).as_secs_f64();
        self.misses.values().rev().scan(0.0, move |sum, &(depth, misses)| {
            *sum += misses.seconds(timings) / cpu;
            Some((depth, *sum))
        })
    }

    /// The least memory at which the slowdown is within `tolerance`.
    pub fn needed(&self, timings: [Timing; 2], tolerance: f64) -> Parts {
        let too_deep = self.slowdowns(timings).find(|&(_, slowdown)| slowdown > tolerance);
        too_deep.map_or(self.floor, |(depth, _)| depth.or_larger(self.floor))
    }

    /// The slowdown at even steps over the sizes for which it is known, and around `wss_bytes`.
    pub fn curve(&self, timings: [Timing; 2], wss_bytes: u64) -> Vec<CurvePoint> {
        let slowdowns: Vec<_> = self.slowdowns(timings).collect();
        let deepest = slowdowns.first().map_or(0, |(depth, _)| depth.total());
        let (least, most) = (self.blind_bytes, deepest.max(wss_bytes).max(self.pinned_bytes));
        let even =
            (0..=CURVE_STEPS).map(|step| least + most.saturating_sub(least) * step / CURVE_STEPS);
        let near = [50, 70, 80, 90, 95, 100, 110].map(|percent| wss_bytes * percent / 100);
        let mut sizes: Vec<u64> =
            even.chain(near).filter(|bytes| (least.max(1)..=most).contains(bytes)).collect();
        sizes.sort_unstable();
        sizes.dedup();
        let point = |bytes| {
            let deeper = slowdowns.iter().take_while(|(depth, _)| depth.total() > bytes).last();
            CurvePoint {
                bytes,
                slowdown: deeper.map_or(0.0, |(_, slowdown)| (slowdown * 1e6).round() / 1e6),
            }
        };
        sizes.into_iter().map(point).collect()
    }

    /// Each size of cache from the largest, with the seconds in each second that just less would cost.
    pub fn cache_curve(&self, timings: [Timing; 2]) -> Vec<(u64, f64)> {
        let curve = self.cache_misses.iter().rev().scan(0.0, |sum, (&bytes, misses)| {
            *sum += misses.seconds(timings) / self.span.as_secs_f64();
            Some((bytes, *sum))
        });
        curve.collect()
    }
}

/// How far back a service's figures look.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Last(Duration),
    /// Over the later half of a measurement, by when most reuses can be told from first reads. Peaks
    /// are those of all of it.
    LaterHalf,
    Whole,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    periods: VecDeque<Period>,
    /// The time covered so far, with what has left the window.
    pub watched: Duration,
}

impl History {
    pub fn push(&mut self, period: Period, reach: Reach) {
        self.watched += period.span;
        let keep = match reach {
            Reach::Last(length) => length,
            Reach::LaterHalf => self.watched / 2,
            Reach::Whole => Duration::MAX,
        };
        match self.periods.back_mut().filter(|last| last.span + period.span <= keep / MOST_PERIODS)
        {
            Some(last) => last.merge(&period),
            None => self.periods.push_back(period),
        }
        while self.periods.iter().skip(1).map(|period| period.span).sum::<Duration>() > keep {
            let oldest = self.periods.pop_front().filter(|_| reach == Reach::LaterHalf);
            oldest.inspect(|oldest| self.periods[0].take_peaks(oldest));
        }
    }

    pub fn sum(&self) -> Period {
        let mut sum = Period::default();
        self.periods.iter().for_each(|period| sum.merge(period));
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const TIMINGS: [Timing; 2] = [
        Timing { request: Duration::from_micros(90), page: Duration::from_micros(10) },
        Timing { request: Duration::from_micros(1000), page: Duration::ZERO },
    ];

    fn file(bytes: u64) -> Parts {
        Parts { anonymous: 50, shared: 0, file: bytes - 50 }
    }

    fn period(floor: u64) -> Period {
        Period {
            span: SECOND,
            cpu: SECOND,
            floor: file(floor),
            blind_bytes: 50,
            ..Period::default()
        }
    }

    #[test]
    fn each_kind_of_miss_has_its_own_cost_and_readahead_spares_requests() {
        let mut period = period(60);
        period.miss(file(200), Misses { swap: (2000.0, 0.0), ..Misses::default() });
        period.miss(file(150), Misses { swap: (200.0, 200.0), ..Misses::default() });
        period.miss(file(100), Misses { file: (100.0, 100.0), ..Misses::default() });
        let needed = [0.01, 0.03, 0.05, 0.2].map(|tolerance| period.needed(TIMINGS, tolerance));
        assert_eq!(needed, [200, 150, 100, 60].map(file));
        let curve = period.curve(TIMINGS, 100);
        let at = |bytes| curve.iter().find(|point| point.bytes == bytes).unwrap().slowdown;
        assert_eq!((curve[0].bytes, [50, 100, 200].map(at)), (50, [0.14, 0.04, 0.0]));
    }

    #[test]
    fn a_peak_leaves_a_window_but_stays_in_a_measurement() {
        for (reach, floor, seconds) in [
            (Reach::Last(15 * SECOND), 60, 16),
            (Reach::LaterHalf, 900, 51),
            (Reach::Whole, 900, 100),
        ] {
            let mut history = History::default();
            (0..100)
                .for_each(|second| history.push(period(if second == 3 { 900 } else { 60 }), reach));
            let sum = history.sum();
            assert_eq!(sum.floor.total(), floor);
            assert!(sum.span.as_secs().abs_diff(seconds) <= 1, "{:?} of {reach:?}", sum.span);
        }
    }
}
