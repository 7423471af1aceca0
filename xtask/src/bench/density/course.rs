//! What the services hold as a run goes on.

use std::ops::Range;
use std::time::{Duration, Instant};

use prmm_client::units::MIB;
use prmm_tests::Cgroup;

use super::tenants::TENANTS;
use crate::bench::stats::Spread;

const LINES_APART: Duration = Duration::from_secs(5);
const COLUMNS: u64 = 60;
/// At a light load, pandas gets a large request every 25 s.
const SPELL_SECONDS: f64 = 25.0;

#[derive(Debug, Default)]
pub struct Course {
    /// The seconds since the start, and the MiB of the services' anonymous memory and the compressed pages.
    pub points: Vec<(f64, f64)>,
    began: Option<Instant>,
    /// The limit to draw them against, and how many lines have been drawn.
    drawn: Option<(u64, u32)>,
}

impl Course {
    /// With a limit, it is drawn: each service as its initial.
    pub fn begin(limit_mib: Option<u64>) -> Self {
        let drawn = limit_mib.map(|mib| (mib, 0));
        Self { points: Vec::new(), began: Some(Instant::now()), drawn }
    }

    pub fn look(&mut self, cgroups: &[Cgroup], compressed_bytes: u64) -> Option<()> {
        let passed = self.began?.elapsed();
        let each = cgroups.iter().map(|it| Some(it.private_bytes()? / MIB));
        let each = each.collect::<Option<Vec<_>>>()?;
        let sum = each.iter().sum::<u64>() + compressed_bytes / MIB;
        self.points.push((passed.as_secs_f64(), sum as f64));
        let (limit, lines) = self.drawn.as_mut().filter(|it| passed >= LINES_APART * it.1)?;
        *lines += 1;
        let part =
            |(tenant, mib)| format!("{tenant:?}")[..1].repeat((mib * COLUMNS / *limit) as usize);
        let bar: String = TENANTS.iter().zip(&each).map(part).collect();
        let each: String = each.iter().map(|mib| format!("{mib:4}")).collect();
        eprintln!("{:3} s |{bar:<1$}|{each} ={sum:5} MiB", passed.as_secs(), COLUMNS as usize);
        Some(())
    }

    fn median_mib(&self, seconds: Range<f64>) -> Option<f64> {
        let within = self.points.iter().filter(|it| seconds.contains(&it.0));
        Some(Spread::of(within.map(|it| it.1))?.median)
    }

    /// The median of its second half.
    pub fn final_mib(&self) -> Option<f64> {
        self.median_mib(self.points.last()?.0 / 2.0..f64::MAX)
    }

    /// When it came down to this: after it had been over it for most of a spell, it was under for most of the next.
    pub fn seconds_to(&self, mib: f64) -> Option<f64> {
        let spell = |at: f64| self.median_mib(at..at + SPELL_SECONDS);
        let points = self.points.iter().skip_while(|it| it.1 <= mib || spell(it.0) <= Some(mib));
        points.filter(|it| it.1 <= mib).map(|it| it.0).find(|&at| spell(at) <= Some(mib))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_that_start_under_a_size_and_then_grow_have_not_come_down_to_it() {
        let mib = |second| if second < 30 { 100.0 } else { 200.0 };
        let points = (0..120).map(|second| (f64::from(second), mib(second))).collect();
        let course = Course { points, ..Course::default() };
        assert_eq!([110.0, 220.0].map(|mib| course.seconds_to(mib)), [None; 2]);
    }

    #[test]
    fn neither_a_small_start_nor_a_last_spike_is_taken_for_the_size() {
        let mib = |second| match second {
            0..5 | 40..110 => 100.0,
            _ => 200.0,
        };
        let points = (0..120).map(|second| (f64::from(second), mib(second))).collect();
        let course = Course { points, ..Course::default() };
        assert_eq!([course.final_mib(), course.seconds_to(110.0)], [Some(100.0), Some(40.0)]);
    }
}
