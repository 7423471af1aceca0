//! Which processes `--reclaim` may page, and what is known of each.

use std::time::Duration;

use crate::inspector::Heap;
use crate::model::Model;
use crate::model::event::{Event, Kind};
use crate::model::paging::{Seen, Step};
use crate::model::subject::{Subject, rounded};
use crate::monitor::Id;
use crate::monitor::service::Member;

/// `None` for a heap whose collections cannot be seen, since its collector may walk any of its pages.
fn seen(at: Duration, member: &Member, subject: &Subject, tolerance: f64) -> Option<Seen> {
    let reported = subject.reading.report.map(|report| report.collections);
    let collections = match member.sight.heap {
        Heap::Java(reading, _) if reading.collector.is_some() => Some(reading.old_collections),
        Heap::Go(reading, _) => Some(reading.cycle),
        Heap::None => reported,
        _ => Some(reported?),
    };
    // Paging out costs too, so the faults get half of the tolerance.
    let need_bytes = subject.working_set.estimate(at).ok().map(|estimate| {
        let enough = estimate.curve.iter().find(|point| point.slowdown <= tolerance / 2.0);
        enough.map_or(u64::MAX, |point| point.bytes.max(estimate.bytes))
    });
    let unused_files = subject.working_set.latest().map_or(0, |sweep| sweep.cold_file_bytes);
    Some(Seen {
        resident_bytes: subject.reading.rss_bytes.saturating_sub(unused_files),
        need_bytes,
        collections,
        cpu: member.cpu,
        faulting: Duration::from_nanos(subject.rates.faulting_ns),
    })
}

impl Model {
    /// The passes to order, with the most that each is to page out, and with `None` those to end.
    pub(crate) fn plan_passes(&mut self) -> Vec<(Id, Option<u64>)> {
        let (tolerance, mut orders) = (self.settings.tolerance, Vec::new());
        let services =
            self.services.values().filter(|it| self.settings.reclaims && it.reading.can_swap);
        for member in services.flat_map(|state| &state.reading.members) {
            let Some(subject) = member.id.and_then(|id| self.subjects.get_mut(&id)) else {
                continue;
            };
            let seen = seen(self.at, member, subject, tolerance);
            match seen.and_then(|seen| subject.paging.step(self.at, seen, tolerance)) {
                Some(Step::Pass(bytes)) => orders.push((subject.reading.id, Some(bytes))),
                Some(Step::BackOff(share)) => {
                    orders.push((subject.reading.id, None));
                    let kind = Kind::BackedOff { fault_share: rounded(share, 3) };
                    self.events.push(Event { time_ms: self.time_ms, kind, about: subject.about() });
                }
                None => {}
            }
        }
        orders
    }
}
