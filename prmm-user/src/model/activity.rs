//! How busy a participant is now, against when it last measured its allocation rate.
//!
//! A runtime measures that rate at its collections. One that goes idle has no more of them, and
//! would keep the share of its busiest moment for ever.

use std::time::Duration;

use prmm_common::whiteboard::Report;

/// A short rest does not cost a process its share, but two seconds take nearly all of it.
const HALF_LIFE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// The cores that it keeps busy. This rises at once, and fades.
    cores: f64,
    /// The last rate that it reported, and the most cores since.
    rate: Option<u64>,
    most_cores: f64,
}

impl Activity {
    pub fn ran(&mut self, cpu: Duration, span: Duration) {
        let faded = self.cores * 0.5f64.powf(span.div_duration_f64(HALF_LIFE));
        self.cores = cpu.div_duration_f64(span).max(faded);
        self.most_cores = self.most_cores.max(self.cores);
    }

    pub fn reported(&mut self, report: &Report) {
        let rate = report.allocated_bytes_per_second.get();
        if std::mem::replace(&mut self.rate, rate) != rate {
            self.most_cores = self.cores;
        }
    }

    /// `report`, with the rate that it can be allocating at now, and the free space that pays at that.
    pub fn discount(&self, report: Report) -> Report {
        let share = if self.most_cores > 0.0 { self.cores / self.most_cores } else { 1.0 };
        let part = |whole: u64| (whole as f64 * share) as u64;
        let floor = report.floor_bytes.get().unwrap_or(0);
        let want = report
            .want_bytes
            .get()
            .map(|want| floor.saturating_add(part(want.saturating_sub(floor))));
        Report {
            allocated_bytes_per_second: self.rate.map(part).into(),
            want_bytes: want.into(),
            ..report
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_fades_while_the_process_rests_and_is_back_when_it_runs() {
        let report = Report {
            allocated_bytes_per_second: 1600.into(),
            floor_bytes: 50.into(),
            want_bytes: 1650.into(),
            ..Report::default()
        };
        let mut activity = Activity::default();
        let mut after = |cpu_ms| {
            activity.ran(Duration::from_millis(cpu_ms), Duration::from_millis(500));
            activity.reported(&report);
            let now = activity.discount(report);
            let rate = now.allocated_bytes_per_second.get().unwrap();
            assert_eq!(now.want_bytes.get(), Some(50 + rate));
            rate
        };
        assert_eq!([250, 250, 0, 0, 125, 500].map(&mut after), [1600, 1600, 400, 100, 800, 1600]);
    }
}
