//! The size that a HotSpot heap is worth, and that of its young generation.

use std::collections::VecDeque;
use std::time::Duration;

use prmm_client::units::MIB;

use super::{Effort, HeapNeed, in_whole_mib};
use crate::inspector::java::Reading;

/// The share of all time that pauses may take. Under a hundredth, they miss the 99th percentile.
const PAUSING: f64 = 0.005;
/// What is promoted within this many seconds is taken to have been alive together.
const BURST_SECONDS: f64 = 10.0;
/// How fast one core takes live data through a collection of the old generation.
const MARKED_BYTES_PER_SECOND: f64 = 500.0 * MIB as f64;
/// The least eden, which is eight of G1's smallest regions, and the least room in the old generation.
const LEAST_EDEN: u64 = 8 * MIB;
const LEAST_ROOM: u64 = 2 * LEAST_EDEN;
/// G1 fills only this much of its heap: `G1ReservePercent` and `G1HeapWastePercent` are left.
const G1_FILLS: f64 = 0.85;

/// What outlived young collections, from the start of one collection of the old generation to the next.
#[derive(Clone, Copy, Debug)]
struct Cycle {
    least_bytes: u64,
    most_bytes: u64,
    /// Its greatest rise within [`BURST_SECONDS`].
    burst_bytes: u64,
}

impl Cycle {
    /// The most that was alive in it, if `base_bytes` were all along.
    fn live_bytes(self, base_bytes: u64) -> u64 {
        self.most_bytes.min(base_bytes + self.burst_bytes)
    }
}

/// Live data shows only when the old generation has been collected. Until then, all of that counts.
#[derive(Debug, Default)]
struct Live {
    /// The one that was under way when the watch began, the last, and the present one.
    first: Option<Cycle>,
    last: Option<Cycle>,
    now: Option<Cycle>,
    least_bytes: Option<u64>,
    /// The most of any whole cycle, and all that the ends of cycles have freed.
    most_bytes: u64,
    freed_bytes: u64,
    recent: VecDeque<(f64, u64)>,
}

impl Live {
    /// What the start of the present cycle has freed.
    fn last_freed_bytes(&self) -> u64 {
        self.last
            .zip(self.now)
            .map_or(0, |(last, now)| last.most_bytes.saturating_sub(now.least_bytes))
    }

    /// Gives the most that has been alive.
    fn take(&mut self, second: f64, bytes: u64, is_new_cycle: bool) -> u64 {
        if is_new_cycle {
            self.freed_bytes = self.freed_bytes.saturating_add(self.last_freed_bytes());
            let whole = self.now.filter(|_| self.first.is_some());
            self.most_bytes =
                self.most_bytes.max(whole.map_or(0, |it| it.live_bytes(it.least_bytes)));
            (self.first, self.last) = (self.first.or(self.now), self.now.take());
        }
        self.recent.retain(|&(at, earlier)| second - at <= BURST_SECONDS && earlier < bytes);
        self.recent.push_back((second, bytes));
        let now =
            self.now.get_or_insert(Cycle { least_bytes: bytes, most_bytes: 0, burst_bytes: 0 });
        (now.least_bytes, now.most_bytes) = (now.least_bytes.min(bytes), now.most_bytes.max(bytes));
        now.burst_bytes = now.burst_bytes.max(bytes - self.recent[0].1);
        let (now, least_bytes) = (*now, self.least_bytes.map_or(bytes, |least| least.min(bytes)));
        self.least_bytes = Some(least_bytes);
        let Some(first) = self.first else { return now.most_bytes };
        // What has come since, beyond what the last collection freed, may all be alive.
        let grown_bytes = now.most_bytes.saturating_sub(self.last_freed_bytes());
        [
            self.most_bytes,
            first.live_bytes(least_bytes),
            now.live_bytes(now.least_bytes),
            grown_bytes,
        ]
        .into_iter()
        .fold(0, u64::max)
    }
}

#[derive(Debug, Default)]
pub struct Past {
    /// The first reading, and the last.
    readings: Option<[Reading; 2]>,
    /// The collections that a full eden caused, their pauses, and those edens.
    collections: u64,
    paused: Duration,
    collected_bytes: f64,
    /// The others. What was allocated before each of those is not known.
    asked_for: u64,
    most_eden_bytes: u64,
    most_committed_bytes: u64,
    live: Live,
}

impl Past {
    pub fn take(&mut self, now: Reading, effort: Effort) -> HeapNeed {
        let [first, last] = self.readings.unwrap_or([now; 2]);
        self.readings = Some([first, now]);
        self.most_committed_bytes = self.most_committed_bytes.max(now.committed_bytes);
        let Some(collector) = now.collector else {
            let need_bytes = Some(in_whole_mib(self.most_committed_bytes));
            return HeapNeed { need_bytes, ..HeapNeed::default() };
        };
        self.count(&last, &now);
        let used_bytes = now.eden_used_bytes as f64 - first.eden_used_bytes as f64;
        let effort =
            Effort { allocated_bytes: (self.collected_bytes + used_bytes).max(0.0), ..effort };
        let counts = |it: &Reading| (it.young_collections, it.old_collections);
        let has_collected = counts(&now) != counts(&first);
        let live_bytes = self.live.take(
            effort.seconds,
            now.kept_bytes,
            now.old_collections != last.old_collections,
        ) + if has_collected { 0 } else { now.eden_used_bytes };

        // Survivors have two tenths of the young generation.
        let young_bytes = in_whole_mib(self.eden_bytes(&now, effort) / 4 * 5);
        let room_bytes = self.old_room_bytes(live_bytes, effort);
        let bytes = live_bytes + room_bytes + young_bytes;
        let bytes = if collector == "g1" { (bytes as f64 / G1_FILLS) as u64 } else { bytes };
        let all_time = now.young_time.saturating_sub(first.young_time).as_secs_f64();
        HeapNeed {
            collector: Some(collector.into()),
            live_bytes: Some(in_whole_mib(live_bytes)),
            allocated_bytes_per_second: effort
                .bytes_per_second()
                .filter(|_| self.asked_for <= self.collections),
            collection_share: effort.share(all_time * f64::from(now.threads)),
            has_collected,
            has_collected_all: now.old_collections != first.old_collections,
            need_bytes: Some(in_whole_mib(bytes.min(now.max_bytes))),
            young_bytes: (bytes < now.max_bytes).then_some(young_bytes),
            marking_percent: (collector == "g1" && bytes < now.max_bytes)
                .then(|| 100 * (live_bytes + room_bytes / 2) / bytes),
            ..HeapNeed::default()
        }
    }

    /// More heap would not spare a collection that the program, or a timer, has asked for.
    fn count(&mut self, last: &Reading, now: &Reading) {
        self.most_eden_bytes = self.most_eden_bytes.max(now.eden_bytes);
        let all = now.young_collections.saturating_sub(last.young_collections);
        let old = now.old_collections.saturating_sub(last.old_collections);
        let count = if now.was_full { all } else { all.saturating_sub(old.max(1)) };
        self.asked_for = self.asked_for.saturating_add(if now.was_full { 0 } else { old });
        let paused = now.young_time.saturating_sub(last.young_time);
        self.collections = self.collections.saturating_add(count);
        self.paused = self.paused.saturating_add(paused.mul_f64(count as f64 / all.max(1) as f64));
        self.collected_bytes += count as f64 * last.eden_bytes as f64;
    }

    fn eden_bytes(&self, now: &Reading, effort: Effort) -> u64 {
        let (paused, count) = match self.collections {
            0 => (now.young_time, now.young_collections),
            count => (self.paused, count),
        };
        let pause = paused.as_secs_f64() / count.max(1) as f64;
        let for_pauses = (effort.allocated_bytes * pause / (PAUSING * effort.seconds)) as u64;
        let bytes = effort.room_bytes(pause * f64::from(now.threads)).max(for_pauses);
        bytes.max(LEAST_EDEN).min(self.most_eden_bytes)
    }

    /// What dies in the old generation fills this room, and each collection of it marks the live data.
    fn old_room_bytes(&self, live_bytes: u64, effort: Effort) -> u64 {
        let freed_bytes = self.live.freed_bytes.saturating_add(self.live.last_freed_bytes());
        let effort = Effort { allocated_bytes: freed_bytes as f64, ..effort };
        let bytes = effort.room_bytes(live_bytes as f64 / MARKED_BYTES_PER_SECOND);
        bytes.min(self.live.last_freed_bytes()).max(live_bytes / 4).max(LEAST_ROOM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most that is found alive, in MiB, given each second's kept MiB. A fall is a new cycle.
    fn live(kept: impl IntoIterator<Item = u64>) -> u64 {
        let (mut live, mut last, mut found) = (Live::default(), 0, 0);
        for (second, mib) in kept.into_iter().enumerate() {
            found = live.take(second as f64, mib * MIB, mib < std::mem::replace(&mut last, mib));
        }
        found / MIB
    }

    #[test]
    fn garbage_that_piles_up_slowly_is_not_live_but_a_burst_and_growth_are() {
        let cycles = |top| (200..top).chain(100..top).chain(100..150);
        assert_eq!([300, 3000].map(|top| live(cycles(top))), [110; 2]);
        assert_eq!(live(200..=300), 300);
        assert_eq!(live([150, 100, 100, 500, 500, 100, 100]), 500);
        assert_eq!(live((100..=150).chain(100..=400)), 350);
    }

    /// After a minute on one core with 200 MiB live, at 5 ms a collection.
    fn need(eden_mib: u64, mib_a_second: u64, calls_gc: bool) -> HeapNeed {
        let mut past = Past::default();
        let take = |second: u64| {
            let allocated = second * mib_a_second;
            let young_collections = if calls_gc { second } else { allocated / eden_mib };
            let reading = Reading {
                collector: Some("parallel"),
                threads: 1,
                young_collections,
                young_time: Duration::from_millis(5 * young_collections),
                old_collections: if calls_gc { second } else { 0 },
                was_full: !calls_gc,
                eden_bytes: eden_mib * MIB,
                eden_used_bytes: if calls_gc { 0 } else { allocated % eden_mib * MIB },
                kept_bytes: 200 * MIB,
                committed_bytes: 4 * eden_mib * MIB,
                max_bytes: 4 * eden_mib * MIB,
            };
            let seconds = second as f64;
            past.take(reading, Effort { seconds, cpu_seconds: seconds, allocated_bytes: 0.0 })
        };
        (0..=60).map(take).collect::<Vec<_>>().swap_remove(60)
    }

    #[test]
    fn the_heap_follows_allocation_and_neither_its_size_today_nor_calls_of_gc() {
        let mib =
            |need: HeapNeed| [need.need_bytes, need.young_bytes].map(|bytes| bytes.unwrap() / MIB);
        assert_eq!([200, 2000].map(|eden| mib(need(eden, 80, false))), [[350, 100]; 2]);
        assert_eq!(mib(need(2000, 80, true)), [260, 10]);
        assert_eq!(need(2000, 80, true).allocated_bytes_per_second, None);
    }

    #[test]
    fn eden_counts_as_live_until_it_has_been_seen_collected() {
        let heap = need(2000, 10, false);
        assert_eq!((heap.live_bytes, heap.has_collected), (Some(800 * MIB), false));
    }
}
