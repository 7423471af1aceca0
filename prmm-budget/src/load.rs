//! What the participants under one limit may share, and what is kept back for their neighbours.

use std::time::Duration;

use crate::MIB;
use crate::growth::Growth;
use crate::limit::Limit;
use crate::{Claim, Member, Pool};

/// For a runtime that has not said how long it takes to shrink.
const DEFAULT_SHRINK: Duration = Duration::from_millis(500);
/// For a runtime that takes this long, a neighbour that has left keeps its room for a while.
const SLOW_SHRINK: Duration = Duration::from_secs(2);
/// No runtime that we measured takes longer, so a longer claim is cut to this.
const LONGEST_SHRINK: Duration = Duration::from_secs(3);
/// Without swap a late reaction is a kill, so a neighbour this fast is always allowed for...
const UNSEEN_GROWTH_BYTES_PER_SECOND: f64 = (200 * MIB) as f64;
/// ...from what the heaps have free beyond this many times their floors, where it costs them little...
const ROOMY: f64 = 1.25;
/// ...or else from this share of it.
const UNSEEN_GROWTH_SHARE: f64 = 0.125;
/// With swap a late reaction costs only some paging, so growth is given at most this share.
const SWAPPABLE_GROWTH_SHARE: f64 = 0.5;

/// The participants under one limit, added up.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub rss_bytes: u64,
    /// The part of that which is held by those who have just joined.
    pub joined_bytes: u64,
    floor_bytes: u64,
    /// What they would come to hold without prmm.
    stock_bytes: u64,
    shrink: Duration,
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

    /// The pool, and the growth reserve that was kept out of it.
    pub fn pool(&self, limit: &Limit, growth: &Growth) -> (Pool, u64) {
        let available = limit.available_bytes(self.rss_bytes);
        let spare = available.saturating_sub(self.floor_bytes) as f64;
        let seconds = self.shrink.as_secs_f64();
        let affordable = (spare - ROOMY * self.floor_bytes as f64).max(spare * UNSEEN_GROWTH_SHARE);
        // A neighbour that may never come must cost no pause that a heap would not have had anyway.
        let granted = available.saturating_sub(self.stock_bytes) as f64;
        let unseen = (UNSEEN_GROWTH_BYTES_PER_SECOND * seconds).min(affordable).min(granted);
        let is_slow = self.shrink >= SLOW_SHRINK;
        let expected = if is_slow { growth.absent_bytes } else { 0.0 };
        let seen = (growth.bytes_per_second * seconds).max(expected);
        let for_growth = match (self.lacks_swap, is_slow) {
            (true, _) => seen.max(unseen),
            (false, true) => seen,
            (false, false) => seen.min(spare * SWAPPABLE_GROWTH_SHARE),
        };
        let reserve = (for_growth + growth.missed_cache_bytes).min(spare) as u64;
        let stretched_bytes = limit.available_bytes(self.rss_bytes + limit.reused_cache_bytes);
        (Pool { bytes: available - reserve, stretched_bytes }, reserve)
    }
}
