//! What the services hold as a run goes on.

use std::time::{Duration, Instant};

use prmm_client::units::MIB;
use prmm_tests::Cgroup;

use super::tenants::TENANTS;

const LINES_APART: Duration = Duration::from_secs(5);
const COLUMNS: u64 = 60;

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

    /// The median of the last `seconds`, in MiB.
    pub fn final_mib(&self, seconds: f64) -> Option<f64> {
        let end = self.points.last()?.0;
        let last = self.points.iter().filter(|it| it.0 >= end - seconds).map(|it| it.1);
        Some(crate::bench::stats::Spread::of(last)?.median)
    }

    /// When it first held no more than this.
    pub fn seconds_to(&self, mib: f64) -> Option<f64> {
        Some(self.points.iter().find(|it| it.1 <= mib)?.0)
    }
}
