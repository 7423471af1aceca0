//! Divides the memory under nested limits among the processes that claim it.

/// The memory under one limit that the claimants can have between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pool {
    /// What can be given freely.
    pub bytes: u64,
    /// What can be given to keep heaps workable: `bytes`, what is kept back, and reused cache.
    pub stretched_bytes: u64,
}

/// One process's claim. Each size is met for everyone before the next is met for anyone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    /// The pools that it draws on. A pool must come after those that enclose it in the list of pools.
    pub pools: Vec<usize>,
    /// What it holds now.
    pub held_bytes: u64,
    /// Less than this does not fit.
    pub floor_bytes: u64,
    /// Less than this costs much time, or is less than the user asked for.
    pub workable_bytes: u64,
    /// It would hold this without prmm.
    pub default_bytes: u64,
    /// More than this does not pay.
    pub want_bytes: u64,
    /// More than this cannot be used.
    pub max_bytes: u64,
    /// Memory above the floors goes in proportion to this.
    pub share: f64,
}

/// Each claim's budget. Under every pool, the budgets add up to no more than it.
pub fn divide(pools: &[Pool], claims: &[Claim]) -> Vec<u64> {
    let mut members = vec![Vec::new(); pools.len()];
    for (index, claim) in claims.iter().enumerate() {
        claim.pools.iter().for_each(|&pool| members[pool].push(index));
    }
    let mut filling = Filling { claims, members, budgets: vec![0; claims.len()] };
    let by_share = |claim: &Claim| (claim.floor_bytes, claim.share);
    // Floors rise evenly, so a claim that is absurd cannot take one that is modest.
    filling.raise(|pool| pools[pool].stretched_bytes, |i| claims[i].floor_bytes, |_| (0, 1.0));
    let floors = filling.budgets.clone();
    filling.raise(|pool| pools[pool].stretched_bytes, |i| claims[i].workable_bytes, by_share);
    filling.raise(|pool| pools[pool].bytes, |i| claims[i].default_bytes, by_share);
    filling.raise(|pool| pools[pool].bytes, |i| claims[i].want_bytes, by_share);
    filling.raise(|pool| pools[pool].bytes, |i| claims[i].max_bytes, by_share);

    // Memory that is taken from one claim goes to another only once it has been given back.
    let due = filling.budgets.clone();
    let room: Vec<u64> = (filling.members.iter().zip(pools))
        .map(|(members, pool)| {
            let owed = members.iter().map(|&i| claims[i].held_bytes.saturating_sub(due[i])).sum();
            let granted: u64 = members.iter().map(|&i| due[i]).sum();
            pool.bytes.max(granted).saturating_sub(owed)
        })
        .collect();
    for (i, budget) in filling.budgets.iter_mut().enumerate() {
        *budget = due[i].min(claims[i].held_bytes).max(floors[i]);
    }
    filling.raise(|pool| room[pool], |i| due[i], by_share);
    filling.budgets
}

struct Filling<'a> {
    claims: &'a [Claim],
    members: Vec<Vec<usize>>,
    budgets: Vec<u64>,
}

impl Filling<'_> {
    /// Raises each budget towards `goal`, along the line that `slope` gives as (start, rate), as
    /// far as every pool's `capacity` allows. Inner pools go first and cap their members.
    fn raise(
        &mut self,
        capacity: impl Fn(usize) -> u64,
        goal: impl Fn(usize) -> u64,
        slope: impl Fn(&Claim) -> (u64, f64),
    ) {
        let mut caps: Vec<u64> = (self.claims.iter().zip(&self.budgets).enumerate())
            .map(|(i, (claim, &budget))| goal(i).min(claim.max_bytes).max(budget))
            .collect();
        for (pool, members) in self.members.iter().enumerate().rev() {
            let capacity = capacity(pool);
            let total_rate: f64 = members.iter().map(|&i| slope(&self.claims[i]).1).sum();
            let at = |level: f64, i: usize, cap: u64| {
                let (start, rate) = slope(&self.claims[i]);
                start.saturating_add((level * rate / total_rate) as u64).clamp(self.budgets[i], cap)
            };
            let fits = |level: f64| {
                let sum =
                    members.iter().fold(0u64, |sum, &i| sum.saturating_add(at(level, i, caps[i])));
                sum <= capacity
            };
            if fits(f64::MAX) {
                continue;
            }
            let level = highest(fits);
            for &i in members {
                caps[i] = level.map_or(self.budgets[i], |level| at(level, i, caps[i]));
            }
        }
        self.budgets = caps;
    }
}

/// The highest level that `fits`. Positive floats are ordered as their bits are, so a search of
/// the bits covers every magnitude in 63 steps.
fn highest(fits: impl Fn(f64) -> bool) -> Option<f64> {
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if fits(f64::from_bits(middle)) { &mut low } else { &mut high }) = middle;
    }
    Some(f64::from_bits(low)).filter(|&level| fits(level))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn pool(bytes: u64) -> Pool {
        Pool { bytes, stretched_bytes: bytes }
    }

    fn claim(floor_bytes: u64, share: f64) -> Claim {
        Claim {
            pools: vec![0],
            floor_bytes,
            want_bytes: u64::MAX,
            max_bytes: u64::MAX,
            share,
            ..Claim::default()
        }
    }

    #[test]
    fn what_is_above_the_floors_goes_by_share() {
        assert_eq!(divide(&[pool(1000)], &[claim(100, 1.0), claim(300, 2.0)]), [300, 700]);
    }

    #[test]
    fn what_one_does_not_want_goes_to_the_other() {
        let sated = Claim { want_bytes: 150, ..claim(100, 9.0) };
        assert_eq!(divide(&[pool(1000)], &[sated, claim(300, 1.0)]), [150, 850]);
    }

    #[test]
    fn nobody_is_lent_anything_until_everybody_has_a_default_size() {
        let modest = Claim { default_bytes: 700, ..claim(100, 0.01) };
        assert_eq!(divide(&[pool(1000)], &[modest, claim(100, 9.0)]), [700, 300]);
    }

    #[test]
    fn an_inner_limit_caps_its_members_only() {
        let inner = Claim { pools: vec![1, 0], ..claim(100, 1.0) };
        assert_eq!(divide(&[pool(1000), pool(200)], &[inner, claim(100, 1.0)]), [200, 800]);
    }

    #[test]
    fn an_absurd_claim_leaves_a_modest_floor_whole() {
        let absurd = Claim { workable_bytes: u64::MAX, ..claim(u64::MAX, 1e30) };
        assert_eq!(divide(&[pool(1000)], &[absurd, claim(300, 1.0)]), [700, 300]);
    }

    #[test]
    fn the_reserve_is_spent_only_on_keeping_heaps_workable() {
        let pools = [Pool { bytes: 100, stretched_bytes: 500 }];
        assert_eq!(divide(&pools, &[Claim { workable_bytes: 250, ..claim(200, 1.0) }]), [250]);
    }

    #[test]
    fn memory_is_passed_on_only_once_it_is_given_back() {
        let budgets = |held_bytes| {
            divide(&[pool(1000)], &[Claim { held_bytes, ..claim(100, 1.0) }, claim(100, 1.0)])
        };
        assert_eq!(
            [budgets(850), budgets(700), budgets(500)],
            [[500, 150], [500, 300], [500, 500]]
        );
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(2011), failure_persistence: None, ..Config::default() })]

        #[test]
        fn budgets_never_pass_a_limit_and_floors_that_fit_are_met(
            sizes in prop::array::uniform3((0..4000u64, 0..500u64)),
            asks in prop::collection::vec((0..3usize, prop::array::uniform4(0..900u64), 0.001..1000.0), 1..8),
        ) {
            let pools = sizes.map(|(bytes, more)| Pool { bytes, stretched_bytes: bytes + more });
            let claims: Vec<_> = asks.iter().map(|&(leaf, [held_bytes, floor, workable_bytes, want_bytes], share)| Claim {
                pools: if leaf == 0 { vec![0] } else { vec![leaf, 0] },
                held_bytes, workable_bytes, want_bytes, ..claim(floor, share)
            }).collect();
            let budgets = divide(&pools, &claims);
            let sum = |pool, size: &dyn Fn(usize) -> u64| -> u64 {
                (0..claims.len()).filter(|&i| claims[i].pools.contains(&pool)).map(size).sum()
            };
            for (index, pool) in pools.iter().enumerate() {
                prop_assert!(sum(index, &|i| budgets[i]) <= pool.stretched_bytes);
            }
            if (0..3).all(|pool| sum(pool, &|i| claims[i].floor_bytes) <= pools[pool].stretched_bytes) {
                prop_assert!(claims.iter().zip(&budgets).all(|(claim, &budget)| budget >= claim.floor_bytes));
            }
        }
    }
}
