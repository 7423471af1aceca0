//! What the participants under one limit may share, and what is kept back for their neighbours.

use std::time::Duration;

use crate::MIB;
use crate::growth::Growth;
use crate::limit::Limit;
use crate::{Claim, Member, Outlook, Pool};

/// For a runtime that has not said how long it takes to shrink.
const DEFAULT_SHRINK: Duration = Duration::from_millis(500);
/// A longer claim of the time to shrink is cut to this. A full collection of some GiB takes as long.
const LONGEST_SHRINK: Duration = Duration::from_secs(10);
/// A reading is up to this old. Growth that has just begun may show only in the second.
const TICK: Duration = Duration::from_millis(250);
/// Each step down may take a full collection. So for a neighbour that is growing, heaps go down by
/// this many times what is needed, where they can afford to.
const STRIDE: f64 = 4.0;
/// Without swap a late reaction is a kill, so a neighbour this fast is always allowed for...
const UNSEEN_GROWTH_BYTES_PER_SECOND: f64 = (200 * MIB) as f64;
/// ...from what the heaps have free beyond this many times their floors, where it costs them little...
const ROOMY: f64 = 1.25;
/// ...or else from this share of it.
const UNSEEN_GROWTH_SHARE: f64 = 0.125;

/// The participants under one limit, added up.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub rss_bytes: u64,
    /// The part of that which is held by those who have just joined.
    pub joined_bytes: u64,
    floor_bytes: u64,
    /// What they would come to hold without prmm.
    stock_bytes: u64,
    /// The longest that any takes to give memory back.
    pub shrink: Duration,
    lacks_swap: bool,
}

impl Load {
    pub fn add(&mut self, member: &Member, claim: &Claim, is_new: bool) {
        let shrink = member.report.shrink_ns.get().map_or(DEFAULT_SHRINK, Duration::from_nanos);
        self.rss_bytes += member.rss_bytes;
        self.joined_bytes += if is_new { member.rss_bytes } else { 0 };
        self.floor_bytes += claim.floor_bytes;
        let stock_bytes = member.report.stock_bytes().get().unwrap_or(0).max(claim.floor_bytes);
        self.stock_bytes = self.stock_bytes.saturating_add(stock_bytes);
        self.shrink = self.shrink.max(shrink.min(LONGEST_SHRINK));
        self.lacks_swap |= member.chain.swap_free_bytes < UNSEEN_GROWTH_BYTES_PER_SECOND as u64;
    }

    /// What the heaps could do without at little cost, out of `available` bytes.
    fn affordable(&self, available: u64) -> f64 {
        let spare = available.saturating_sub(self.floor_bytes) as f64;
        (spare - ROOMY * self.floor_bytes as f64).max(spare * UNSEEN_GROWTH_SHARE)
    }

    /// What is kept of `available` bytes for a neighbour that may never come. It must cost no pause
    /// that a heap would not have had anyway. With swap, a late reaction costs only some paging.
    fn unseen(&self, available: u64) -> f64 {
        let granted = available.saturating_sub(self.stock_bytes) as f64;
        let rate = if self.lacks_swap { UNSEEN_GROWTH_BYTES_PER_SECOND } else { 0.0 };
        (rate * (2 * TICK + self.shrink).as_secs_f64()).min(granted).min(self.affordable(available))
    }

    /// What is kept of `available` bytes for growth that has been `seen`, but may stop at any moment.
    /// A heap that is squeezed under its stock size, and twice its floor, pauses as it never would
    /// have, and gives little back. So that waits until there is time for one collection, not two.
    fn needed(&self, available: u64, seen: f64, has_paused: bool) -> f64 {
        let easy = available.saturating_sub(self.stock_bytes.min(2 * self.floor_bytes)) as f64;
        let needed = seen.min(easy).max(if has_paused { 0.0 } else { seen / 2.0 });
        let spare = available.saturating_sub(self.floor_bytes) as f64;
        if self.lacks_swap { needed } else { needed.min(spare / 2.0) }
    }

    /// The pool, and what was kept out of it.
    pub fn pool(&self, limit: &Limit, growth: &Growth) -> (Pool, Outlook) {
        let available = limit.available_bytes(self.rss_bytes);
        let spare = available.saturating_sub(self.floor_bytes) as f64;
        // The limit's own reserve covers what late accounting shows as growth.
        let seen = growth.bytes_per_second * (TICK + self.shrink).as_secs_f64();
        let seen = (seen - limit.reserve_bytes() as f64).max(0.0);
        let needed = self.needed(available, seen, growth.has_paused());
        let unseen = self.unseen(available);
        let margin = unseen.max((STRIDE * seen).min(self.affordable(available)));
        // One that returns is given what it took before, and then as much as if it had never left.
        let most = growth
            .to_crest_bytes
            .map_or(f64::MAX, |bytes| bytes as f64 + self.unseen(available.saturating_sub(bytes)));
        // For one that has paused, heaps are kept from growing, but none is made to pause.
        let pressing = if growth.has_paused() { 0.0 } else { needed };
        let [reserve_bytes, needed_bytes] =
            [needed.max(margin).max(growth.absent_bytes()), pressing.max(unseen / 2.0)]
                .map(|bytes| (bytes.min(most) + growth.missed_cache_bytes).min(spare) as u64);
        let stretched_bytes = limit.available_bytes(self.rss_bytes + limit.reused_cache_bytes);
        let growth_bytes_per_second = growth.bytes_per_second as u64;
        (
            Pool { bytes: available - reserve_bytes, stretched_bytes },
            Outlook { growth_bytes_per_second, reserve_bytes, needed_bytes },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pool and the safe size, in MiB, after each reading of the neighbours. The readings
    /// are 250 ms apart, and the heap has a floor of 150 MiB, a stock size of 250, and no swap.
    fn outlooks<const N: usize>(from_mib: u64, readings: [u64; N]) -> [(u64, u64); N] {
        let load = Load {
            rss_bytes: 250 * MIB,
            floor_bytes: 150 * MIB,
            stock_bytes: 250 * MIB,
            shrink: Duration::from_millis(1750),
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
        let pools = outlooks(300, [350, 400, 450, 500, 550, 600, 650]).map(|(pool, _)| pool);
        assert_eq!(pools[1..], [250, 250, 250, 240, 190, 150]);
    }

    #[test]
    fn no_kill_is_near_for_a_neighbour_that_has_paused() {
        let [.., growing, paused, resumed] = outlooks(500, [550, 600, 600, 650]);
        assert!(growing.1 < 250 && resumed.1 < 250, "{growing:?}, {resumed:?}");
        assert!(paused.0 == 250 && paused.1 > 300, "{paused:?}");
    }
}
