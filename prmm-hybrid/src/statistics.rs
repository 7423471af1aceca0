//! What a run took: its time, its pauses and the heap's counts.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::heap::Counts;

/// Utilisation is kept for windows of this length.
const WINDOW: Duration = Duration::from_millis(10);

/// Pauses of one kind. Percentiles are rounded up, by under 1%.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Pauses {
    /// How many there were.
    pub count: u64,
    /// Their sum.
    pub total_us: f64,
    /// The longest, the geometric mean and the 99.9th percentile; `None` if there were none.
    pub max_us: Option<f64>,
    /// See `max_us`.
    pub geometric_mean_us: Option<f64>,
    /// See `max_us`.
    pub p999_us: Option<f64>,
    /// How many there were of each length in nanoseconds.
    #[serde(skip)]
    lengths: BTreeMap<u64, u64>,
}

impl Pauses {
    fn add(&mut self, length: Duration) {
        let (ns, us) = ((length.as_nanos() as u64).max(1), length.as_secs_f64() * 1e6);
        (self.count, self.total_us) = (self.count + 1, self.total_us + us);
        self.max_us = Some(self.max_us.unwrap_or(0.0).max(us));
        *self.lengths.entry(ns.next_multiple_of(1 << ns.ilog2().saturating_sub(7))).or_default() +=
            1;
    }

    fn finish(&mut self) {
        let lengths = || self.lengths.iter().map(|(&ns, &count)| (ns as f64 / 1e3, count));
        let logarithms: f64 = lengths().map(|(us, count)| us.ln() * count as f64).sum();
        self.geometric_mean_us = self.max_us.map(|_| (logarithms / self.count as f64).exp());
        let mut longer = 0;
        let found = lengths().rfind(|&(_, count)| {
            longer += count;
            longer > self.count / 1000
        });
        self.p999_us = found.zip(self.max_us).map(|((us, _), max)| us.min(max));
    }
}

/// The pauses of a run.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Timings {
    /// Collections of local heaps, by the clock.
    pub local: Pauses,
    /// Steps of the message area's collector, in CPU time.
    pub shared: Pauses,
    /// Reports to the client and checks of the budget, in CPU time.
    pub budget: Pauses,
    /// The share of each 10 ms that the message area's collector left to the program, by the clock.
    pub utilisation: Vec<f32>,
}

/// A run's figures.
#[derive(Clone, Debug, Serialize)]
pub struct Statistics {
    /// From the start of `main/0`, and so without compiling or the analysis.
    pub seconds: f64,
    /// The most that the process has had resident, if `/proc` says.
    pub peak_bytes: Option<u64>,
    /// The heap's.
    #[serde(flatten)]
    pub counts: Counts,
    /// `None` unless they were asked for, since timing them takes time.
    pub pauses: Option<Timings>,
    #[serde(skip)]
    began: Instant,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

fn peak_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: u64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib * 1024)
}

impl Statistics {
    pub(crate) fn new(times_pauses: bool) -> Self {
        let pauses = times_pauses.then(Timings::default);
        Self {
            seconds: 0.0,
            peak_bytes: None,
            counts: Counts::default(),
            pauses,
            began: Instant::now(),
        }
    }

    pub(crate) fn start(&mut self) {
        self.began = Instant::now();
    }

    pub(crate) fn local_pause(&mut self, pause: impl FnOnce()) {
        let Some(pauses) = &mut self.pauses else { return pause() };
        let start = Instant::now();
        pause();
        pauses.local.add(start.elapsed());
    }

    pub(crate) fn budget_pause(&mut self, pause: impl FnOnce()) {
        let Some(pauses) = &mut self.pauses else { return pause() };
        let start = cpu_time();
        pause();
        pauses.budget.add(cpu_time() - start);
    }

    pub(crate) fn shared_pause(&mut self, pause: impl FnOnce()) {
        let Some(pauses) = &mut self.pauses else { return pause() };
        let (from, start) = (self.began.elapsed(), cpu_time());
        pause();
        pauses.shared.add(cpu_time() - start);
        let [from, to] = [from, self.began.elapsed()].map(|time| time.div_duration_f64(WINDOW));
        pauses.utilisation.resize(to as usize + 1, 1.0);
        for (window, share) in pauses.utilisation.iter_mut().enumerate().skip(from as usize) {
            *share -= (to.min(window as f64 + 1.0) - from.max(window as f64)) as f32;
        }
    }

    pub(crate) fn finish(mut self, counts: Counts) -> Self {
        (self.seconds, self.counts) = (self.began.elapsed().as_secs_f64(), counts);
        self.peak_bytes = peak_bytes();
        if let Some(Timings { local, shared, budget, utilisation }) = &mut self.pauses {
            [local, shared, budget].into_iter().for_each(Pauses::finish);
            utilisation.resize((self.seconds / WINDOW.as_secs_f64()) as usize + 1, 1.0);
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pause_in_a_thousand_may_pass_the_percentile() {
        let percentile = |long: usize| {
            let mut pauses = Pauses::default();
            (0..2000).for_each(|index| {
                pauses.add(Duration::from_nanos(if index < long { 1 << 20 } else { 1 << 10 }))
            });
            pauses.finish();
            pauses.p999_us
        };
        assert_eq!([percentile(2), percentile(3)], [Some(1.024), Some(1048.576)]);
        let mut none = Pauses::default();
        none.finish();
        assert_eq!([none.max_us, none.geometric_mean_us, none.p999_us], [None; 3]);
    }
}
