//! Keeps a service open for the cgroup of each sampled process.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::monitor::service::scope::{Place, Scope};
use crate::monitor::{Id, Monitor};

/// A service outlives its last sampled process by this long, so that a restart or the next step of a
/// build finds its history.
const LINGERS: Duration = Duration::from_secs(10);

/// Each open one, and when it was last wanted.
#[derive(Default)]
pub struct Units(BTreeMap<Place, (Id, Instant)>);

impl Units {
    /// `takes_part` says which processes are participants.
    pub fn refresh(
        &mut self,
        now: Instant,
        monitor: &mut Monitor,
        takes_part: impl Fn(Id) -> bool,
    ) {
        let wanted = monitor.units(takes_part);
        // A process has one cgroup's ledger. What is below a cgroup comes right after it.
        let holds =
            |outer: &Place, inner: &Place| inner != outer && inner.dir.starts_with(&outer.dir);
        let is_outer = |place: &Place| wanted.range(place..).take(2).any(|next| holds(place, next));
        let is_over = |place: &Place, &mut (_, at): &mut (Id, Instant)| {
            let is_taken_in = || wanted.iter().any(|outer| holds(outer, place) && !is_outer(outer));
            is_outer(place)
                || (!wanted.contains(place)
                    && (now > at + LINGERS || !place.dir.exists() || is_taken_in()))
        };
        self.0.extract_if(.., is_over).for_each(|(_, (id, _))| monitor.close_service(id));
        for place in wanted.iter().filter(|place| !is_outer(place)) {
            let id = self.0.get(place).map(|&(id, _)| id);
            let id = id.or_else(|| monitor.open_service(Scope::Cgroup(place.clone()), false).ok());
            self.0.extend(id.map(|id| (place.clone(), (id, now))));
        }
    }
}
