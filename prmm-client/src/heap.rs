//! What is known about the runtime's heap, from the collections that it reports.

use std::collections::VecDeque;
use std::time::Duration;

use crate::units::MIB;

/// A collection that has just ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Collection {
    /// The heap's size now: all that the runtime holds for objects, free or not.
    pub heap_bytes: u64,
    /// The bytes in use before the collection.
    pub before_bytes: u64,
    /// The bytes in use after it.
    pub live_bytes: u64,
    /// How long it took.
    pub duration: Duration,
    /// For a nursery collection, the nursery's size; `None` for a whole-heap one.
    pub nursery_bytes: Option<u64>,
    /// The part of the heap that is collected by copying, without its copy reserve.
    pub copying_bytes: u64,
    /// The survivors that were copied.
    pub copied_bytes: u64,
    /// What the process holds outside the heap, if the runtime knows. Otherwise it is estimated.
    pub outside_bytes: Option<u64>,
}

/// How fast the estimate of memory outside the heap is let fall. A heap that has grown but is
/// untouched looks like a fall, so it is slow.
const OUTSIDE_HALF_LIFE: Duration = Duration::from_secs(30);
/// However cheap its collections, a heap may have this much free.
const LEAST_PAYING_BYTES: u64 = 16 * MIB;
/// How fast memory can be touched for the first time. Virtual machines measure 1 to 2 GiB a second.
pub const FRESH_BYTES_PER_SECOND: f64 = (1024 * MIB) as f64;
/// Collections come in bursts that say little of the rest, so they are judged over about this time.
const SPELL: Duration = Duration::from_secs(2);
/// The live data that a forced collection gets through: about what G1, V8 and libgc do on two cores.
const FORCED_BYTES_PER_SECOND: f64 = (400 * MIB) as f64;

/// The free space that pays however cheap collections are.
pub fn least_paying_bytes(live_bytes: u64) -> u64 {
    LEAST_PAYING_BYTES.max(live_bytes / 2)
}

#[derive(Clone, Debug, Default)]
pub struct Heap {
    pub bytes: u64,
    /// In use after the last collection of any kind.
    pub live_bytes: Option<u64>,
    /// In use after the last whole-heap collection.
    pub surely_live_bytes: Option<u64>,
    /// The most that one has ever left.
    pub most_live_bytes: u64,
    /// What has been added since by nursery collections that found most of the nursery alive.
    pub built_bytes: u64,
    pub outside_bytes: u64,
    /// The free space that paid at the last collection.
    paying_bytes: u64,
    /// The share of its last rate of allocation that the program can still have.
    activity: f64,
    /// Whether collection has ever taken more than its share of the time.
    pub is_costly: bool,
    /// By how much it has lately, in seconds.
    excess_seconds: f64,
    /// The least that has been outside the heap since the last whole-heap collection. The rest may be
    /// buffers that only a collection frees.
    pub surely_outside_bytes: Option<u64>,
    /// Whether the runtime itself says what is outside the heap.
    knows_outside: bool,
    pub whole_collections: u64,
    pub collecting: Duration,
    /// The length of the last forced collection.
    pub forced: Option<Duration>,
    /// The seconds that the last whole-heap collection took for each byte that it left.
    whole_pace: f64,
    /// How many collections the means are over.
    recent: f64,
    mean_allocated: f64,
    /// What nursery collections add to the old generation. It falls below 0 as survivors die.
    mean_promoted: f64,
    /// The bytes and the seconds of the nursery collections that were mostly copying.
    copied: (f64, f64),
    mean_running: f64,
    mean_pause: f64,
    collected_at: Duration,
    outside_at: Duration,
    /// Sizes that the heap has shrunk from, while RSS may not yet have followed.
    shrunk_from: VecDeque<(Duration, u64)>,
}

impl Heap {
    /// For a process of `size_bytes` that has no heap yet.
    pub fn new(now: Duration, size_bytes: u64) -> Self {
        Self {
            outside_bytes: size_bytes,
            activity: 1.0,
            paying_bytes: 2 * LEAST_PAYING_BYTES,
            collected_at: now,
            outside_at: now,
            ..Self::default()
        }
    }

    /// Notes a new size, and gives the bytes released.
    pub fn resize(&mut self, now: Duration, bytes: u64) -> u64 {
        let old = std::mem::replace(&mut self.bytes, bytes);
        if bytes < old {
            self.shrunk_from.retain(|&(_, from)| from > old);
            self.shrunk_from.push_back((now, old));
        }
        old.saturating_sub(bytes)
    }

    /// `gc_share` is the share of run time under which collection is cheap enough.
    pub fn record(&mut self, now: Duration, collection: &Collection, gc_share: f64) {
        let allocated = collection.before_bytes.saturating_sub(self.live_bytes.unwrap_or(0));
        let between = now.saturating_sub(std::mem::replace(&mut self.collected_at, now));
        // Earlier collections count for half with each spell, or each collection if those are rarer.
        self.recent = self.recent * 0.5f64.powf(between.min(SPELL).div_duration_f64(SPELL)) + 1.0;
        let recent = self.recent;
        let smooth = |mean: &mut f64, value: f64| *mean += (value - *mean) / recent;
        smooth(&mut self.mean_allocated, allocated as f64);
        smooth(
            &mut self.mean_running,
            between.saturating_sub(collection.duration).as_secs_f64().max(1e-3),
        );
        smooth(&mut self.mean_pause, collection.duration.as_secs_f64());
        if let (Some(_), Some(last)) = (collection.nursery_bytes, self.live_bytes) {
            let promoted = collection.live_bytes as f64 - last as f64;
            smooth(&mut self.mean_promoted, promoted);
            if promoted > allocated as f64 / 2.0 {
                self.built_bytes = self.built_bytes.saturating_add(promoted as u64);
                self.copied.0 += promoted;
                self.copied.1 += collection.duration.as_secs_f64();
            }
        }
        self.excess_seconds = (self.excess_seconds - gc_share * between.as_secs_f64()).max(0.0)
            + collection.duration.as_secs_f64();
        self.is_costly |= self.excess_seconds > gc_share * SPELL.as_secs_f64() + self.mean_pause;
        self.activity = 1.0;
        self.record_sizes(collection);
        // A collection costs about the same however much is free, so the free space that makes it
        // `gc_share` of run time is what the program allocates while it runs for the rest.
        let pays = self.mean_allocated / self.mean_running * self.cost_seconds() * (1.0 - gc_share)
            / gc_share;
        // Fresh memory costs page faults that a short run never repays, so the heap spends no more
        // on them than it has so far spent on collecting.
        let repaid = self.collecting.as_secs_f64() * FRESH_BYTES_PER_SECOND;
        self.paying_bytes = pays.min(repaid) as u64;
    }

    /// For a collection that allocation has not brought on, and that a larger heap would not spare.
    pub fn record_sizes(&mut self, collection: &Collection) {
        self.knows_outside = collection.outside_bytes.is_some();
        self.live_bytes = Some(collection.live_bytes);
        self.collecting = self.collecting.saturating_add(collection.duration);
        if collection.nursery_bytes.is_none() {
            self.whole_collections += 1;
            self.built_bytes = 0;
            self.whole_pace = collection.duration.as_secs_f64()
                / collection.live_bytes.max(LEAST_PAYING_BYTES) as f64;
            self.surely_live_bytes = Some(collection.live_bytes);
            self.most_live_bytes = self.most_live_bytes.max(collection.live_bytes);
        }
    }

    /// The free space beyond which more does not pay.
    pub fn paying_bytes(&self) -> u64 {
        let least = least_paying_bytes(self.live_bytes.unwrap_or(0));
        least.max((self.paying_bytes as f64 * self.activity) as u64)
    }

    /// The live data, erring low: old garbage is not counted, nor is all that has been built since the
    /// last whole-heap collection.
    pub fn least_live_bytes(&self) -> u64 {
        let occupied = self.live_bytes.unwrap_or(0);
        self.surely_live_bytes.unwrap_or(occupied / 2).min(occupied)
    }

    /// What a whole-heap collection would leave. What trickles out of a nursery is mostly garbage by
    /// then, and what comes out of it in bulk is not.
    pub fn likely_live_bytes(&self) -> u64 {
        let occupied = self.live_bytes.unwrap_or(0);
        self.surely_live_bytes
            .map_or(occupied, |surely| surely.saturating_add(self.built_bytes).min(occupied))
    }

    /// What a collection costs. A nursery's pause is short, but what it promotes brings on the
    /// marking of the whole heap, most of which is done outside any pause.
    fn cost_seconds(&self) -> f64 {
        let promoted_share = (self.mean_promoted / self.mean_allocated.max(1.0)).clamp(0.0, 1.0);
        self.mean_pause + promoted_share * self.marking_seconds()
    }

    fn marking_seconds(&self) -> f64 {
        self.likely_live_bytes() as f64 / FORCED_BYTES_PER_SECOND
    }

    /// What of the process's size cannot be the heap's, even if RSS still lags its shrinking.
    fn beside_bytes(&self, size_bytes: u64) -> u64 {
        let heap = self.shrunk_from.front().map_or(self.bytes, |&(_, from)| from.max(self.bytes));
        size_bytes.saturating_sub(heap)
    }

    /// Estimates the memory outside the heap from the process's size.
    pub fn estimate_outside(&mut self, now: Duration, size_bytes: u64) {
        let passed = now.saturating_sub(std::mem::replace(&mut self.outside_at, now));
        let kept =
            self.outside_bytes as f64 * 0.5f64.powf(passed.div_duration_f64(OUTSIDE_HALF_LIFE));
        self.outside_bytes = self.beside_bytes(size_bytes).max(kept as u64);
    }

    /// Notes the process's size, which may lag a shrinking heap by `lag`. Buffers too are freed a
    /// little after the collection that found them dead.
    pub fn observe(&mut self, now: Duration, size_bytes: u64, lag: Duration) {
        self.shrunk_from.retain(|&(at, _)| at + lag > now);
        // A program that has not collected for a spell has allocated less than its heap's size in it.
        let quiet = now.saturating_sub(self.collected_at + SPELL).as_secs_f64();
        let most_rate = self.bytes as f64 / quiet;
        self.activity = (most_rate * self.mean_running / self.mean_allocated).min(1.0);
        if let Some(least) = self.surely_outside_bytes.as_mut().filter(|_| !self.knows_outside) {
            *least = size_bytes.saturating_sub(self.bytes).min(*least);
        }
    }

    /// What has come outside the heap since the last whole-heap collection.
    pub fn piled_up_bytes(&self, size_bytes: u64) -> u64 {
        self.surely_outside_bytes
            .map_or(0, |least| self.beside_bytes(size_bytes).saturating_sub(least))
    }

    /// How long a forced collection would take. It does more than the collector's own, which may not
    /// even pause. So until there has been one, the guide is the live data, at the pace at which its
    /// survivors were copied: long lists of small objects take three times as long as is usual.
    pub fn expected_pause(&self) -> Duration {
        let copying = self.copied.1 * self.likely_live_bytes() as f64
            / self.copied.0.max(LEAST_PAYING_BYTES as f64);
        let guess = self.marking_seconds().max(copying);
        let forced = self.forced.map_or(guess, |pause| pause.as_secs_f64());
        let seconds = forced.max(self.mean_pause);
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX).min(Duration::from_secs(3600))
    }

    /// How long it would take if all that is in use were live, on the CPU that the last one had.
    pub fn longest_pause(&self) -> Duration {
        let seconds = self.whole_pace * self.live_bytes.unwrap_or(0) as f64;
        Duration::from_secs_f64(seconds.min(3600.0)).max(self.expected_pause())
    }

    /// The same, also for a heap that has reported no collection.
    pub fn worst_pause(&self) -> Duration {
        let unknown_bytes = self.live_bytes.map_or(self.bytes, |_| 0);
        let seconds = (unknown_bytes as f64 / FORCED_BYTES_PER_SECOND).min(3600.0);
        Duration::from_secs_f64(seconds).max(self.longest_pause())
    }

    pub fn allocated_bytes_per_second(&self) -> Option<u64> {
        self.live_bytes.map(|_| (self.activity * self.mean_allocated / self.mean_running) as u64)
    }

    pub fn collected_bytes_per_second(&self) -> Option<u64> {
        self.live_bytes
            .filter(|_| self.mean_pause > 0.0)
            .map(|_| (self.least_live_bytes() as f64 / self.cost_seconds()) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn free_space_grows_as_it_is_repaid_until_collection_is_cheap_enough() {
        // 100 MiB live, 1 MiB allocated a millisecond, 20 ms a collection: 4% takes 480 MiB.
        let (mut heap, mut now) = (Heap::new(ms(0), 0), ms(0));
        heap.live_bytes = Some(100 * MIB);
        let mut sizes = Vec::new();
        for _ in 0..40 {
            now += ms(heap.paying_bytes() / MIB + 20);
            let collection = Collection {
                before_bytes: 100 * MIB + heap.paying_bytes(),
                live_bytes: 100 * MIB,
                duration: ms(20),
                ..Collection::default()
            };
            heap.record(now, &collection, 0.04);
            sizes.push((heap.paying_bytes() + MIB / 2) / MIB);
        }
        assert_eq!((&sizes[..5], sizes[39]), (&[50, 50, 61, 82, 102][..], 481));
    }

    #[test]
    fn collection_is_costly_only_once_it_has_passed_its_share_for_a_while() {
        let costly_after = |pause_ms, every_ms| {
            let mut heap = Heap::new(ms(0), 0);
            (1..1000u64).find(|turn| {
                heap.record(
                    ms(turn * every_ms),
                    &Collection { duration: ms(pause_ms), ..Collection::default() },
                    0.04,
                );
                heap.is_costly
            })
        };
        // 3.5%, 3% in long pauses, and 10%.
        assert_eq!(
            [costly_after(7, 200), costly_after(300, 10_000), costly_after(10, 100)],
            [None, None, Some(15)]
        );
    }

    #[test]
    fn a_nursery_that_promotes_is_charged_for_the_marking_that_follows() {
        // It ends with 400 MiB in use, which takes 1 s to mark. A pause is 10 ms.
        let mib_a_second = |promoted_mib: u64| {
            let mut heap = Heap::new(ms(0), 0);
            for left in (0..100).rev() {
                let live_bytes = (400 - left * promoted_mib) * MIB;
                let collection = Collection {
                    before_bytes: live_bytes + (50 - promoted_mib) * MIB,
                    live_bytes,
                    duration: ms(10),
                    nursery_bytes: Some(50 * MIB),
                    ..Collection::default()
                };
                heap.record(ms(100 * (100 - left)), &collection, 0.04);
            }
            (heap.collected_bytes_per_second().unwrap() + 50 * MIB) / (100 * MIB) * 100
        };
        assert_eq!([mib_a_second(0), mib_a_second(2)], [20_000, 4000]);
    }

    #[test]
    fn a_heap_whose_survivors_are_slow_to_copy_expects_a_long_pause() {
        let expected_ms = |pause_ms| {
            let mut heap = Heap::new(ms(0), 0);
            for turn in 1..=10 {
                let live_bytes = 10 * turn * MIB;
                let collection = Collection {
                    before_bytes: live_bytes,
                    live_bytes,
                    duration: ms(pause_ms),
                    nursery_bytes: Some(10 * MIB),
                    ..Collection::default()
                };
                heap.record(ms(100 * turn), &collection, 0.04);
            }
            (heap.expected_pause().as_secs_f64() * 1000.0).round()
        };
        assert_eq!([expected_ms(5), expected_ms(80)], [250.0, 800.0]);
    }

    #[test]
    fn what_a_nursery_promotes_in_bulk_is_likely_live_and_a_trickle_is_not() {
        let mut heap = Heap::new(ms(0), 0);
        let mut likely = |before_bytes, live_bytes, nursery_bytes| {
            let collection =
                Collection { before_bytes, live_bytes, nursery_bytes, ..Collection::default() };
            heap.record(ms(0), &collection, 0.04);
            heap.likely_live_bytes()
        };
        let young = Some(50);
        let rows = [(90, 80, None), (130, 125, young), (175, 135, young), (185, 100, None)];
        assert_eq!(rows.map(|(a, b, c)| likely(a, b, c)), [80, 125, 125, 100]);
    }

    #[test]
    fn neither_an_untouched_heap_nor_a_lagging_rss_moves_the_estimate() {
        let mut heap = Heap::new(ms(0), 10 * MIB);
        let mut outside = |at, heap_mib: u64, rss_mib: u64| {
            heap.resize(ms(at), heap_mib * MIB);
            heap.observe(ms(at), rss_mib * MIB, ms(500));
            heap.estimate_outside(ms(at), rss_mib * MIB);
            heap.outside_bytes.div_ceil(MIB)
        };
        assert_eq!(
            [
                outside(10, 100, 164),
                outside(20, 400, 170),
                outside(30, 100, 464),
                outside(600, 100, 180)
            ],
            [64, 64, 64, 80]
        );
    }
}
