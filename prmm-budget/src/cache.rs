//! Heaps against file cache: the next MiB goes to whichever saves more time.

use std::time::Duration;

use crate::limit::Limit;

/// Cache that was missed is expected to be needed again for about this long.
const MISS_HALF_LIFE: Duration = Duration::from_secs(20);
/// Sizes that are tried, between the heaps' default sizes and all that they could have.
const STEPS: u64 = 32;
/// The heaps' part moves only to save this share of a core.
const WORTH_MOVING: f64 = 0.01;

/// The files that are read under one limit.
#[derive(Clone, Copy, Debug)]
pub struct Cache<'a> {
    /// The limit's place in the list.
    pub limit: usize,
    /// Sizes of cache from the largest, each with the seconds in a second that just less would cost.
    pub curve: &'a [(u64, f64)],
}

/// The participants under that limit, added up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Heaps {
    /// What they could have if they took all of the cache.
    pub available_bytes: u64,
    /// The files that they map and take for cache.
    pub mapped_bytes: u64,
    pub floor_bytes: u64,
    /// They keep this whatever the cache would gain, as they would have as much without prmm.
    pub default_bytes: u64,
    /// More than this saves them nothing.
    pub want_bytes: u64,
    /// The sum of their shares. Its square, divided by their free space, is their time in collection.
    pub share: f64,
}

/// What one reading cannot tell of the cache under a limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The time of the last reading, and what had ever been evicted and read again by then.
    last: Option<(Duration, u64)>,
    /// Cache that looks unused, but has lately been evicted and read again. MGLRU keeps cache that is
    /// being read on its inactive list, so there this is the only sign of it.
    missed_bytes: f64,
    /// What the heaps were last left.
    left_bytes: Option<u64>,
}

impl Demand {
    /// How much of `pool_bytes` the cache leaves to the heaps. One that has no curve keeps what it
    /// is seen to use.
    pub fn leave(
        &mut self,
        at: Duration,
        (limit, cache): (&Limit, Option<&Cache>),
        heaps: Heaps,
        pool_bytes: u64,
    ) -> u64 {
        if let Some((then, refaulted_bytes)) = self.last.replace((at, limit.refaulted_bytes)) {
            let kept = 0.5f64.powf(at.saturating_sub(then).div_duration_f64(MISS_HALF_LIFE));
            let fresh = limit.refaulted_bytes.saturating_sub(refaulted_bytes) as f64;
            self.missed_bytes = (self.missed_bytes * kept + fresh).min(limit.unused_bytes as f64);
        }
        let read_bytes = limit.reused_cache_bytes + self.missed_bytes as u64;
        let used_bytes = heaps.mapped_bytes + if cache.is_some() { 0 } else { read_bytes };
        let room_bytes = heaps.available_bytes.saturating_sub(used_bytes);
        let most_bytes = pool_bytes.min(room_bytes.max(heaps.default_bytes));
        let by_curve = cache.map(|it| it.leave(heaps, most_bytes, room_bytes, self.left_bytes));
        *self.left_bytes.insert(by_curve.unwrap_or(most_bytes))
    }
}

impl Cache<'_> {
    /// How much of `pool_bytes` the heaps should have, where they and the cache have `room_bytes` between
    /// them. The cache can live in what is reserved for neighbours. `last_bytes` was the last answer.
    fn leave(
        &self,
        heaps: Heaps,
        pool_bytes: u64,
        room_bytes: u64,
        last_bytes: Option<u64>,
    ) -> u64 {
        let cost = |bytes: u64| {
            let free_bytes = bytes
                .min(heaps.want_bytes.max(heaps.default_bytes))
                .saturating_sub(heaps.floor_bytes);
            let missed =
                self.curve.iter().take_while(|&&(size, _)| size > room_bytes.saturating_sub(bytes));
            heaps.share.powi(2) / free_bytes.max(1) as f64
                + missed.last().map_or(0.0, |&(_, cost)| cost)
        };
        let least = heaps.default_bytes.min(pool_bytes);
        let sizes = (0..=STEPS).rev().map(|step| least + (pool_bytes - least) / STEPS * step);
        let best = sizes.min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(pool_bytes);
        let choices = [Some(pool_bytes), last_bytes.map(|bytes| bytes.clamp(least, pool_bytes))];
        let mut settled = choices.into_iter().flatten().zip([WORTH_MOVING / 4.0, WORTH_MOVING]);
        settled
            .find(|&(bytes, slack)| cost(bytes) <= cost(best) + slack)
            .map_or(best, |(bytes, _)| bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_goes_where_it_saves_more_time() {
        // With 200 free the heap collects for a tenth of the time.
        let heaps = Heaps {
            floor_bytes: 100,
            default_bytes: 240,
            want_bytes: u64::MAX,
            share: 20f64.sqrt(),
            ..Heaps::default()
        };
        let leave =
            |curve: &[(u64, f64)], last| Cache { limit: 0, curve }.leave(heaps, 880, 1000, last);
        // No files; files that fit in the reserve; 500 that are hot; 500 that are seldom read.
        let curves: [&[_]; 4] = [&[], &[(100, 1.0)], &[(500, 1.0)], &[(500, 0.01)]];
        assert_eq!(curves.map(|curve| leave(curve, None)), [880, 880, 500, 880]);
        // A file that is far larger than the limit, and gains 1% or 0.1% of the time from every 10.
        let sloping = |slope: f64| -> Vec<_> {
            (0..500u32).map(|n| (u64::from(5000 - 10 * n), f64::from(n) * slope)).collect()
        };
        assert_eq!([0.01, 0.001].map(|slope| leave(&sloping(slope), None)), [240, 540]);
        assert_eq!([500, 250].map(|last| leave(&sloping(0.001), Some(last))), [500, 540]);
    }
}
