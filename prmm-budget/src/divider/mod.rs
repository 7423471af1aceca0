//! Budgets and loans: what each participant may have, and how large prmm may make it.
//! `docs/sizing.md` states the model.

use std::collections::HashMap;
use std::time::Duration;

use prmm_common::whiteboard::{Advice, Report};

use crate::MIB;
use crate::cache::{Cache, Demand, Heaps};
use crate::division::{Claim, Pool, divide};
use crate::limit::{Chain, Limit};
use crate::reserve::{growth_bytes, less_margin};

/// The weights that a participant may claim.
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 0.01..=100.0;
/// A heap that cannot shrink is lent nothing under a cgroup's limit, and otherwise one part in this many
/// of what the machine has available. Whoever would need that last part is already near a kill.
const UNNOTICED_PARTS: u64 = 32;

/// One participant, as the division sees it.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    /// The limits over it.
    pub chain: &'a Chain,
    /// Its resident memory, without its report's cache.
    pub rss_bytes: u64,
    /// Its swapped memory.
    pub swap_bytes: u64,
    /// What it says about itself.
    pub report: &'a Report,
}

/// One participant's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// What it may have, if its runtime takes that by itself.
    pub bytes: u64,
    /// How large prmm may make it, if that is more than its default size.
    pub loan_limit_bytes: Option<u64>,
    /// The least that it can run in.
    pub floor_bytes: u64,
    /// The part of its RSS that is charged elsewhere, such as libraries, and that no budget has room
    /// for. It comes on top of `bytes`, and is no part of the floor.
    pub uncharged_bytes: u64,
    /// What it could have if nobody else grew.
    pub available_bytes: u64,
}

impl Budget {
    /// What the participant is told of it.
    pub fn advice(&self) -> Advice {
        Advice {
            available_bytes: self.available_bytes.into(),
            budget_bytes: self.bytes.into(),
            does_not_fit: (self.bytes < self.floor_bytes).into(),
            uncharged_bytes: self.uncharged_bytes.into(),
            loan_limit_bytes: self.loan_limit_bytes.into(),
            ..Advice::default()
        }
    }
}

/// The result of one division.
#[derive(Clone, Debug, Default)]
pub struct Division {
    /// For each member.
    pub budgets: Vec<Budget>,
    /// For each limit, what is kept out of budgets.
    pub margin_bytes: Vec<u64>,
}

/// Divides memory again and again, remembering how the cache under each limit is used.
#[derive(Debug, Default)]
pub struct Divider(HashMap<u64, Demand>);

impl Divider {
    /// The budgets at time `at`, on any steady clock. `caches` say what the files under some limits
    /// would lose with less memory.
    pub fn divide(
        &mut self,
        at: Duration,
        limits: &[Limit],
        members: &[Member],
        caches: &[Cache],
    ) -> Division {
        let mut claims: Vec<Claim> = (members.iter().zip(uncharged_bytes(limits, members)))
            .map(|(member, bytes)| member.claim(bytes))
            .collect();
        self.0.retain(|&id, _| limits.iter().any(|limit| limit.id == id));
        let (mut pools, mut lendable, mut margin_bytes) = (Vec::new(), Vec::new(), Vec::new());
        for (place, limit) in limits.iter().enumerate() {
            let under = || members.iter().zip(&claims).filter(|(_, it)| it.pools.contains(&place));
            let heaps = add_up(limit, under());
            let Heaps { available_bytes: stretched_bytes, floor_bytes, .. } = heaps;
            let most_bytes = less_margin(stretched_bytes, floor_bytes);
            let cache = caches.iter().find(|cache| cache.limit == place);
            let demand = self.0.entry(limit.id).or_default();
            let bytes = demand.leave(at, (limit, cache), heaps, most_bytes);
            let reserve = under().map(|(member, _)| member.reserve_bytes(limits, place)).min();
            let safe_bytes = stretched_bytes.saturating_sub(reserve.unwrap_or(0));
            let lendable_bytes = less_margin(safe_bytes, floor_bytes).min(bytes);
            pools.push(Pool { bytes, stretched_bytes });
            lendable.push(Pool { bytes: lendable_bytes, stretched_bytes });
            margin_bytes.push(reserve.map_or(0, |_| stretched_bytes - most_bytes));
        }

        let borrowers: Vec<Claim> =
            members.iter().zip(&claims).map(|(it, claim)| it.loan_claim(limits, claim)).collect();
        let loan_limits = divide(&lendable, &borrowers);
        for (claim, &bytes) in claims.iter_mut().zip(&loan_limits) {
            claim.want_bytes = claim.want_bytes.min(bytes);
        }
        let sizes = divide(&pools, &claims).into_iter().zip(loan_limits);
        let budgets = sizes.zip(members).zip(&claims).map(|(((bytes, lent), member), claim)| {
            let available = claim.pools.iter().map(|&at| member.available(&limits[at], claim));
            Budget {
                bytes,
                loan_limit_bytes: Some(lent.min(bytes)).filter(|&it| it > claim.default_bytes),
                floor_bytes: claim.floor_bytes,
                uncharged_bytes: member.rss_bytes - claim.held_bytes,
                available_bytes: available.min().unwrap_or(0),
            }
        });
        Division { budgets: budgets.collect(), margin_bytes }
    }
}

fn add_up<'a>(limit: &Limit, under: impl Iterator<Item = (&'a Member<'a>, &'a Claim)>) -> Heaps {
    let (mut heaps, mut held_bytes) = (Heaps::default(), 0);
    for (member, claim) in under {
        held_bytes += claim.held_bytes;
        heaps.mapped_bytes = (heaps.mapped_bytes + member.mapped(limit)).min(limit.droppable_bytes);
        heaps.floor_bytes += claim.floor_bytes;
        heaps.default_bytes = heaps.default_bytes.saturating_add(claim.default_bytes);
        heaps.want_bytes = heaps.want_bytes.saturating_add(claim.want_bytes);
        heaps.share += claim.share;
    }
    let bytes = held_bytes + limit.reused_cache_bytes + heaps.mapped_bytes;
    Heaps { available_bytes: limit.available_bytes(bytes), ..heaps }
}

/// For each member, the part of its RSS that costs its innermost limit nothing. The members' sizes add
/// up to more than is charged where libraries are charged elsewhere or counted in several of them,
/// and each is taken to have an equal part of that.
fn uncharged_bytes(limits: &[Limit], members: &[Member]) -> Vec<u64> {
    let mut totals = vec![(0, 0); limits.len()];
    for member in members {
        for &at in &member.chain.limits {
            totals[at] = (totals[at].0 + member.rss_bytes, totals[at].1 + 1);
        }
    }
    let part = |&at: &usize| limits[at].uncharged_bytes(totals[at].0) / totals[at].1;
    let of = |member: &Member| member.chain.limits.first().map_or(0, part).min(member.rss_bytes);
    members.iter().map(of).collect()
}

impl Member<'_> {
    /// The report, held to what the process's measured size makes credible, and less what is not charged.
    fn claim(&self, uncharged_bytes: u64) -> Claim {
        let report = self.report;
        let size = self.rss_bytes + self.swap_bytes;
        let floor_bytes = report.floor_bytes.get().unwrap_or(size).min(size + size / 8 + 16 * MIB);
        let live = report.live_bytes.get().unwrap_or(floor_bytes / 2).min(floor_bytes);
        let default_bytes = report.default_bytes.get().unwrap_or(size).min(2 * size);
        let weight = report.weight.get().map_or(1.0, |thousandths| thousandths as f64 / 1000.0);
        // Allocation rate over collection speed. It is 1 until both are known.
        let rates =
            report.allocated_bytes_per_second.get().zip(report.collected_bytes_per_second.get());
        let pace =
            rates.map_or(1.0, |(allocated, collected)| allocated as f64 / collected.max(1) as f64);
        let floor_bytes = floor_bytes.saturating_sub(uncharged_bytes);
        let workable = floor_bytes + (live / 4).max(8 * MIB);
        Claim {
            pools: self.chain.limits.clone(),
            held_bytes: self.rss_bytes - uncharged_bytes,
            floor_bytes,
            workable_bytes: workable.max(report.min_bytes.get().unwrap_or(0)),
            default_bytes: default_bytes.saturating_sub(uncharged_bytes),
            want_bytes: report.want_bytes.get().unwrap_or(u64::MAX),
            max_bytes: report.max_bytes.get().unwrap_or(u64::MAX),
            // MemBalancer's square-root rule (Kirisame, Shenoy and Panchekha, 2022).
            share: (live.max(MIB) as f64 * pace.clamp(1e-4, 100.0)).sqrt()
                * weight.clamp(*WEIGHTS.start(), *WEIGHTS.end()),
        }
    }

    /// The same claim, for no more than could be called in again. The user's minimum is no loan.
    fn loan_claim(&self, limits: &[Limit], claim: &Claim) -> Claim {
        let least_bytes = self.report.min_bytes.get().unwrap_or(0);
        let most = claim.pools.iter().map(|&place| {
            let bytes = self.available(&limits[place], claim);
            if self.report.may_stay_large == 0 {
                return bytes.saturating_sub(self.reserve_bytes(limits, place));
            }
            claim.default_bytes + if claim.pools.len() == 1 { bytes / UNNOTICED_PARTS } else { 0 }
        });
        let most_bytes = most.min().unwrap_or(0).max(claim.default_bytes).max(least_bytes);
        Claim {
            workable_bytes: least_bytes,
            max_bytes: most_bytes.min(claim.max_bytes),
            ..claim.clone()
        }
    }

    /// The files that it maps under `limit`, which give way as other cache does.
    fn mapped(&self, limit: &Limit) -> u64 {
        self.report.cache_bytes.get().unwrap_or(0).min(limit.droppable_bytes)
    }

    fn available(&self, limit: &Limit, claim: &Claim) -> u64 {
        limit.available_bytes(claim.held_bytes + limit.reused_cache_bytes + self.mapped(limit))
    }

    /// What must stay free under a limit while it has a loan: what a neighbour could take before the
    /// brake holds it, or else before the loan is back. Swap can take that too.
    fn reserve_bytes(&self, limits: &[Limit], place: usize) -> u64 {
        let Report { braked_limit, braking_bytes, shrink_ns, .. } = self.report;
        let limit = &limits[place];
        // A brake also guards a limit under which there is nothing but the cgroup that it watches.
        let is_guarded = self.chain.limits.iter().map(|&at| &limits[at]).any(|braked| {
            Some(braked.id) == braked_limit.get()
                && limit.needed_bytes() <= braked.needed_bytes() + limit.reserve_bytes()
        });
        let unbraked =
            shrink_ns.get().map_or(u64::MAX, |ns| growth_bytes(Duration::from_nanos(ns)));
        let bytes = braking_bytes.get().filter(|_| is_guarded).unwrap_or(unbraked);
        bytes.saturating_sub(self.chain.swap_free_bytes)
    }
}

#[cfg(test)]
mod tests;
