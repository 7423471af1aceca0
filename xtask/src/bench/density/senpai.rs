//! Reclaim that follows pressure, by the defaults of Meta's Senpai.
//!
//! cgroup v1 has no pressure of its own, so this goes by the machine's, on which nothing else runs.

use std::time::{Duration, Instant};

use prmm_tests::Cgroup;

/// In each interval it takes up to a share of each service's memory, and the less the nearer stalls come to a time.
const INTERVAL: Duration = Duration::from_secs(6);
const MOST_SHARE: f64 = 0.01;
const STALL_MICROSECONDS: f64 = 10_000.0;

pub struct Senpai {
    at: Instant,
    stalled: u64,
    /// The time that reclaiming has taken.
    pub spent: Duration,
}

fn stalled_microseconds() -> u64 {
    let pressure = <procfs::MemoryPressure as procfs::Current>::current();
    pressure.map_or(0, |pressure| pressure.some.total)
}

impl Senpai {
    pub fn new() -> Self {
        Self { at: Instant::now(), stalled: stalled_microseconds(), spent: Duration::ZERO }
    }

    pub fn look(&mut self, cgroups: &[Cgroup]) {
        if self.at.elapsed() < INTERVAL {
            return;
        }
        self.at = Instant::now();
        let pressure = (stalled_microseconds() - self.stalled) as f64 / STALL_MICROSECONDS;
        for cgroup in cgroups.iter().filter(|_| pressure < 1.0) {
            let used = cgroup.used_bytes().unwrap_or(0);
            let bytes = (used as f64 * MOST_SHARE * (1.0 - pressure)) as u64;
            // Either fails if it cannot find that much.
            let _ = match cgroup.is_v2() {
                true => cgroup.write("memory.reclaim", bytes),
                false => {
                    cgroup.set_limit(used - bytes).and(cgroup.write("memory.limit_in_bytes", -1))
                }
            };
        }
        (self.stalled, self.spent) = (stalled_microseconds(), self.spent + self.at.elapsed());
    }
}
