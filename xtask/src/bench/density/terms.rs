//! What a run must meet.

use super::load::Served;
use super::tenants::TENANTS;
use super::trial::Outcome;

/// The 99th percentile and the CPU time, against those with plenty.
pub type Ratios = [f64; 2];

/// Neither allows a kill or a failed request, after which there are no ratios.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Terms {
    /// Past what chance usually does: between runs with plenty, a 99th percentile often varies by half.
    Loose,
    Strict,
}

impl Terms {
    pub const BOTH: [Self; 2] = [Self::Loose, Self::Strict];

    fn most(self) -> Ratios {
        [[2.0, f64::MAX], [1.25, 1.15]][self as usize]
    }

    pub fn are_met(self, ratios: Option<Ratios>) -> bool {
        ratios.is_some_and(|it| it[0] <= self.most()[0] && it[1] <= self.most()[1])
    }
}

/// The runs with plenty so far.
#[derive(Default)]
pub struct Baseline(Vec<[Served; TENANTS.len()]>);

impl Baseline {
    /// `None` if a service failed.
    pub fn add(&mut self, run: &Outcome) -> Option<()> {
        let served: Option<Vec<Served>> = run.served.into_iter().collect();
        self.0.push(served?.try_into().ok()?);
        Some(())
    }

    /// A service's worst percentile, since with less a run with plenty would fail by chance. A shared machine's speed
    /// drifts, so its CPU time is the mean of the last two.
    fn of(&self, at: usize) -> Served {
        let latest = &self.0[self.0.len().saturating_sub(2)..];
        Served {
            percentile_ms: self.0.iter().map(|it| it[at].percentile_ms).fold(0.0, f64::max),
            cpu_seconds: latest.iter().map(|it| it[at].cpu_seconds).sum::<f64>()
                / latest.len() as f64,
        }
    }

    pub fn allowed_ms(&self) -> [Option<f64>; TENANTS.len()] {
        std::array::from_fn(|at| Some(self.of(at).percentile_ms * Terms::Loose.most()[0]))
    }

    /// One service's two figures, against those with plenty.
    pub fn ratios_of(&self, at: usize, run: &Outcome) -> Option<Ratios> {
        let (own, plenty) = (run.served[at]?, self.of(at));
        Some([own.percentile_ms / plenty.percentile_ms, own.cpu_seconds / plenty.cpu_seconds])
    }

    /// The worst service's 99th percentile, and the CPU time of all.
    pub fn ratios(&self, run: &Outcome) -> Option<Ratios> {
        let mut percentiles = (0..TENANTS.len()).map(|at| Some(self.ratios_of(at, run)?[0]));
        let plenty: f64 = (0..TENANTS.len()).map(|at| self.of(at).cpu_seconds).sum();
        let worst = percentiles.try_fold(0.0, |worst, ratio| Some(ratio?.max(worst)))?;
        Some([worst, run.cpu_seconds() / plenty])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_held_against_the_worst_and_cpu_time_against_the_latest() {
        let run = |figure| {
            let served = Some(Served { percentile_ms: figure, cpu_seconds: figure });
            Outcome { served: [served; _], ..Outcome::default() }
        };
        let mut baseline = Baseline::default();
        for figure in [40.0, 8.0, 12.0] {
            baseline.add(&run(figure)).unwrap();
        }
        assert_eq!(baseline.ratios(&run(20.0)), Some([0.5, 2.0]));
    }

    #[test]
    fn one_slow_service_fails_a_run_and_so_does_the_agents_cpu_time() {
        let served = Some(Served { percentile_ms: 10.0, cpu_seconds: 10.0 });
        let run = || Outcome { served: [served; _], ..Outcome::default() };
        let mut baseline = Baseline::default();
        baseline.add(&run()).unwrap();
        let with = |first, other_cpu_seconds| {
            let mut run = Outcome { other_cpu_seconds, ..run() };
            run.served[0] = first;
            Terms::Strict.are_met(baseline.ratios(&run))
        };
        let slow = Some(Served { percentile_ms: 13.0, cpu_seconds: 10.0 });
        let verdicts = [with(served, 8.0), with(served, 10.0), with(slow, 0.0), with(None, 0.0)];
        assert_eq!(verdicts, [true, false, false, false]);
    }
}
