//! What a run must meet, and the search for the least size that does.

use super::load::Served;
use super::tenants::TENANTS;
use super::trial::Outcome;

/// The 99th percentile and the CPU time may be this many times those of a run with plenty.
const TERMS: [f64; 2] = [1.25, 1.15];

/// The worst of each service's figures in the runs with plenty. With less, a run with plenty would fail by chance.
pub struct Baseline([Served; TENANTS.len()]);

impl Baseline {
    pub fn of(runs: &[Outcome]) -> Option<Self> {
        let mut worst = [Served::default(); TENANTS.len()];
        for run in runs {
            for (worst, served) in worst.iter_mut().zip(run.served) {
                worst.percentile_ms = worst.percentile_ms.max(served?.percentile_ms);
                worst.cpu_seconds = worst.cpu_seconds.max(served?.cpu_seconds);
            }
        }
        Some(Self(worst))
    }

    pub fn allowed_ms(&self) -> [Option<f64>; TENANTS.len()] {
        self.0.map(|plenty| Some(plenty.percentile_ms * TERMS[0]))
    }

    /// One service's two figures, against those with plenty.
    pub fn ratios_of(&self, at: usize, run: &Outcome) -> Option<[f64; 2]> {
        let (own, plenty) = (run.served[at]?, self.0[at]);
        Some([own.percentile_ms / plenty.percentile_ms, own.cpu_seconds / plenty.cpu_seconds])
    }

    /// The worst service's 99th percentile, and the CPU time of all.
    pub fn ratios(&self, run: &Outcome) -> Option<[f64; 2]> {
        let mut percentiles = (0..TENANTS.len()).map(|at| Some(self.ratios_of(at, run)?[0]));
        let plenty: f64 = self.0.iter().map(|it| it.cpu_seconds).sum();
        let worst = percentiles.try_fold(0.0, |worst, ratio| Some(ratio?.max(worst)))?;
        Some([worst, run.cpu_seconds() / plenty])
    }
}

pub fn are_met(ratios: Option<[f64; 2]>) -> bool {
    ratios.is_some_and(|ratios| ratios[0] <= TERMS[0] && ratios[1] <= TERMS[1])
}

/// Halves the ratio between a size that is too small and one that is enough.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    bounds: (u64, u64),
    /// The least that has been seen to be enough.
    pub least: Option<u64>,
}

impl Search {
    pub fn between(low: u64, high: u64) -> Self {
        Self { bounds: (low, high), least: None }
    }

    pub fn next(&self) -> u64 {
        (self.bounds.0 * self.bounds.1).isqrt()
    }

    pub fn learn(&mut self, is_enough: bool) {
        let size = self.next();
        if is_enough {
            (self.bounds.1, self.least) = (size, Some(size));
        } else {
            self.bounds.0 = size;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_gives_only_a_size_that_it_has_seen_to_be_enough() {
        let least = |need| {
            let mut search = Search::between(400, 2000);
            (0..5).for_each(|_| search.learn(search.next() >= need));
            search.least
        };
        assert_eq!([900, 1990].map(least), [Some(939), None]);
    }

    #[test]
    fn one_slow_service_fails_a_run_and_so_does_the_agents_cpu_time() {
        let served = Some(Served { percentile_ms: 10.0, cpu_seconds: 10.0 });
        let run = || Outcome { served: [served; _], ..Outcome::default() };
        let baseline = Baseline::of(&[run()]).unwrap();
        let with = |first, other_cpu_seconds| {
            let mut run = Outcome { other_cpu_seconds, ..run() };
            run.served[0] = first;
            are_met(baseline.ratios(&run))
        };
        let slow = Some(Served { percentile_ms: 13.0, cpu_seconds: 10.0 });
        let verdicts = [with(served, 8.0), with(served, 10.0), with(slow, 0.0), with(None, 0.0)];
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
