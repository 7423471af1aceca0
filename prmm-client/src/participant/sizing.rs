//! From the heap's figures and the advice to what the process claims, and what a policy may choose.

use super::{Decision, Participant};
use crate::policy::Situation;
use crate::units::MIB;

impl Participant {
    pub(super) fn situation(&self) -> Option<Situation> {
        let budget_bytes =
            self.advice.budget_bytes.get()?.min(self.max_bytes().unwrap_or(u64::MAX));
        Some(Situation {
            budget_bytes,
            slack_bytes: self.slack_bytes(budget_bytes),
            useful_bytes: budget_bytes.min(self.want_bytes()),
            size_bytes: self.size_bytes(),
            outside_bytes: self.heap.outside_bytes,
            heap_bytes: self.heap.bytes,
            live_bytes: self.heap.live_bytes.unwrap_or(0),
            surely_live_bytes: self.heap.surely_live_bytes.unwrap_or(0),
            wss_and_heap_bytes: self.advice.wss_bytes.get().zip(self.advice.wss_heap_bytes.get()),
            called: self.self_called || self.attention() != self.report.attended,
        })
    }

    /// A whole collection for the sake of a few MiB is waste while much more than that is free. The
    /// slack is an eighth of what is, and never takes the process past its own maximum.
    fn slack_bytes(&self, budget_bytes: u64) -> u64 {
        let available = self.advice.available_bytes.get().unwrap_or(0);
        (available.saturating_sub(self.size_bytes()) / 8)
            .min(self.heap.surely_live_bytes.or(self.heap.live_bytes).unwrap_or(0) / 3)
            .min(self.max_bytes().map_or(u64::MAX, |most| most.saturating_sub(budget_bytes)))
    }

    /// Old garbage must not claim a floor, or the budget would follow it up and never call for the
    /// whole-heap collection that would find it.
    pub(super) fn floor_bytes(&self) -> u64 {
        let occupied = self.heap.live_bytes.unwrap_or(0);
        self.heap
            .outside_bytes
            .saturating_add(self.heap.surely_live_bytes.unwrap_or(occupied / 2).min(occupied))
    }

    pub(super) fn want_bytes(&self) -> u64 {
        let occupied = self.heap.outside_bytes.saturating_add(self.heap.live_bytes.unwrap_or(0));
        occupied.saturating_add(self.heap.paying_bytes).max(self.options.min_bytes.unwrap_or(0))
    }

    pub(super) fn max_bytes(&self) -> Option<u64> {
        let by_heap =
            self.options.max_heap_bytes.map(|bytes| bytes.saturating_add(self.heap.outside_bytes));
        self.options.max_bytes.into_iter().chain(by_heap).min()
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
        let ceiling = ceiling.max(least).min(self.options.max_heap_bytes.unwrap_or(u64::MAX));
        let heap_bytes =
            self.policy.heap_size(situation).map(|bytes| bytes.max(least).min(ceiling));
        Decision { heap_bytes, ceiling_bytes: heap_bytes.map(|_| ceiling), collect: None }
    }
}
