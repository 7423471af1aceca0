//! What the participants under one limit may share, and what is kept back for their neighbours.

use std::time::Duration;

use crate::MIB;
use crate::cache::{Cache, Heaps};
use crate::growth::Growth;
use crate::limit::Limit;
use crate::{Claim, Member, Outlook, Pool};

/// For a runtime that has not said how long it takes to shrink.
const DEFAULT_SHRINK: Duration = Duration::from_millis(500);
/// A longer claim of the time to shrink is cut to this. A full collection of some GiB takes as long.
const LONGEST_SHRINK: Duration = Duration::from_secs(10);
/// A reading is up to this old. Growth that has just begun may show only in the second.
const TICK: Duration = Duration::from_millis(250);
/// Without swap a late reaction is a kill, so a neighbour this fast is always allowed for.
const UNSEEN_GROWTH_BYTES_PER_SECOND: f64 = (200 * MIB) as f64;
/// A process that has this many times its floor is roomy: less costs it time, and more gains little.
const ROOMY: f64 = 2.25;
/// The share of their free space that heaps can do without even when they are not roomy.
const SPARE_SHARE: f64 = 0.125;
/// The least reserve goes this many times as fast as floors fill the stock size, and so by no step.
const FADE: u64 = 16;

/// The participants under one limit, added up.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub rss_bytes: u64,
    /// The part of that which is held by those who have just joined.
    pub joined_bytes: u64,
    /// The files that they map and take for cache, which are no part of it.
    mapped_bytes: u64,
    /// The part that is charged elsewhere, and comes on top of their budgets.
    uncharged_bytes: u64,
    floor_bytes: u64,
    roomy_bytes: u64,
    /// What they would come to hold without prmm.
    stock_bytes: u64,
    /// The longest that any takes to give memory back.
    pub shrink: Duration,
    /// The same, by its last resort alone.
    last_try: Duration,
    lacks_swap: bool,
    want_bytes: u64,
    share: f64,
}

impl Load {
    pub fn add(&mut self, member: &Member, claim: &Claim, is_new: bool) {
        let shrink = member.report.shrink_ns.get().map_or(DEFAULT_SHRINK, Duration::from_nanos);
        self.rss_bytes += member.rss_bytes;
        self.joined_bytes += if is_new { member.rss_bytes } else { 0 };
        self.uncharged_bytes += member.rss_bytes - claim.held_bytes;
        let mapped_bytes = member.report.cache_bytes.get().unwrap_or(0);
        self.mapped_bytes = self.mapped_bytes.saturating_add(mapped_bytes);
        self.floor_bytes += claim.floor_bytes;
        let likely = member.report.likely_floor_bytes.get().unwrap_or(0).min(member.rss_bytes);
        self.roomy_bytes += (ROOMY * likely.max(claim.floor_bytes) as f64) as u64;
        let stock_bytes = member.report.default_bytes.get().unwrap_or(0).max(claim.floor_bytes);
        self.stock_bytes = self.stock_bytes.saturating_add(stock_bytes);
        self.shrink = self.shrink.max(shrink.min(LONGEST_SHRINK));
        let last_try = member.report.last_try_ns.get().map_or(shrink, Duration::from_nanos);
        self.last_try = self.last_try.max(last_try).min(self.shrink);
        self.lacks_swap |= member.chain.swap_free_bytes < UNSEEN_GROWTH_BYTES_PER_SECOND as u64;
        self.want_bytes = self.want_bytes.saturating_add(claim.want_bytes);
        self.share += claim.share;
    }

    /// The cache under `limit` that is in use, and the part of it that they map.
    pub fn cache_bytes(&self, limit: &Limit) -> (u64, u64) {
        let mapped_bytes = self.mapped_bytes.min(limit.droppable_bytes);
        (limit.reused_cache_bytes + mapped_bytes, mapped_bytes)
    }

    /// What they could have if they took all of the cache.
    fn stretched_bytes(&self, limit: &Limit) -> u64 {
        limit.available_bytes(self.rss_bytes - self.uncharged_bytes + self.cache_bytes(limit).0)
    }

    /// What they keep against a cache, or a neighbour that is at rest.
    fn kept_bytes(&self) -> u64 {
        self.stock_bytes.min(self.roomy_bytes)
    }

    /// How much of `pool` the cache leaves them. One that has no curve keeps what it is seen to use.
    /// `last_bytes` was the last answer.
    pub fn beside_cache(
        &self,
        pool: Pool,
        (limit, growth): (&Limit, &Growth),
        cache: Option<&Cache>,
        last_bytes: Option<u64>,
    ) -> u64 {
        let (all_bytes, mapped_bytes) = self.cache_bytes(limit);
        let used = if cache.is_some() {
            mapped_bytes
        } else {
            all_bytes + growth.missed_cache_bytes as u64
        };
        let room_bytes = pool.stretched_bytes.saturating_sub(used);
        let most_bytes = pool.bytes.min(room_bytes.max(self.kept_bytes()));
        let Self { floor_bytes, want_bytes, share, .. } = *self;
        let heaps = Heaps { floor_bytes, stock_bytes: self.kept_bytes(), want_bytes, share };
        cache.map_or(most_bytes, |cache| cache.leave(heaps, most_bytes, room_bytes, last_bytes))
    }

    /// What a neighbour that has yet to be seen could take in `time`, where that would be a kill.
    fn unseen_bytes(&self, time: Duration) -> u64 {
        let rate = if self.lacks_swap { UNSEEN_GROWTH_BYTES_PER_SECOND } else { 0.0 };
        (rate * time.as_secs_f64()) as u64
    }

    /// What is kept of `available` bytes for a neighbour that may never come. It must cost little
    /// time, and no pause that a heap would not have had anyway.
    fn margin(&self, available: u64) -> u64 {
        let wanted = self.unseen_bytes(2 * TICK + self.shrink);
        let spare = (available.saturating_sub(self.floor_bytes) as f64 * SPARE_SHARE) as u64;
        let cheap = available.saturating_sub(self.roomy_bytes).max(spare);
        wanted.min(cheap).min(available.saturating_sub(self.stock_bytes))
    }

    /// What is kept whatever time that costs, so that no heap is killed for having passed its stock
    /// size. Heaps whose floors fill that size would not have run at all.
    fn least_reserve(&self, available: u64) -> u64 {
        let stock_free = self.stock_bytes.saturating_sub(self.floor_bytes);
        self.unseen_bytes(TICK + self.last_try)
            .min(stock_free.saturating_mul(FADE))
            .min(available.saturating_sub(self.stock_bytes))
    }

    /// The pool, and what was kept out of it. Heaps get what they would beside neighbours at rest, if
    /// those had already taken what is expected of them. Cache is no neighbour: it gives way at once.
    pub fn pool(&self, limit: &Limit, growth: &Growth) -> (Pool, Outlook) {
        let available = self.stretched_bytes(limit);
        // The limit's own reserve covers what late accounting shows as growth.
        let coming = growth.coming_bytes(TICK + self.shrink, limit.reserve_bytes());
        let easy = available.saturating_sub(self.kept_bytes());
        let is_growing = !growth.has_paused();
        // Those that return are expected to stop where they did before.
        let most = growth.to_crest_bytes.unwrap_or(u64::MAX).min(available);
        // A neighbour may stop at any moment, and a heap that is squeezed under its stock size pauses
        // as it never would have. So that waits until half of the notice is gone, unless the neighbour
        // has come that far before. The cut is then large enough to be worth its pause.
        let patience = if growth.to_crest_bytes.is_some() { 1 } else { 2 };
        let taken = |bytes: u64, notice| {
            let soon = growth.coming_bytes(TICK + notice, 0);
            let is_near = soon > limit.reserve_bytes().max(patience * easy);
            let urgent = (soon / patience).max(easy + (available - easy) / 8);
            if is_near && is_growing && self.lacks_swap { urgent } else { bytes.min(easy) }
                .min(most)
        };
        let expected = taken(coming.max(growth.absent_bytes()), self.last_try);
        let pressing = if is_growing { taken(coming, self.shrink) } else { 0 };
        let least = self.least_reserve(available);
        let spare = available.saturating_sub(self.floor_bytes);
        let [reserve_bytes, needed_bytes] = [
            (expected + self.margin(available - expected)).max(least),
            pressing.max(self.margin(available).max(least) / 2),
        ]
        .map(|bytes| bytes.min(spare));
        let growth_bytes_per_second = growth.bytes_per_second as u64;
        (
            Pool { bytes: available - reserve_bytes, stretched_bytes: available },
            Outlook { growth_bytes_per_second, reserve_bytes, needed_bytes },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pool and the safe size, in MiB, after each reading of the neighbours. The readings
    /// are 250 ms apart, and the heap has a floor of 150 MiB, a stock size of 250, and no swap.
    fn outlooks<const N: usize>(tries: u32, from_mib: u64, readings: [u64; N]) -> [(u64, u64); N] {
        let load = Load {
            rss_bytes: 250 * MIB,
            floor_bytes: 150 * MIB,
            roomy_bytes: 337 * MIB,
            stock_bytes: 250 * MIB,
            shrink: Duration::from_millis(1750),
            last_try: Duration::from_millis(1750) / tries,
            lacks_swap: true,
            ..Load::default()
        };
        let limit = |others: u64| Limit {
            limit_bytes: 1000 * MIB,
            used_bytes: others * MIB + load.rss_bytes,
            ..Limit::default()
        };
        let mut at = Duration::ZERO;
        let mut growth = Growth::new(at, from_mib * MIB, load.rss_bytes, &limit(from_mib));
        readings.map(|others| {
            at += TICK;
            growth.update(at, others * MIB, &load, &limit(others));
            let (pool, outlook) = load.pool(&limit(others), &growth);
            let safe_bytes = limit(others).available_bytes(load.rss_bytes) - outlook.needed_bytes;
            (pool.bytes / MIB, safe_bytes / MIB)
        })
    }

    #[test]
    fn a_heap_keeps_its_stock_size_until_half_of_the_notice_is_gone() {
        let pools = outlooks(1, 300, [350, 400, 450, 500, 550, 600, 650]).map(|(pool, _)| pool);
        assert_eq!(pools[1..], [250, 250, 250, 218, 180, 150]);
    }

    #[test]
    fn a_cheaper_means_is_no_reason_to_go_under_the_stock_size_sooner() {
        let pools = outlooks(2, 300, [350, 400, 450, 500, 550, 600, 650]).map(|(pool, _)| pool);
        assert_eq!(pools[1..], [281, 250, 250, 250, 250, 217]);
    }

    #[test]
    fn no_kill_is_near_for_a_neighbour_that_has_paused() {
        let [.., growing, paused, resumed] = outlooks(1, 500, [550, 600, 600, 650]);
        assert!(growing.1 < 250 && resumed.1 < 250, "{growing:?}, {resumed:?}");
        assert!(paused.0 == 250 && paused.1 > 300, "{paused:?}");
    }
}
