//! The size that a Go heap is worth, as `GOMEMLIMIT` counts it.

use std::time::Duration;

use prmm_adapters::GoReading;
use prmm_client::units::MIB;

use super::{Effort, HeapNeed, in_whole_mib};

/// The runtime keeps 3% of its limit in hand, and starts a cycle early enough to end it under that.
const HEADROOM: f64 = 1.05;
/// What it keeps mapped beyond its goal: `retainExtraPercent`.
const RETAINED: f64 = 1.1;
/// With less room than a quarter of the live data, or than this, a little more load is many more cycles.
const LEAST_ROOM: u64 = 8 * MIB;

#[derive(Debug, Default)]
pub struct Past {
    first: Option<GoReading>,
    /// The last cycle that was seen to have ended, how many were, and their CPU time.
    cycle: u64,
    cycles: u32,
    marking: Duration,
    most_live_bytes: u64,
    most_room_bytes: u64,
    most_overhead_bytes: u64,
}

impl Past {
    pub fn take(&mut self, now: GoReading, effort: Effort) -> HeapNeed {
        let first = *self.first.get_or_insert(now);
        if !now.is_marking && std::mem::replace(&mut self.cycle, now.cycle) != now.cycle {
            self.cycles += 1;
            self.marking = self.marking.saturating_add(now.mark_time + now.idle_mark_time);
        }
        let allocated_bytes = now.allocated_bytes.saturating_sub(first.allocated_bytes) as f64;
        let effort = Effort { allocated_bytes, ..effort };
        // A peak of live data between two readings has left the heap as large as its goal was.
        let heap_bytes = now.total_bytes
            - now.overhead_bytes
            - now.gap_bytes.min(now.total_bytes - now.overhead_bytes);
        let growth = (now.percent > 0).then(|| RETAINED * (1.0 + f64::from(now.percent) / 100.0));
        let implied_bytes = growth.map_or(0, |growth| (heap_bytes as f64 / growth) as u64);
        self.most_live_bytes = self.most_live_bytes.max(now.live_bytes).max(implied_bytes);
        self.most_overhead_bytes = self.most_overhead_bytes.max(now.overhead_bytes);
        let goal_bytes =
            now.own_goal_bytes().min(now.limit_bytes.saturating_sub(now.overhead_bytes));
        self.most_room_bytes = self.most_room_bytes.max(goal_bytes.saturating_sub(now.live_bytes));

        let has_collected = now.cycle != first.cycle;
        let live_bytes = self.most_live_bytes.max(if has_collected { 0 } else { now.object_bytes });
        let each_seconds = self.marking.as_secs_f64() / f64::from(self.cycles.max(1));
        let room_bytes =
            effort.room_bytes(each_seconds).max(live_bytes / 4).min(self.most_room_bytes);
        let goal_bytes = live_bytes.saturating_add(room_bytes.max(LEAST_ROOM)) as f64 * HEADROOM;
        let cycles = allocated_bytes / self.most_room_bytes.max(1) as f64;
        HeapNeed {
            live_bytes: Some(in_whole_mib(live_bytes)),
            allocated_bytes_per_second: effort.bytes_per_second(),
            collection_share: effort.share(cycles * each_seconds),
            has_collected,
            has_collected_all: has_collected,
            need_bytes: Some(in_whole_mib(
                (goal_bytes as u64).saturating_add(self.most_overhead_bytes),
            )),
            ..HeapNeed::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After 10 s on one core with 100 MiB live, at 50 ms a cycle.
    fn need_mib(percent: i32, limit_mib: u64, mib_a_second: u64) -> u64 {
        let mut past = Past::default();
        let take = |second: u64| {
            let reading = GoReading {
                percent,
                limit_bytes: limit_mib * MIB,
                live_bytes: 100 * MIB,
                cycle: 1 + second,
                mark_time: Duration::from_millis(50),
                total_bytes: if percent < 0 { limit_mib * MIB } else { 210 * MIB },
                overhead_bytes: 10 * MIB,
                allocated_bytes: second * mib_a_second * MIB,
                ..GoReading::default()
            };
            let seconds = second as f64;
            past.take(reading, Effort { seconds, cpu_seconds: seconds, allocated_bytes: 0.0 })
        };
        (0..=10).map(take).collect::<Vec<_>>()[10].need_bytes.unwrap() / MIB
    }

    #[test]
    fn room_follows_allocation_and_not_the_limit_up_to_what_it_has_today() {
        assert_eq!([400, 4000].map(|limit| need_mib(-1, limit, 20)), [157; 2]);
        assert_eq!([1, 20, 900].map(|rate| need_mib(100, 4000, rate)), [142, 157, 220]);
    }
}
