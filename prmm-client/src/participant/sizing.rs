//! From the heap's figures and the advice to what the process claims, and what a policy may choose.

use std::time::Duration;

use super::{Decision, Participant, Surroundings};
use crate::heap::{FRESH_BYTES_PER_SECOND, Heap, least_paying_bytes};
use crate::policy::{PolicyKind, Situation};
use crate::units::{MIB, show_size};

/// What can be touched in the 50 ms or so from one check to the end of a short collection.
const MOST_HEADWAY_BYTES: u64 = 48 * MIB;

impl<S: Surroundings> Participant<S> {
    pub(super) fn situation(&self, now: Duration) -> Option<Situation> {
        let budget_bytes = self.budget_bytes()?.saturating_sub(self.headway_bytes());
        let waiting =
            self.over_since.filter(|&(since, _)| now.saturating_sub(since) < self.patience());
        // Such a heap drops what it has yet to touch without a pause.
        let touched = self.size_bytes().saturating_sub(self.heap.outside_bytes);
        let most_bytes = if self.options.follows_ceiling { touched } else { u64::MAX };
        Some(Situation {
            budget_bytes,
            slack_bytes: self.slack_bytes(waiting.map(|(_, size_bytes)| size_bytes)),
            useful_bytes: budget_bytes.min(self.want_bytes()),
            size_bytes: self.size_bytes(),
            outside_bytes: self.heap.outside_bytes,
            heap_bytes: self.heap.bytes.min(most_bytes),
            live_bytes: self.heap.live_bytes.unwrap_or(0),
            surely_live_bytes: self.heap.surely_live_bytes.unwrap_or(0),
            wss_and_heap_bytes: self.advice.wss_bytes.get().zip(self.advice.wss_heap_bytes.get()),
            called: self.is_called()
                && (self.options.policy != PolicyKind::Auto || self.is_short()),
        })
    }

    /// How long it may be over its budget while no kill is near. A heap that may stay large is
    /// tried again only once its live data has fallen.
    fn patience(&self) -> Duration {
        let is_same = |(_, bytes): (_, u64)| self.heap.likely_live_bytes() > bytes - bytes / 8;
        if self.options.may_stay_large && self.heap.forced.is_some_and(is_same) {
            return Duration::MAX;
        }
        self.shrink_time() * self.tries()
    }

    fn uncharged_bytes(&self) -> u64 {
        self.advice.uncharged_bytes.get().unwrap_or(0)
    }

    /// No lever holds memory outside the heap, and a collection takes a moment to free any. So what
    /// has come there since the last is expected twice over, up to what could in that moment.
    fn headway_bytes(&self) -> u64 {
        let bytes = (2 * self.heap.piled_up_bytes(self.size_bytes())).min(MOST_HEADWAY_BYTES);
        let bounds = self.safe_bytes().zip(self.budget_bytes()).filter(|_| !self.has_grown());
        bytes.saturating_sub(bounds.map_or(0, |(safe, budget)| safe.saturating_sub(budget) / 2))
    }

    /// A process that is no larger than without prmm is not paused for memory that its peers have been
    /// given but are not using.
    fn has_grown(&self) -> bool {
        self.size_bytes() > self.stock_bytes()
    }

    /// In terms of RSS, which counts pages that are charged elsewhere too.
    fn budget_bytes(&self) -> Option<u64> {
        let bytes = self.advice.budget_bytes.get()?.saturating_add(self.uncharged_bytes());
        Some(bytes.min(self.max_bytes().unwrap_or(u64::MAX)).max(self.users_floor_bytes()))
    }

    /// The process's size with the least heap that the user allows; 0 if they have set none.
    fn users_floor_bytes(&self) -> u64 {
        self.options.min_heap_bytes.map_or(0, |bytes| bytes.saturating_add(self.heap.outside_bytes))
    }

    pub(super) fn min_bytes(&self) -> Option<u64> {
        self.options.min_bytes.max(self.options.min_heap_bytes.map(|_| self.users_floor_bytes()))
    }

    /// A heap that follows its ceiling has a try at that first, and as long again for a forced collection.
    pub(super) fn tries(&self) -> u32 {
        1 + u32::from(self.options.follows_ceiling)
    }

    /// How long it takes to give memory back. Each try may take a second collection.
    pub(super) fn shrink_time(&self) -> Duration {
        self.options
            .shrink_lag
            .saturating_add(self.heap.expected_pause() * 2)
            .saturating_mul(self.tries())
    }

    pub(super) fn is_called(&self) -> bool {
        self.self_called || self.attention() != self.report.attended
    }

    fn free_bytes(&self) -> u64 {
        let available = self.advice.available_bytes.get().unwrap_or(0);
        available.saturating_add(self.uncharged_bytes()).saturating_sub(self.size_bytes())
    }

    /// A first read of a file and a trim by malloc look like pressure too. They are not, while
    /// plenty is free.
    fn is_short(&self) -> bool {
        self.advice.pressure != 0 || self.free_bytes() < self.size_bytes() / 16
    }

    /// A budget errs low, and RSS counts library pages that cost the process nothing. So the proof
    /// is the user's own bound, or that it has had to swap.
    pub(super) fn surely_does_not_fit(&self, situation: &Situation) -> bool {
        let floor = situation.surely_live_bytes.saturating_add(situation.outside_bytes);
        let has_swapped = self.usage.swap_bytes > floor.saturating_sub(situation.budget_bytes) / 2;
        self.advice.does_not_fit != 0
            && (has_swapped || self.options.max_bytes.is_some_and(|most| floor > most))
    }

    /// Whether a forced collection could give nothing back, or would cost more than it gives.
    pub(super) fn is_in_vain(&self, situation: &Situation) -> bool {
        self.options.min_heap_bytes.is_some_and(|least| situation.heap_bytes <= least + least / 32)
            || self.would_drag_back(situation)
    }

    /// A whole-heap collection reads all live data back from swap, and how much is garbage is not
    /// known. So it waits until it would surely free as much, the program has read as much back by
    /// itself, or the budget has been cut by a quarter.
    fn would_drag_back(&self, situation: &Situation) -> bool {
        let swapped = self.usage.swap_bytes.min(situation.live_bytes);
        let faults = self.usage.major_faults.saturating_sub(self.faults_at_collection);
        situation.heap_bytes.saturating_sub(situation.live_bytes) < swapped
            && faults.saturating_mul(rustix::param::page_size() as u64) < swapped
            && situation.budget_bytes > self.most_budget_bytes / 4 * 3
    }

    /// The most that it can hold and still give back in time by its last try.
    fn safe_bytes(&self) -> Option<u64> {
        let safe = self.advice.safe_bytes.get()?;
        let available = self.advice.available_bytes.get().unwrap_or(safe);
        let needed = available.saturating_sub(safe) / u64::from(self.tries());
        Some((available - needed).saturating_add(self.uncharged_bytes()))
    }

    pub(super) fn is_kill_near(&self) -> bool {
        self.advice.swap_free_bytes.get().unwrap_or(0) < self.size_bytes()
            && self.safe_bytes().is_some_and(|safe| self.size_bytes() > safe)
    }

    /// Waiting is the cheapest way to shrink, so a process may pass its budget while no kill is near.
    /// Peers may want the memory, so that is by little; or for a while, if it grows no further than
    /// the size with which it began `waiting`.
    pub(super) fn slack_bytes(&self, waiting: Option<u64>) -> u64 {
        let budget_bytes = self.budget_bytes().unwrap_or(0);
        let safe = self.safe_bytes().unwrap_or(0);
        let unused = safe.saturating_sub(self.size_bytes());
        let little = match self.has_grown() {
            true => (unused / 4).min(self.heap.likely_live_bytes() / 3),
            false => unused.saturating_sub(self.headway_bytes()) / 4,
        };
        let waited = waiting.map_or(0, |bytes| (bytes + bytes / 32).min(safe));
        let most = budget_bytes.saturating_add(little).max(waited);
        most.min(self.max_bytes().unwrap_or(u64::MAX)).saturating_sub(budget_bytes)
    }

    /// Old garbage must not claim a floor, or the budget would follow it up and never call for the
    /// whole-heap collection that would find it. That goes for dead buffers outside the heap too.
    pub(super) fn floor_bytes(&self) -> u64 {
        let occupied = self.heap.live_bytes.unwrap_or(0);
        let outside = self.heap.outside_bytes;
        outside
            .min(self.heap.surely_outside_bytes.unwrap_or(outside))
            .midpoint(outside)
            .saturating_add(
                self.heap
                    .steady_live_bytes
                    .unwrap_or(occupied / 2)
                    .min(occupied.saturating_add(occupied / 7)),
            )
            .max(self.users_floor_bytes().min(self.size_bytes()))
    }

    /// The floor as the next whole-heap collection is likely to find it.
    pub(super) fn likely_floor_bytes(&self) -> u64 {
        let Heap { steady_live_bytes, built_bytes, live_bytes, outside_bytes, .. } = self.heap;
        let live = steady_live_bytes.unwrap_or(0).saturating_add(built_bytes);
        live.min(live_bytes.unwrap_or(0)).saturating_add(outside_bytes).max(self.floor_bytes())
    }

    pub(super) fn want_bytes(&self) -> u64 {
        let occupied = self.heap.outside_bytes.saturating_add(self.heap.live_bytes.unwrap_or(0));
        let most = self
            .options
            .max_heap_bytes
            .map_or(u64::MAX, |bytes| bytes.saturating_add(self.heap.outside_bytes));
        let paying = occupied.saturating_add(self.heap.paying_bytes);
        let keepable = self.keepable_bytes().max(self.stock_bytes());
        paying.min(most).min(keepable).max(self.min_bytes().unwrap_or(0))
    }

    /// What a process that cannot or should not give memory back can take, and still leave a
    /// neighbour room.
    fn keepable_bytes(&self) -> u64 {
        let Some(available) = self.advice.available_bytes.get() else { return u64::MAX };
        let swap = self.advice.swap_free_bytes.get().unwrap_or(0);
        let bytes = (available / 4).saturating_add(swap).max(self.min_bytes().unwrap_or(0));
        if self.options.may_stay_large || self.options.is_dear_to_shrink { bytes } else { u64::MAX }
    }

    /// A runtime keeps to its own maximum by itself. A budget that was cut close to that would force
    /// a collection whenever memory outside the heap grew, though nobody is short.
    pub(super) fn max_bytes(&self) -> Option<u64> {
        let by_heap = self.options.max_heap_bytes.map(|bytes| {
            bytes.saturating_add(self.heap.outside_bytes).max(self.size_bytes()).saturating_mul(2)
        });
        self.options.max_bytes.into_iter().chain(by_heap).min()
    }

    /// What the process would come to hold without prmm, as far as that is known.
    fn stock_bytes(&self) -> u64 {
        let Heap { outside_bytes, is_costly, .. } = self.heap;
        match self.options.stock_heap_bytes {
            Some(bytes) => bytes.saturating_add(outside_bytes),
            None if is_costly => self
                .own_size_bytes
                .max(outside_bytes.saturating_add(self.heap.likely_live_bytes().saturating_mul(2))),
            None => u64::MAX,
        }
    }

    /// What it keeps whatever an unseen neighbour might want.
    pub(super) fn kept_bytes(&self) -> u64 {
        self.stock_bytes().max(if self.options.may_stay_large { self.size_bytes() } else { 0 })
    }

    /// How soon the process could reach its budget, if it is under it.
    pub(super) fn time_to_budget(&self) -> Duration {
        let left =
            self.budget_bytes().map_or(u64::MAX, |bytes| bytes.saturating_sub(self.size_bytes()));
        Duration::from_secs_f64(left as f64 / FRESH_BYTES_PER_SECOND)
    }

    pub(super) fn size_heap(&self, situation: &Situation) -> Decision {
        // What a nursery collection leaves may be mostly garbage, and must not push the ceiling up.
        let ceiling = situation.ceiling_bytes();
        let live = situation
            .live_bytes
            .min(ceiling - ceiling / 16)
            .max(situation.surely_live_bytes.min(situation.live_bytes));
        // Where the live data does not fit, a heap held to the budget would collect back to back.
        let least = live.saturating_add((live / if live > ceiling { 4 } else { 16 }).max(MIB));
        let least = least.max(self.options.min_heap_bytes.unwrap_or(0));
        let ceiling = ceiling.max(least).min(self.options.max_heap_bytes.unwrap_or(u64::MAX));
        let heap_bytes =
            self.policy.heap_size(situation).map(|bytes| bytes.max(least).min(ceiling));
        let is_held = self.options.may_stay_large && self.keepable_bytes() < self.stock_bytes();
        let may_grow = self.heap.is_costly && !is_held;
        let keep_own_size = self.options.policy == PolicyKind::Auto && !may_grow;
        let ceiling_bytes = heap_bytes.map(|_| ceiling);
        let likely_live_bytes = heap_bytes.map(|_| self.heap.likely_live_bytes());
        Decision {
            heap_bytes,
            ceiling_bytes,
            likely_live_bytes,
            keep_own_size,
            ..Decision::default()
        }
    }

    /// An idle heap needs the least that ever pays. A small or a swapped one is left alone.
    pub(super) fn size_idle_heap(&self, situation: &Situation, busy: Decision) -> Decision {
        let live = self.heap.likely_live_bytes();
        let least = self.min_bytes().unwrap_or(0).saturating_sub(situation.outside_bytes);
        let bytes = live.saturating_add(least_paying_bytes(live)).max(least);
        let touched = situation.size_bytes.saturating_sub(situation.outside_bytes);
        let pays = busy.heap_bytes.is_some()
            && touched > least.saturating_add(2 * least_paying_bytes(0))
            && self.usage.swap_bytes == 0;
        if !pays {
            return busy;
        }
        self.options.log.detail(|| format!("idle: the heap needs only {}", show_size(bytes)));
        Decision { heap_bytes: Some(bytes), has_gone_idle: true, ..busy }
    }
}
