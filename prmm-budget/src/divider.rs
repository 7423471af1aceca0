//! Budgets: what each participant may have.

use std::collections::HashMap;
use std::time::Duration;

use prmm_common::whiteboard::{Advice, Report};

use crate::MIB;
use crate::cache::Cache;
use crate::division::{Claim, Pool, divide};
use crate::growth::Growth;
use crate::limit::{Chain, Limit};
use crate::load::Load;

/// The weights that a participant may claim.
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 0.01..=100.0;
/// A budget closes all but 1/e of the way up to its due in this time.
const RISE_TIME: Duration = Duration::from_millis(400);

/// One participant, as the division sees it.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    /// The same from one division to the next.
    pub id: u64,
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
    /// What it may have.
    pub bytes: u64,
    /// The least that it can run in.
    pub floor_bytes: u64,
    /// The part of its RSS that is charged elsewhere, such as libraries, and that no budget has room
    /// for. It comes on top of `bytes`, and is no part of the floor.
    pub uncharged_bytes: u64,
    /// What it could have if nobody else grew.
    pub available_bytes: u64,
    /// What it could hold and still give back in time, as its neighbours grow.
    pub safe_bytes: u64,
}

impl Budget {
    /// Whether the budget covers the floor.
    pub fn fits(&self) -> bool {
        self.bytes >= self.floor_bytes
    }

    /// What the participant is told of it.
    pub fn advice(&self) -> Advice {
        Advice {
            available_bytes: self.available_bytes.into(),
            budget_bytes: self.bytes.into(),
            does_not_fit: (!self.fits()).into(),
            uncharged_bytes: self.uncharged_bytes.into(),
            safe_bytes: self.safe_bytes.into(),
            ..Advice::default()
        }
    }
}

/// The result of one division.
#[derive(Clone, Debug, Default)]
pub struct Division {
    /// For each member.
    pub budgets: Vec<Budget>,
    /// For each limit.
    pub outlooks: Vec<Outlook>,
}

/// What is expected of the processes under a limit that do not take part.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// How fast they are growing.
    pub growth_bytes_per_second: u64,
    /// What is kept back for that growth, or in case it starts.
    pub reserve_bytes: u64,
    /// The part of that which no participant may take even for a while.
    pub needed_bytes: u64,
}

/// Divides memory again and again, remembering how neighbours grow and what it gave last.
#[derive(Debug, Default)]
pub struct Divider {
    at: Duration,
    growth: HashMap<u64, Growth>,
    budgets: HashMap<u64, u64>,
    /// What the cache under each limit left to the heaps.
    left_bytes: HashMap<u64, u64>,
}

impl Divider {
    /// The budgets at time `at`, on any steady clock.
    pub fn divide(&mut self, at: Duration, limits: &[Limit], members: &[Member]) -> Division {
        self.divide_with_caches(at, limits, members, &[])
    }

    /// The same, where it is known what the files under some limits would lose with less cache.
    pub fn divide_with_caches(
        &mut self,
        at: Duration,
        limits: &[Limit],
        members: &[Member],
        caches: &[Cache],
    ) -> Division {
        let claims: Vec<Claim> = (members.iter().zip(uncharged_bytes(limits, members)))
            .map(|(member, bytes)| member.claim(bytes))
            .collect();
        let mut loads = vec![Load::default(); limits.len()];
        for (member, claim) in members.iter().zip(&claims) {
            let is_new = !self.budgets.contains_key(&member.id);
            claim.pools.iter().for_each(|&limit| loads[limit].add(member, claim, is_new));
        }
        let earlier = std::mem::take(&mut self.growth);
        let left_bytes = std::mem::take(&mut self.left_bytes);
        let (pools, outlooks): (Vec<Pool>, Vec<Outlook>) = (limits.iter().zip(&loads).enumerate())
            .map(|(place, (limit, load))| {
                let cache_bytes = limit.unused_bytes + load.cache_bytes(limit).0;
                let others = limit.used_bytes.saturating_sub(cache_bytes + load.rss_bytes);
                let mut known = earlier.get(&limit.id).copied();
                if let Some(growth) = known.as_mut().filter(|_| load.joined_bytes > 0) {
                    growth.discount(load.joined_bytes);
                }
                let mut growth = known.unwrap_or(Growth::new(at, others, load.rss_bytes, limit));
                growth.update(at, others, load, limit);
                self.growth.insert(limit.id, growth);
                let (mut pool, outlook) = load.pool(limit, &growth);
                let cache = caches.iter().find(|cache| cache.limit == place);
                let last_bytes = left_bytes.get(&limit.id).copied();
                pool.bytes = load.beside_cache(pool, (limit, &growth), cache, last_bytes);
                self.left_bytes.insert(limit.id, pool.bytes);
                (pool, outlook)
            })
            .unzip();

        let rise = 1.0 - (-at.saturating_sub(self.at).div_duration_f64(RISE_TIME)).exp();
        let last = std::mem::take(&mut self.budgets);
        self.at = at;
        let budgets = (divide(&pools, &claims).into_iter().zip(members).zip(&claims))
            .map(|((due, member), claim)| {
                let from = last
                    .get(&member.id)
                    .map_or(due, |&last| last.max(claim.workable_bytes).min(due));
                let bytes = due.min(from + (((due - from) as f64 * rise) as u64).max(MIB));
                // A budget that was given before its first report is none to rise from.
                let has_reported = member.report.floor_bytes.get().is_some();
                self.budgets.insert(member.id, if has_reported { bytes } else { u64::MAX });
                let over = || member.chain.limits.iter().map(|&at| (&limits[at], at));
                let available = over().map(|(limit, _)| limit.available_bytes(claim.held_bytes));
                let safe = over().map(|(limit, at)| {
                    let bytes =
                        limit.available_bytes(claim.held_bytes + loads[at].cache_bytes(limit).0);
                    bytes.saturating_sub(outlooks[at].needed_bytes)
                });
                Budget {
                    bytes,
                    floor_bytes: claim.floor_bytes,
                    uncharged_bytes: member.rss_bytes - claim.held_bytes,
                    available_bytes: available.min().unwrap_or(0),
                    safe_bytes: safe.min().unwrap_or(0),
                }
            })
            .collect();
        Division { budgets, outlooks }
    }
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
            want_bytes: report.want_bytes.get().unwrap_or(u64::MAX),
            max_bytes: report.max_bytes.get().unwrap_or(u64::MAX),
            // MemBalancer's square-root rule (Kirisame, Shenoy and Panchekha, 2022).
            share: (live.max(MIB) as f64 * pace.clamp(1e-4, 100.0)).sqrt()
                * weight.clamp(*WEIGHTS.start(), *WEIGHTS.end()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(id: u64, limit_mib: u64, used_mib: u64) -> Limit {
        Limit { id, limit_bytes: limit_mib * MIB, used_bytes: used_mib * MIB, ..Limit::default() }
    }

    fn report(floor_mib: u64) -> Report {
        let mut report = Report { floor_bytes: (floor_mib * MIB).into(), ..Report::default() };
        report.likely_floor_bytes = report.floor_bytes;
        report
    }

    #[test]
    fn pages_that_are_charged_elsewhere_come_on_top_of_the_budget_and_off_the_floor() {
        let chain = Chain { limits: vec![1, 0], swap_free_bytes: u64::MAX };
        let report = report(110);
        let member =
            Member { id: 1, chain: &chain, rss_bytes: 110 * MIB, swap_bytes: 0, report: &report };
        let shown = |charged_mib| {
            let limits = [limit(0, 8000, 1000), limit(1, 100, charged_mib)];
            let budget = Divider::default().divide(Duration::ZERO, &limits, &[member]).budgets[0];
            (budget.bytes / MIB, budget.uncharged_bytes / MIB, budget.fits())
        };
        assert_eq!([shown(70), shown(99)], [(96, 40, true), (96, 11, false)]);
    }

    #[test]
    fn a_cache_that_fills_what_a_heap_leaves_does_not_take_its_stock_size() {
        let chain = Chain { limits: vec![0], swap_free_bytes: 0 };
        let mut report = report(100);
        report.default_bytes = (200 * MIB).into();
        for (read_mib, mapped_mib) in [(380, 0), (0, 380)] {
            report.cache_bytes = (mapped_mib * MIB).into();
            let member = Member {
                id: 1,
                chain: &chain,
                rss_bytes: 120 * MIB,
                swap_bytes: 0,
                report: &report,
            };
            let (reused_cache_bytes, droppable_bytes) = (read_mib * MIB, mapped_mib * MIB);
            let full = Limit { reused_cache_bytes, droppable_bytes, ..limit(0, 500, 500) };
            let budget = Divider::default().divide(Duration::ZERO, &[full], &[member]).budgets[0];
            assert!(budget.bytes == 200 * MIB && budget.safe_bytes > 300 * MIB, "{budget:?}");
        }
    }

    #[test]
    fn libraries_that_several_count_leave_them_all_that_is_free() {
        // Four of 100 MiB each, of which 30 are libraries, and 8 MiB of a limit of 400 are never given.
        let chain = Chain { limits: vec![1, 0], swap_free_bytes: u64::MAX };
        let report = report(90);
        let members = [1, 2, 3, 4].map(|id| Member {
            id,
            chain: &chain,
            rss_bytes: 100 * MIB,
            swap_bytes: 0,
            report: &report,
        });
        let shown = |machine_used_mib| {
            let limits = [limit(0, 5000, machine_used_mib), limit(1, 400, 280)];
            let budgets = Divider::default().divide(Duration::ZERO, &limits, &members).budgets;
            let sum = |part: fn(&Budget) -> u64| budgets.iter().map(part).sum::<u64>();
            let whole = sum(|budget| budget.bytes + budget.uncharged_bytes);
            [whole, sum(|budget| budget.uncharged_bytes)].map(|bytes| bytes.div_ceil(MIB))
        };
        // The machine has plenty, and then 100 and 60 MiB beyond its own reserve.
        assert_eq!([1000, 4800, 4840].map(shown), [[512, 120], [500, 120], [460, 120]]);
    }

    #[test]
    fn a_division_before_the_first_report_does_not_hold_the_next_budget_down() {
        let (chain, mut divider) =
            (Chain { limits: vec![0], swap_free_bytes: 0 }, Divider::default());
        let mut first = report(4);
        first.default_bytes = (900 * MIB).into();
        let budgets = [(0, Report::default()), (20, first)].map(|(ms, report)| {
            let member =
                Member { id: 1, chain: &chain, rss_bytes: 4 * MIB, swap_bytes: 0, report: &report };
            let division =
                divider.divide(Duration::from_millis(ms), &[limit(0, 200, 4)], &[member]);
            division.budgets[0].bytes / MIB
        });
        assert!(budgets[0] < 50 && budgets[1] == 196, "{budgets:?}");
    }
}
