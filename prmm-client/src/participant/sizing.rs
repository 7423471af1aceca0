//! From the heap's figures and the advice to what the process claims, and what a policy may choose.
//! `docs/sizing.md` states the model.

use std::time::Duration;

use super::loan::Terms;
use super::{Decision, Participant, Surroundings};
use crate::brake::rules::Rules;
use crate::heap::{FRESH_BYTES_PER_SECOND, least_paying_bytes};
use crate::policy::{PolicyKind, Situation, less_a_step, step};
use crate::units::MIB;

impl<S: Surroundings> Participant<S> {
    pub(super) fn situation(&self, now: Duration) -> Option<Situation> {
        let budget_bytes = self.allowed_bytes()?;
        let is_patient = self.over_since.is_some_and(|since| now < since + self.shrink_time());
        // Such a heap drops what it has yet to touch without a pause.
        let most_bytes = if self.options.follows_ceiling { self.touched_bytes() } else { u64::MAX };
        let lent_bytes = self.loan.limit_bytes.unwrap_or(self.most_default_bytes());
        Some(Situation {
            budget_bytes,
            slack_bytes: self.slack_bytes(is_patient),
            useful_bytes: budget_bytes.min(self.want_bytes()).min(lent_bytes),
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

    pub(super) fn terms(&self, is_called_in: bool) -> Terms {
        let is_sized = self.options.policy != PolicyKind::PoorRichard;
        // Only a runtime that was given a larger maximum needs a loan while collection is cheap.
        let is_keen = is_sized && (self.gains_by_growing() || self.default_max_bytes().is_some());
        let most = self.options.default_heap_bytes.filter(|_| is_called_in);
        let is_past = |most: u64| less_a_step(self.heap.bytes) > most;
        Terms {
            size_bytes: self.size_bytes(),
            default_bytes: self.repaid_bytes(),
            most_default_bytes: self.most_default_bytes(),
            want_bytes: if is_keen { self.want_bytes() } else { 0 },
            limit_bytes: self.advice.loan_limit_bytes.get().map_or(0, |it| self.as_size(it)),
            has_overrun: is_sized && most.or(self.default_max_bytes()).is_some_and(is_past),
            is_called_in,
        }
    }

    pub(super) fn gains_by_growing(&self) -> bool {
        self.heap.is_costly || self.options.policy != PolicyKind::Auto
    }

    /// The heap's maximum without prmm. One that the live data has passed would have ended the program.
    fn default_max_bytes(&self) -> Option<u64> {
        self.options.default_heap_bytes.filter(|&bytes| self.heap.most_live_bytes <= bytes)
    }

    /// The least that the process would come to hold without prmm. It errs low, since all above it is
    /// called in.
    pub(super) fn default_bytes(&self) -> u64 {
        let (live, (own, live_then)) = (self.heap.least_live_bytes(), self.own_heap);
        let own = (own as f64 * (live as f64 / live_then as f64).min(1.0)) as u64;
        let bytes = own.max(live.saturating_add(least_paying_bytes(live)));
        self.with_outside(bytes.min(self.default_max_bytes().unwrap_or(u64::MAX)))
    }

    fn most_default_bytes(&self) -> u64 {
        self.default_max_bytes().map_or(self.default_bytes(), |bytes| self.with_outside(bytes))
    }

    /// Its size when it owes nothing. What the user has asked for is no loan.
    fn repaid_bytes(&self) -> u64 {
        self.default_bytes().max(self.min_bytes().unwrap_or(0))
    }

    /// Its size at the default maximum. All above that is owed whatever seems to be live, as a
    /// concurrent collector counts what was allocated during its cycle.
    fn most_repaid_bytes(&self) -> u64 {
        let bytes = self.with_outside(self.options.default_heap_bytes.unwrap_or(u64::MAX));
        bytes.max(self.min_bytes().unwrap_or(0))
    }

    /// Whether it has a loan that a collection could give back.
    pub(super) fn owes(&self, now: Duration) -> bool {
        let is_past = less_a_step(self.size_bytes()) > self.most_repaid_bytes();
        (is_past || self.loan.is_out && self.size_bytes() > self.repaid_bytes())
            && self.options.policy != PolicyKind::PoorRichard
            && !self.options.may_stay_large
            && !self.forcing.has_given_up(now, &self.ask())
    }

    /// What it holds for its heap.
    pub(super) fn touched_bytes(&self) -> u64 {
        self.size_bytes().saturating_sub(self.heap.outside_bytes)
    }

    fn with_outside(&self, heap_bytes: u64) -> u64 {
        heap_bytes.saturating_add(self.heap.outside_bytes)
    }

    /// The process's size when it takes `bytes` of its limit. Pages that are charged elsewhere come on
    /// top, and so do those that swap can take with no loss.
    fn as_size(&self, bytes: u64) -> u64 {
        let uncharged = self.advice.uncharged_bytes.get().unwrap_or(0);
        // The working set is what it cannot lose at the measured cost of a fault. It may all lie
        // outside the heap, so only the rest of what lies there is surely cold.
        let wss = self.advice.wss_bytes.get().filter(|_| self.options.policy == PolicyKind::Auto);
        let cold = wss.map_or(0, |wss| self.heap.outside_bytes.saturating_sub(wss + uncharged));
        let swap = self.swap_free_bytes().saturating_add(self.usage.swap_bytes);
        bytes.saturating_add(uncharged).saturating_add(cold.min(swap))
    }

    fn swap_free_bytes(&self) -> u64 {
        self.advice.swap_free_bytes.get().unwrap_or(0)
    }

    /// The size that the process is to keep to: its budget, or while it has a loan, the loan's limit.
    pub(super) fn allowed_bytes(&self) -> Option<u64> {
        let budget = self.as_size(self.advice.budget_bytes.get()?).min(self.clear_bytes());
        let repaid = self.repaid_bytes().min(self.most_repaid_bytes());
        let lent = match self.loan.limit_bytes {
            // Aimed well under, one collection is enough to end the hold.
            _ if self.brake.is_holding => self.floor_bytes().midpoint(repaid.min(budget)),
            _ if !self.loan.is_out || self.options.may_stay_large => u64::MAX,
            Some(bytes) => bytes,
            None if self.loan.is_resting => less_a_step(repaid),
            None => less_a_step(self.repaid_bytes()),
        };
        let bytes = budget.min(lent.max(self.min_bytes().unwrap_or(0)));
        Some(bytes.min(self.max_bytes().unwrap_or(u64::MAX)).max(self.users_floor_bytes()))
    }

    /// All that it could have. No lever holds memory outside the heap, such as dead buffers. So what has
    /// piled up there is expected twice over, up to what comes before a collection can free any.
    pub(super) fn clear_bytes(&self) -> u64 {
        let available = self.advice.available_bytes.get().map_or(u64::MAX, |it| self.as_size(it));
        let piled_up = self.heap.piled_up_bytes(self.size_bytes());
        available.saturating_sub((2 * piled_up).min(Rules::default().braking_bytes()))
    }

    /// The size past which a kill is near: halfway from what it is allowed to all that it could have.
    pub(super) fn safe_bytes(&self) -> u64 {
        let (allowed, clear) = (self.allowed_bytes().unwrap_or(0), self.clear_bytes());
        if self.brake.is_holding { allowed } else { allowed.midpoint(clear).min(clear) }
    }

    pub(super) fn is_kill_near(&self) -> bool {
        self.brake.is_holding
            || (self.swap_free_bytes() < self.size_bytes() && self.size_bytes() > self.safe_bytes())
    }

    /// How far it may pass what it is allowed. Waiting is the cheapest way to shrink, so that is until
    /// a kill is near; but a loan that has been withdrawn is kept only while prmm `is_patient`,
    /// but for a little that a brake can call in.
    pub(super) fn slack_bytes(&self, is_patient: bool) -> u64 {
        let allowed = self.allowed_bytes().unwrap_or(0);
        let most = self.safe_bytes().min(self.max_bytes().unwrap_or(u64::MAX));
        let is_strict = self.loan.is_withdrawn() && !self.options.may_stay_large && !is_patient;
        let let_pass =
            step(allowed) + self.brake.guard.map_or(0, |_| Rules::default().braking_bytes());
        most.saturating_sub(allowed).min(if is_strict { let_pass } else { u64::MAX })
    }

    /// The process's size with the least heap that the user allows; 0 if they have set none.
    fn users_floor_bytes(&self) -> u64 {
        self.options.min_heap_bytes.map_or(0, |bytes| self.with_outside(bytes))
    }

    pub(super) fn min_bytes(&self) -> Option<u64> {
        self.options.min_bytes.max(self.options.min_heap_bytes.map(|_| self.users_floor_bytes()))
    }

    /// How long it takes to give memory back, which may take a second collection. With no brake to
    /// make up for a wrong guess, it errs high.
    pub(super) fn shrink_time(&self) -> Duration {
        let pause =
            self.brake.guard.map_or(self.heap.longest_pause(), |_| self.heap.expected_pause());
        self.options.shrink_lag.saturating_add(pause * 2)
    }

    pub(super) fn is_called(&self) -> bool {
        self.self_called || self.attention() != self.report.attended
    }

    /// A first read of a file and a trim by malloc look like pressure too. They are not, while
    /// plenty is free.
    fn is_short(&self) -> bool {
        let available = self.as_size(self.advice.available_bytes.get().unwrap_or(0));
        self.advice.pressure != 0 || less_a_step(available) < self.size_bytes()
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
        let is_least = |least: u64| less_a_step(situation.heap_bytes) <= least;
        self.options.min_heap_bytes.is_some_and(is_least) || self.would_drag_back(situation)
    }

    /// A whole-heap collection reads all live data back from swap, and how much is garbage is not
    /// known. So it waits until it would surely free as much, the program has read as much back by
    /// itself, or the budget has been cut by a quarter.
    pub(super) fn would_drag_back(&self, situation: &Situation) -> bool {
        let swapped = self.usage.swap_bytes.min(situation.live_bytes);
        let faults = self.usage.major_faults.saturating_sub(self.faults_at_collection);
        situation.heap_bytes.saturating_sub(situation.live_bytes) < swapped
            && faults.saturating_mul(rustix::param::page_size() as u64) < swapped
            && self
                .bounds(situation)
                .iter()
                .zip(self.most_bounds)
                .all(|(&now, most)| now >= most / 4 * 3)
    }

    /// What it is allowed, and its budget. While a loan is withdrawn, only the second shows a cut.
    pub(super) fn bounds(&self, situation: &Situation) -> [u64; 2] {
        [situation.budget_bytes, self.advice.budget_bytes.get().unwrap_or(0)]
    }

    /// Old garbage must not claim a floor, or the budget would follow it up and never call for the
    /// whole-heap collection that would find it.
    pub(super) fn floor_bytes(&self) -> u64 {
        self.with_outside(self.heap.least_live_bytes())
            .max(self.users_floor_bytes().min(self.size_bytes()))
    }

    /// Its size beyond which more does not pay.
    pub(super) fn want_bytes(&self) -> u64 {
        let paying = self.heap.live_bytes.unwrap_or(0).saturating_add(self.heap.paying_bytes());
        let bytes = self.with_outside(paying.min(self.options.max_heap_bytes.unwrap_or(u64::MAX)));
        let available =
            self.advice.available_bytes.get().filter(|_| self.options.is_dear_to_shrink);
        let modest =
            available.map_or(u64::MAX, |it| (it / 4).saturating_add(self.swap_free_bytes()));
        bytes.min(modest.max(self.default_bytes())).max(self.min_bytes().unwrap_or(0))
    }

    /// A runtime keeps to its own maximum by itself. A budget that was cut close to that would force
    /// a collection whenever memory outside the heap grew, though nobody is short.
    pub(super) fn max_bytes(&self) -> Option<u64> {
        let by_heap = (self.options.max_heap_bytes)
            .map(|bytes| self.with_outside(bytes).max(self.size_bytes()).saturating_mul(2));
        self.options.max_bytes.into_iter().chain(by_heap).min()
    }

    /// How soon the process could reach what it is allowed, if it is under that.
    pub(super) fn time_to_budget(&self) -> Duration {
        let left = self.allowed_bytes().map_or(u64::MAX, |it| it.saturating_sub(self.size_bytes()));
        Duration::from_secs_f64(left as f64 / FRESH_BYTES_PER_SECOND)
    }

    pub(super) fn size_heap(&self, situation: &Situation) -> Decision {
        // What a nursery collection leaves may be mostly garbage, and must not push the ceiling up.
        let ceiling = situation.ceiling_bytes();
        let live = (situation.live_bytes.min(less_a_step(ceiling)))
            .max(situation.surely_live_bytes.min(situation.live_bytes));
        // Where the live data does not fit, a heap held to the budget would collect back to back.
        let free = if live > ceiling { live / 4 } else { step(live) };
        let least =
            live.saturating_add(free.max(MIB)).max(self.options.min_heap_bytes.unwrap_or(0));
        let ceiling = ceiling.max(least).min(self.options.max_heap_bytes.unwrap_or(u64::MAX));
        let heap_bytes =
            self.policy.heap_size(situation).map(|bytes| bytes.max(least).min(ceiling));
        let may_grow = self.gains_by_growing() && self.loan.is_granted();
        Decision {
            heap_bytes,
            ceiling_bytes: heap_bytes.map(|_| ceiling),
            slack_bytes: self.slack_bytes(true),
            likely_live_bytes: heap_bytes.map(|_| self.heap.likely_live_bytes()),
            keep_own_size: self.options.policy == PolicyKind::Auto && !may_grow,
            ..Decision::default()
        }
    }
}
