//! Rates and costs, from counts of stalls.

use std::time::Duration;

use prmm_common::probe::Stalls;

/// Rates are means over about this long.
const RATE_MEMORY: Duration = Duration::from_secs(1);
/// The cost is a mean over about this many faults, however long ago they were.
const COST_MEMORY: f64 = 4096.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct StallRates {
    at: Option<Duration>,
    pub major_faults_per_second: f64,
    /// The shares of time that threads spend in major faults and in reclaim. Each can pass 1.
    pub fault_share: f64,
    pub reclaim_share: f64,
    /// The total times in reclaim, and in major faults.
    pub reclaim_ns: u64,
    pub faulting_ns: u64,
    timed_faults: f64,
    fault_ns: f64,
}

impl StallRates {
    /// Takes the stalls since the last call.
    pub fn update(&mut self, at: Duration, new: &Stalls) {
        let span = self.at.replace(at).map_or(RATE_MEMORY, |last| at.saturating_sub(last));
        let span = span.max(Duration::from_micros(1));
        let weight = 1.0 - (-span.div_duration_f64(RATE_MEMORY)).exp();
        let follow =
            |rate: &mut f64, amount: f64| *rate += weight * (amount / span.as_secs_f64() - *rate);
        follow(&mut self.major_faults_per_second, new.major_faults as f64);
        follow(&mut self.fault_share, new.fault_ns as f64 / 1e9);
        follow(&mut self.reclaim_share, new.reclaim_ns as f64 / 1e9);
        self.reclaim_ns += new.reclaim_ns;
        self.faulting_ns += new.fault_ns;
        let kept = (COST_MEMORY / (self.timed_faults + new.timed_faults as f64)).min(1.0);
        self.timed_faults = self.timed_faults * kept + new.timed_faults as f64;
        self.fault_ns = self.fault_ns * kept + new.fault_ns as f64;
    }

    /// The mean cost of a major fault, if at least `least` have been timed.
    pub fn fault_cost(&self, least: u32) -> Option<Duration> {
        (self.timed_faults >= least.max(1).into())
            .then(|| Duration::from_nanos((self.fault_ns / self.timed_faults) as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_settle_and_fade_and_the_cost_stays() {
        let mut rates = StallRates::default();
        assert_eq!(rates.fault_cost(1), None);
        let busy = Stalls {
            major_faults: 250,
            timed_faults: 200,
            fault_ns: 8_000_000,
            ..Stalls::default()
        };
        (0..40).for_each(|tick| rates.update(Duration::from_millis(250 * tick), &busy));
        assert_eq!(
            (rates.major_faults_per_second.round(), (rates.fault_share * 1e3).round()),
            (1000.0, 32.0)
        );
        rates.update(Duration::from_secs(30), &Stalls::default());
        assert_eq!(rates.major_faults_per_second.round(), 0.0);
        assert_eq!(rates.fault_cost(16).map(|cost| (cost.as_secs_f64() * 1e6).round()), Some(40.0));
    }
}
