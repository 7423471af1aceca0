//! The one limit that services need if they share it under prmm, beside the sum of their own.

use std::collections::BTreeSet;

use super::digest::Digest;
use crate::model::advice::{limit_for, with_participants};
use crate::model::service::{HeapNeed, Service};
use crate::model::snapshot::{Process, Snapshot};

/// What a heap needs at this moment. Its figures in the service are for its peak, so those of one that takes part
/// are brought down to its present live data, and to the room that pays for it now.
fn heap_bytes(heap: &HeapNeed, process: Option<&Process>) -> u64 {
    let most_bytes = heap.need_bytes.unwrap_or(0);
    let now = process.and_then(|process| process.heap.as_ref()).and_then(|own| {
        let live = own.live_bytes?.min(heap.live_bytes?);
        Some(live.saturating_add(own.want_bytes?.saturating_sub(own.floor_bytes?).max(live / 4)))
    });
    now.map_or(most_bytes, |bytes| bytes.min(most_bytes))
}

/// While a service's need is unknown, all that it holds counts.
fn service_bytes(service: &Service, snapshot: &Snapshot) -> u64 {
    let members = service.pids.iter().filter_map(|&pid| snapshot.process(pid));
    let migrated = service.peak_base_bytes.is_none().then(|| with_participants(service, members));
    let service = migrated.as_ref().unwrap_or(service);
    let Some((base_bytes, file_bytes)) = service.base_bytes.zip(service.file_bytes) else {
        return service.pinned_bytes.unwrap_or(service.held_bytes);
    };
    let heaps = service.heaps.iter().map(|heap| heap_bytes(heap, snapshot.process(heap.pid)));
    heaps.chain([base_bytes, file_bytes]).fold(0, u64::saturating_add)
}

/// The services of a snapshot, but for those whose processes are all in another.
pub fn outermost(snapshot: &Snapshot) -> impl Iterator<Item = &Service> {
    let is_within = |own: &Service, other: &Service| {
        (other.pids.len(), other.id) > (own.pids.len(), own.id)
            && own.pids.iter().all(|&pid| other.has(pid))
    };
    let all = snapshot.services.iter().filter(|service| !service.pids.is_empty());
    all.filter(move |own| !snapshot.services.iter().any(|other| is_within(own, other)))
}

/// What they need between them.
pub fn need_bytes(snapshot: &Snapshot) -> u64 {
    outermost(snapshot).map(|service| service_bytes(service, snapshot)).fold(0, u64::saturating_add)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub services: usize,
    pub shared_bytes: u64,
    pub own_bytes: u64,
    /// Whether some were recorded at other times than the rest, and so count at their peaks throughout.
    pub is_apart: bool,
}

/// Some services, over one recording or several that follow each other.
#[derive(Clone, Debug, Default)]
struct Group {
    names: BTreeSet<String>,
    own_bytes: u64,
    /// From each time until the next, the need; `None` where nothing was recorded.
    steps: Vec<(u64, Option<u64>)>,
}

impl Group {
    /// `None` if one of its services has no advice. After a kill the true peak is unknown, so that is its own limits.
    fn of(digest: &Digest) -> Option<Self> {
        let planned = || digest.services.iter().filter(|(_, service)| service.is_outermost);
        let limits = planned().map(|(_, it)| Some(it.sizes.adviser.advice()?.limit_bytes));
        let own_bytes =
            limits.collect::<Option<Vec<_>>>()?.into_iter().fold(0, u64::saturating_add);
        let least = planned().any(|(_, it)| it.sizes.adviser.was_killed()).then_some(own_bytes);
        let steps =
            digest.needs.points.iter().map(|&(time_ms, [bytes])| (time_ms, bytes.max(least)));
        let steps = steps.chain([(digest.span_ms?.1.saturating_add(1), None)]).collect();
        Some(Self { names: planned().map(|(name, _)| name.clone()).collect(), own_bytes, steps })
    }

    fn at(&self, time_ms: u64) -> Option<u64> {
        self.steps[..self.steps.partition_point(|step| step.0 <= time_ms)].last()?.1
    }

    fn times(&self) -> impl Iterator<Item = u64> {
        self.steps.iter().filter(|step| step.1.is_some()).map(|step| step.0)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let meets = |a: &Self, b: &Self| a.times().any(|time_ms| b.at(time_ms).is_some());
        meets(self, other) || meets(other, self)
    }

    fn peak_bytes(&self) -> u64 {
        self.steps.iter().filter_map(|step| step.1).max().unwrap_or(0)
    }
}

fn plan(recordings: Vec<Group>) -> Option<Plan> {
    // The same services at another time are the same. At the same time, they are another host's.
    let mut groups: Vec<Group> = Vec::new();
    for new in recordings {
        match groups.iter_mut().find(|old| old.names == new.names && !old.overlaps(&new)) {
            Some(old) => {
                old.own_bytes = old.own_bytes.max(new.own_bytes);
                old.steps.extend(new.steps);
                old.steps.sort_unstable();
            }
            None => groups.push(new),
        }
    }
    let peaks: Vec<u64> = groups.iter().map(Group::peak_bytes).collect();
    let total = |time_ms| {
        let each =
            groups.iter().zip(&peaks).map(|(group, &peak)| group.at(time_ms).unwrap_or(peak));
        each.fold(0, u64::saturating_add)
    };
    let need_bytes = groups.iter().flat_map(Group::times).map(total).max()?;
    let own_bytes = groups.iter().map(|group| group.own_bytes).fold(0, u64::saturating_add);
    Some(Plan {
        services: groups.iter().map(|group| group.names.len()).sum(),
        shared_bytes: limit_for(need_bytes).min(own_bytes),
        own_bytes,
        is_apart: groups.iter().any(|a| groups.iter().any(|b| !a.overlaps(b))),
    })
}

impl Plan {
    /// `None` if the need of a service was never known.
    pub fn of<'a>(digests: impl Iterator<Item = &'a Digest>) -> Option<Self> {
        plan(digests.map(Group::of).collect::<Option<_>>()?)
    }
}

#[cfg(test)]
mod tests {
    use prmm_client::units::MIB;

    use super::*;

    /// A service with a limit of 600 MiB, recorded from `start`, whose need has these steps.
    fn group(name: &str, start: u64, needs: [u64; 2]) -> Group {
        let steps = (start..).zip(needs.map(|mib| Some(mib * MIB)).into_iter().chain([None]));
        Group { names: [name.into()].into(), own_bytes: 600 * MIB, steps: steps.collect() }
    }

    #[test]
    fn only_peaks_that_were_seen_to_come_apart_share_their_room() {
        let with = |other| {
            let plan = plan(vec![group("a", 0, [500, 100]), other]).unwrap();
            (plan.services, plan.shared_bytes / MIB, plan.own_bytes / MIB, plan.is_apart)
        };
        assert_eq!(with(group("b", 0, [100, 500])), (2, 696, 1200, false));
        assert_eq!(with(group("b", 0, [500, 100])), (2, 1152, 1200, false));
        assert_eq!(with(group("b", 50, [100, 500])), (2, 1152, 1200, true));
        assert_eq!(with(group("a", 50, [100, 400])), (1, 576, 600, false));
        assert_eq!(with(group("a", 0, [100, 500])), (2, 696, 1200, false));
    }
}
