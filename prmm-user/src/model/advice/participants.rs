//! Participants whose heaps are known only by their own reports.

use crate::model::service::{HeapNeed, Service};
use crate::model::snapshot::Process;

/// How much more a participant holds than it needs. It needs its floor and half its live data again, or
/// as much of what it holds as pays.
pub fn spare_bytes(process: &Process) -> i64 {
    let held_bytes = process.held_bytes();
    let need = process.heap.as_ref().and_then(|heap| {
        let workable = heap.floor_bytes?.saturating_add(heap.live_bytes? / 2);
        Some(heap.want_bytes.unwrap_or(0).min(held_bytes).max(workable))
    });
    need.and_then(|bytes| held_bytes.checked_signed_diff(bytes)).unwrap_or(0)
}

impl HeapNeed {
    /// It has no need of its own: that is in its service's base.
    pub fn of_participant(process: &Process) -> Option<Self> {
        let heap = process.heap.as_ref()?;
        Some(Self {
            pid: process.pid,
            runtime: heap.runtime.clone(),
            takes_part: true,
            live_bytes: heap.live_bytes,
            has_collected: heap.live_bytes.is_some(),
            has_collected_all: heap.collections > 0,
            ..Self::default()
        })
    }
}

/// A service of a recording that has neither its base nor its heaps, with both from its `members`.
pub fn with_participants<'a>(
    service: &Service,
    members: impl Iterator<Item = &'a Process> + Clone,
) -> Service {
    let spare = members.clone().map(spare_bytes).fold(0, i64::saturating_add);
    let base_bytes = service.pinned_bytes.map(|bytes| bytes.saturating_sub_signed(spare));
    let heaps = members.filter_map(HeapNeed::of_participant).collect();
    Service { base_bytes, peak_base_bytes: base_bytes, heaps, ..service.clone() }
}
