//! How near reclaim is under each limit, which the sampler must know to do no harm.

use std::collections::HashMap;
use std::time::Duration;

use prmm_budget::limit::Limit;

use crate::sampler::{Reclaim, Surroundings};

/// Reclaim is expected to go on for this long after it was last seen.
const GOES_ON_FOR: Duration = Duration::from_secs(10);
/// In a cgroup that is full when it is first read, it is expected for this long.
const FIRST_LOOK: Duration = Duration::from_secs(1);
/// The machine has much free while it has more than one part in this many.
const MUCH_FREE: u64 = 8;

struct Seen {
    at: Duration,
    turnover: u64,
    running_until: Duration,
}

#[derive(Default)]
pub struct Reclaims(HashMap<u64, Seen>);

impl Reclaims {
    /// For a process under `limits`. With none, its limits are unknown.
    pub fn around(&mut self, at: Duration, limits: &[&Limit], kswapd_wakes: u64) -> Surroundings {
        let nearest = limits.iter().map(|limit| self.under(at, limit, kswapd_wakes)).max();
        Surroundings {
            reclaim: nearest.unwrap_or(Reclaim::Possible),
            has_lazy_pages: limits.iter().any(|limit| limit.lazy_bytes > limit.reserve_bytes()),
            crowd: 0,
        }
    }

    /// Drops the limits that nobody has asked about for long.
    pub fn prune(&mut self, at: Duration) {
        self.0.retain(|_, seen| at < seen.at + GOES_ON_FOR);
    }

    fn under(&mut self, at: Duration, limit: &Limit, kswapd_wakes: u64) -> Reclaim {
        let is_machine = limit.cgroup.is_none();
        let free_bytes = limit.limit_bytes.saturating_sub(limit.used_bytes);
        let is_full = !is_machine && free_bytes < 2 * limit.reserve_bytes();
        let turnover = if is_machine { kswapd_wakes } else { limit.turnover };
        let running_until = if is_full { at + FIRST_LOOK } else { at };
        let seen = self.0.entry(limit.id).or_insert(Seen { at, turnover, running_until });
        if seen.turnover != turnover && (is_full || is_machine) {
            seen.running_until = at + GOES_ON_FOR;
        }
        (seen.at, seen.turnover) = (at, turnover);
        if at < seen.running_until {
            Reclaim::Running
        } else if is_machine && free_bytes > limit.limit_bytes / MUCH_FREE {
            Reclaim::Far
        } else {
            Reclaim::Possible
        }
    }
}

#[cfg(test)]
mod tests {
    use prmm_client::units::MIB;

    use super::*;

    #[test]
    fn reclaim_runs_in_a_cgroup_that_is_full_and_turning_over() {
        let mut reclaims = Reclaims::default();
        for (second, used_mib, turnover, expected) in [
            (0, 256, 0, Reclaim::Running),
            (2, 256, 0, Reclaim::Possible),
            (3, 100, 1, Reclaim::Possible),
            (4, 255, 2, Reclaim::Running),
            (13, 100, 2, Reclaim::Running),
            (14, 256, 2, Reclaim::Possible),
        ] {
            let (cgroup, limit_bytes, used_bytes) = (Some("/a".into()), 256 * MIB, used_mib * MIB);
            let limit =
                Limit { cgroup, id: 1, limit_bytes, used_bytes, turnover, ..Limit::default() };
            let found = reclaims.around(Duration::from_secs(second), &[&limit], 0).reclaim;
            assert_eq!(found, expected, "at {second} s");
        }
    }

    #[test]
    fn reclaim_is_far_on_a_machine_with_much_free_until_kswapd_wakes() {
        let mut reclaims = Reclaims::default();
        let mut with = |used_bytes, wakes| {
            let machine = Limit { limit_bytes: 800, used_bytes, ..Limit::default() };
            reclaims.around(Duration::ZERO, &[&machine], wakes).reclaim
        };
        assert_eq!(
            [with(100, 5), with(750, 5), with(100, 6)],
            [Reclaim::Far, Reclaim::Possible, Reclaim::Running]
        );
    }
}
