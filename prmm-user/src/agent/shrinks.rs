//! The sizes that `prmm shrink` has asked cgroups to get under, until each request lapses.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// A user can make cgroups without end, but each request needs a participant there.
const MOST_REQUESTS: usize = 4096;
pub const LONGEST: Duration = Duration::from_secs(3600);

struct Request {
    bytes: u64,
    until: Instant,
    uid: u32,
}

/// By the cgroup's inode number.
#[derive(Default)]
pub struct Shrinks(HashMap<u64, Request>);

impl Shrinks {
    /// `owner` is the cgroup's, if it has a participant. A request for no time withdraws one.
    pub fn ask(
        &mut self,
        now: Instant,
        (uid, owner): (u32, Option<u32>),
        cgroup: u64,
        bytes: u64,
        seconds: u16,
    ) -> Result<()> {
        let owner = owner.context("no process in that cgroup has joined this agent")?;
        ensure!([0, owner].contains(&uid), "only the cgroup's owner or root may ask");
        let is_roots = |old: &Request| old.uid == 0 && old.until > now;
        ensure!(uid == 0 || !self.0.get(&cgroup).is_some_and(is_roots), "root's request holds");
        ensure!(uid == 0 || self.0.len() < MOST_REQUESTS, "it has {MOST_REQUESTS} such requests");
        let lasts = Duration::from_secs(seconds.into());
        ensure!(lasts <= LONGEST, "a request holds for at most {} s", LONGEST.as_secs());
        self.0.insert(cgroup, Request { bytes, until: now + lasts, uid });
        Ok(())
    }

    /// The sizes that hold now.
    pub fn sizes(&mut self, now: Instant) -> HashMap<u64, u64> {
        self.0.retain(|_, request| request.until > now);
        self.0.iter().map(|(&cgroup, request)| (cgroup, request.bytes)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_owner_may_ask_until_root_has_and_each_request_lapses() {
        let (mut shrinks, now) = (Shrinks::default(), Instant::now());
        let mut ask =
            |uid, bytes, seconds| shrinks.ask(now, (uid, Some(7)), 1, bytes, seconds).is_ok();
        let granted = [ask(8, 1, 9), ask(7, 2, 3601), ask(7, 3, 9), ask(0, 4, 5), ask(7, 5, 0)];
        assert_eq!(granted, [false, false, true, true, false]);
        let mut at = |seconds| shrinks.sizes(now + Duration::from_secs(seconds)).get(&1).copied();
        assert_eq!([at(4), at(5)], [Some(4), None]);
    }
}
