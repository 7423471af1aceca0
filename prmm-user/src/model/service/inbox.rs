//! What a process's sweeps have for the services that it is in: a tree, a cgroup, or both.

use super::order::Reuse;
use crate::monitor::Id;
use crate::sampler::Usage;

#[derive(Clone, Debug, Default)]
pub struct Inbox {
    pub latest: Option<Usage>,
    waiting: Vec<(Id, Vec<Reuse>)>,
}

impl Inbox {
    /// A service that has not asked for this many reuses no longer has the process.
    const MOST_WAITING: usize = 8192;

    pub fn take(&mut self, usage: Option<Usage>) {
        self.waiting.retain(|(_, reuses)| reuses.len() < Self::MOST_WAITING);
        for (kind, recency) in usage.iter().flat_map(|usage| usage.kinds.iter().enumerate()) {
            let reuses =
                recency.reuses.iter().map(|&(gap, pages)| (kind, gap, pages, recency.scattered));
            self.waiting.iter_mut().for_each(|(_, waiting)| waiting.extend(reuses.clone()));
        }
        self.latest = usage;
    }

    pub fn pass_on(&mut self, service: Id, reuses: &mut Vec<Reuse>) {
        match self.waiting.iter_mut().find(|(id, _)| *id == service) {
            Some((_, waiting)) => reuses.append(waiting),
            None => self.waiting.push((service, Vec::new())),
        }
    }
}
