//! What a run must meet.

use super::load::Served;
use super::tenants::TENANTS;
use super::trial::Outcome;

/// The 99th percentile and the CPU time may be this many times those of a run with plenty.
const MOST: Ratios = [1.25, 1.15];
/// Between runs with plenty, a 99th percentile has varied by up to this many times.
const CHANCE: f64 = 1.7;

/// The 99th percentile and the CPU time, against those with plenty.
pub type Ratios = [f64; 2];

/// Neither allows a kill or a failed request, after which there are no ratios.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    Latency,
    LatencyAndCpu,
}

impl Terms {
    pub const BOTH: [Self; 2] = [Self::Latency, Self::LatencyAndCpu];

    pub fn are_met(self, ratios: Option<Ratios>) -> bool {
        ratios.is_some_and(|it| it[0] <= MOST[0] && (self == Self::Latency || it[1] <= MOST[1]))
    }
}

pub fn may_be_slow_by_chance(ratios: Option<Ratios>) -> bool {
    ratios.is_some_and(|it| MOST[0] < it[0] && it[0] <= CHANCE)
}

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
        self.0.map(|plenty| Some(plenty.percentile_ms * MOST[0]))
    }

    /// One service's two figures, against those with plenty.
    pub fn ratios_of(&self, at: usize, run: &Outcome) -> Option<Ratios> {
        let (own, plenty) = (run.served[at]?, self.0[at]);
        Some([own.percentile_ms / plenty.percentile_ms, own.cpu_seconds / plenty.cpu_seconds])
    }

    /// The worst service's 99th percentile, and the CPU time of all.
    pub fn ratios(&self, run: &Outcome) -> Option<Ratios> {
        let mut percentiles = (0..TENANTS.len()).map(|at| Some(self.ratios_of(at, run)?[0]));
        let plenty: f64 = self.0.iter().map(|it| it.cpu_seconds).sum();
        let worst = percentiles.try_fold(0.0, |worst, ratio| Some(ratio?.max(worst)))?;
        Some([worst, run.cpu_seconds() / plenty])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_service_fails_a_run_and_so_does_the_agents_cpu_time() {
        let served = Some(Served { percentile_ms: 10.0, cpu_seconds: 10.0 });
        let run = || Outcome { served: [served; _], ..Outcome::default() };
        let baseline = Baseline::of(&[run()]).unwrap();
        let with = |first, other_cpu_seconds| {
            let mut run = Outcome { other_cpu_seconds, ..run() };
            run.served[0] = first;
            Terms::LatencyAndCpu.are_met(baseline.ratios(&run))
        };
        let slow = Some(Served { percentile_ms: 13.0, cpu_seconds: 10.0 });
        let verdicts = [with(served, 8.0), with(served, 10.0), with(slow, 0.0), with(None, 0.0)];
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
