//! Whether `memory.high` is costing a cgroup time.
//!
//! Passing it is normal: a cgroup that streams a file does so all day, and drops old cache at once.

use std::time::Duration;

use super::Limit;

/// Readings closer than this are too short to give a share of the time.
const SHORTEST_SPAN: Duration = Duration::from_millis(100);
/// The kernel makes a process sleep for at most this long each time: `MEMCG_MAX_HIGH_DELAY_JIFFIES`.
const LONGEST_PENALTY: Duration = Duration::from_secs(2);
/// Stalls count once they take this share of the time: the default tolerance.
const LOSING_TIME: f64 = 0.05;
/// Throttling lasts for this long after it was last seen.
const LASTS: Duration = Duration::from_secs(1);

/// One limit's throttling, from reading to reading.
#[derive(Clone, Copy, Debug, Default)]
pub struct Throttling {
    last: Option<(Duration, u64, Option<Duration>)>,
    /// Until when the cgroup may be paying for having passed the limit.
    penalty_until: Duration,
    until: Duration,
}

impl Throttling {
    /// Takes a reading at time `at`, and gives how often the limit was passed at a cost since the last.
    pub fn update(&mut self, at: Duration, limit: &Limit) -> u64 {
        let reading = (at, limit.throttles, limit.stalled);
        let (then, throttles, stalled) = *self.last.get_or_insert(reading);
        let span = at.saturating_sub(then);
        if span < SHORTEST_SPAN {
            return 0;
        }
        self.last = Some(reading);
        let count = limit.throttles.saturating_sub(throttles);
        if count > 0 {
            self.penalty_until = at + LONGEST_PENALTY;
        }
        // Where stalls are not measured, the kernel's own rule says: it delays only what stays over.
        let is_stalling =
            limit.stalled.zip(stalled).map_or(limit.headroom_bytes() < 0, |(now, before)| {
                now.saturating_sub(before).div_duration_f64(span) >= LOSING_TIME
            });
        if at < self.penalty_until && is_stalling && limit.is_short() {
            self.until = at + LASTS;
            return count;
        }
        0
    }

    /// Whether it is throttled at time `at`.
    pub fn is_on(&self, at: Duration) -> bool {
        at < self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_the_count_and_stalls_and_a_want_of_memory() {
        // In one second under a limit of 100: (times passed, stall in ms, used, unused).
        for (throttles, stall_ms, used_bytes, unused_bytes, expected) in [
            (9, Some(400), 120, 0, true),
            (9, Some(10), 100, 0, false),
            (0, Some(400), 100, 0, false),
            (9000, Some(400), 100, 80, false),
            (9, None, 120, 0, true),
            (9, None, 100, 0, false),
        ] {
            let stalled = stall_ms.map(Duration::from_millis);
            let before = Limit {
                limit_bytes: 100,
                stalled: stalled.map(|_| Duration::ZERO),
                ..Limit::default()
            };
            let after = Limit { throttles, stalled, used_bytes, unused_bytes, ..before.clone() };
            let (mut throttling, second) = (Throttling::default(), Duration::from_secs(1));
            throttling.update(Duration::ZERO, &before);
            let count = throttling.update(second, &after);
            assert_eq!((throttling.is_on(second), count > 0), (expected, expected), "{after:?}");
            assert!(!throttling.is_on(2 * second));
        }
    }
}
