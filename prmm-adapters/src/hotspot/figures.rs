//! From looks at the heap to the collections that the client is told of.

use std::time::{Duration, Instant};

use prmm_client::Collection;

use super::counters::Reading;
use crate::joining::POLL;

/// The wait between looks at a heap that runs for only a moment between its collections.
const GLIMPSE: Duration = Duration::from_micros(200);

/// What is remembered from one look at the heap to the next.
#[derive(Default)]
pub struct Figures {
    pub committed_bytes: u64,
    pub used_bytes: u64,
    pub live_bytes: u64,
    /// Whether the last collection is known to have left no garbage.
    pub was_full: bool,
    /// What the last full collection left, and by how much that was more than the one before.
    survived: Option<(u64, u64)>,
    /// The size that it left the heap, as the JVM counts.
    sized_bytes: u64,
    /// How long it took, and the pauses up to its end.
    full_pause: (Duration, Duration),
    /// The most in use since the last collection.
    peak_bytes: u64,
    /// The counters at the last collection.
    last: Reading,
    /// When that was, and how long the program had run before it.
    collected_at: Option<Instant>,
    ran: Duration,
}

impl Figures {
    pub fn new(first: Reading) -> Self {
        Self {
            last: Reading { eden_bytes: first.eden_bytes, ..Reading::default() },
            ..Self::default()
        }
    }

    /// A heap that collects often is looked at often, so that its collections are seen one by one.
    pub fn wait(&self) -> Duration {
        let since = self.collected_at.map_or(Duration::MAX, |at| at.elapsed());
        (self.ran.max(since) / 4).clamp(Duration::from_millis(1), POLL)
    }

    /// The same, for a heap that can be read only between collections, and whose pauses so far come
    /// to `paused`. If one has ended unseen, the next may already have begun.
    pub fn wait_between(&self, paused: Duration) -> Duration {
        if paused == self.last.paused { self.wait() } else { GLIMPSE }
    }

    /// What the next full collection is expected to leave. By then the old generation is full of garbage.
    pub fn surviving_bytes(&self) -> u64 {
        self.survived.map_or(u64::MAX, |(bytes, rise)| bytes + 2 * rise).min(self.live_bytes)
    }

    /// Serial 25 grows its old generation with no full collection, up to the maximum. This says that
    /// it has done so past where its stock maximum would have brought one on.
    pub fn has_outgrown(&self, stock_max_bytes: u64) -> bool {
        let survived = self.survived.map_or(0, |(bytes, _)| bytes);
        self.last.committed_bytes > self.sized_bytes
            && self.live_bytes > (stock_max_bytes / 3 * 2).max(survived + survived / 2)
    }

    /// Whether the pauses since the last full collection have taken twice as long as it did.
    pub fn has_repaid(&self) -> bool {
        self.last.paused > self.full_pause.1 + 2 * self.full_pause.0
    }

    /// For G1, Serial and Parallel, whose counters say what a collection left. They count as committed
    /// the `released_bytes` that eden has given back.
    pub fn generational(&mut self, now: Reading, released_bytes: u64) -> Option<Collection> {
        self.committed_bytes = now.committed_bytes.saturating_sub(released_bytes);
        if now.paused == self.last.paused {
            return None;
        }
        let is_full = now.full_collections != self.last.full_collections;
        // Only a full collection can leave anything in eden.
        let live_bytes =
            now.used_bytes.saturating_sub(if is_full { 0 } else { now.eden_used_bytes });
        let edens = (now.young_collections - self.last.young_collections).max(is_full.into());
        self.peak_bytes = (self.live_bytes + edens * self.last.eden_bytes).max(live_bytes);
        if is_full {
            let before = self.survived.map_or(0, |(bytes, _)| bytes);
            self.sized_bytes = now.committed_bytes;
            self.full_pause = (now.paused.saturating_sub(self.last.paused), now.paused);
            self.survived = Some((live_bytes, live_bytes.saturating_sub(before)));
        }
        Some(self.collected(now, live_bytes, is_full))
    }

    /// For ZGC and Shenandoah. A cycle frees memory after its pauses, and has ended when use stops
    /// falling. `forced` is how long a forced one took, and what was allocated meanwhile.
    pub fn concurrent(
        &mut self,
        paused: Duration,
        (committed_bytes, used_bytes): (u64, u64),
        forced: Option<(Duration, u64)>,
    ) -> Option<Collection> {
        let was_used = std::mem::replace(&mut self.used_bytes, used_bytes);
        let has_ended =
            paused != self.last.paused && used_bytes >= was_used && was_used < self.peak_bytes;
        (self.committed_bytes, self.peak_bytes) =
            (committed_bytes, self.peak_bytes.max(used_bytes));
        let now = Reading { paused, ..Reading::default() };
        let collection = match forced {
            // What was allocated during a cycle survives it unexamined, unless a young cycle ran too.
            Some((duration, allocated_bytes)) => {
                let live_bytes = used_bytes - allocated_bytes.min(used_bytes / 2);
                Collection { duration, ..self.collected(now, live_bytes, true) }
            }
            None if has_ended => self.collected(now, was_used, false),
            None => return None,
        };
        self.peak_bytes = used_bytes;
        Some(collection)
    }

    fn collected(&mut self, now: Reading, live_bytes: u64, is_full: bool) -> Collection {
        let duration = now.paused.saturating_sub(std::mem::replace(&mut self.last, now).paused);
        self.was_full = is_full;
        let was_live = std::mem::replace(&mut self.live_bytes, live_bytes);
        let last = self.collected_at.replace(Instant::now());
        self.ran = last.map_or(Duration::MAX, |at| at.elapsed().saturating_sub(duration));
        // Only a collection of the old generation leaves clearly less than the one before did.
        let is_whole = is_full || live_bytes < was_live - was_live / 8;
        Collection {
            heap_bytes: self.committed_bytes,
            before_bytes: self.peak_bytes,
            live_bytes,
            duration,
            nursery_bytes: (!is_whole).then(|| self.peak_bytes.saturating_sub(was_live)),
            ..Collection::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a full collection and `young` others, each of 1 ms.
    fn reading(young: u64, committed_bytes: u64, used_bytes: u64) -> Reading {
        Reading {
            paused: Duration::from_millis(1 + young),
            young_collections: young,
            full_collections: 1,
            committed_bytes,
            used_bytes,
            ..Reading::default()
        }
    }

    #[test]
    fn a_heap_has_outgrown_its_stock_maximum_only_if_the_jvm_grew_it() {
        let mut figures = Figures::default();
        figures.generational(reading(0, 400, 100), 90);
        // Eden gets back some of what it had given up.
        figures.generational(reading(1, 400, 180), 60);
        assert!(figures.committed_bytes == 340 && !figures.has_outgrown(150));
        figures.generational(reading(2, 420, 180), 60);
        assert!(figures.has_outgrown(150));
    }

    #[test]
    fn a_collection_that_has_ended_unseen_is_looked_for_again_at_once() {
        let mut figures = Figures::default();
        figures.generational(reading(0, 400, 100), 0);
        let waits = [1, 2].map(|ms| figures.wait_between(Duration::from_millis(ms)));
        assert_eq!(waits, [POLL, GLIMPSE]);
    }
}
