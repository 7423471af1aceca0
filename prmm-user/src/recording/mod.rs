//! Recordings: one line of JSON for each event and each second. `docs/formats.md` is the
//! specification. Every line is written whole with one call, so a kill can cut only the last.

mod compression;
mod reader;
mod services;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use compression::Input;
pub use reader::{Entry, Reader};
use serde::{Deserialize, Serialize};
pub use writer::Writer;

use crate::model::event::Event;
use crate::model::service::Service;
use crate::model::snapshot::{Health, Limit, Machine, Pressure, Process};

/// The format's version. Adding a field or a kind of line does not change it.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    prmm_recording: u32,
}

/// A line after the header. One with neither field is from a later release.
#[derive(Default, Serialize, Deserialize)]
struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    event: Option<Event>,
    #[serde(skip_serializing_if = "Option::is_none")]
    frame: Option<Frame>,
}

/// How a snapshot differs from the one before.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Frame {
    time_ms: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gone: Vec<u32>,
    /// Processes that are new, or have changed in more than their figures.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    processes: Vec<Process>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    figures: Vec<Figures>,
    /// A PID, and what has become of its saving.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    savings: Vec<(u32, [u64; 4])>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    services: Vec<Service>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    service_figures: Vec<services::Figures>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    service_needs: Vec<services::Needs>,
    limits: Vec<Limit>,
    machine: Machine,
    #[serde(skip_serializing_if = "Option::is_none")]
    health: Option<Health>,
    /// The agent's and the probes', which the health has too.
    #[serde(skip_serializing_if = "Option::is_none")]
    cpu_ns: Option<[Option<u64>; 2]>,
}

/// Whether the curve that came with the first WSS will do for the second.
fn has_same_curve(old: Option<u64>, new: Option<u64>) -> bool {
    old.zip(new).map_or(old == new, |(old, new)| old.abs_diff(new) <= old / 10)
}

/// What changes from second to second, as an array: a fifth of the bytes that names would take.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Figures(u32, u64, u64, [Option<u64>; 5], Pressure, u64, f64, u64, f64, Option<HeapFigures>);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct HeapFigures([Option<u64>; 5], [u64; 3]);

impl Figures {
    fn of(p: &Process) -> Self {
        let heap = p.heap.as_ref().map(|h| {
            HeapFigures(
                [h.size_bytes, h.live_bytes, h.target_bytes, h.floor_bytes, h.want_bytes],
                [h.collections, h.collection_ns, h.forced_collections],
            )
        });
        let known = [
            p.wss_bytes,
            p.peak_wss_bytes,
            p.available_bytes,
            p.budget_bytes,
            p.major_fault_cost_ns,
        ];
        Self(
            p.pid,
            p.rss_bytes,
            p.swap_bytes,
            known,
            p.pressure,
            p.major_faults,
            p.major_faults_per_second,
            p.reclaim_stall_ns,
            p.reclaim_stall_share,
            heap,
        )
    }

    fn put_in(self, p: &mut Process) {
        let (known, heap);
        Self(
            p.pid,
            p.rss_bytes,
            p.swap_bytes,
            known,
            p.pressure,
            p.major_faults,
            p.major_faults_per_second,
            p.reclaim_stall_ns,
            p.reclaim_stall_share,
            heap,
        ) = self;
        [p.wss_bytes, p.peak_wss_bytes, p.available_bytes, p.budget_bytes, p.major_fault_cost_ns] =
            known;
        if let (Some(h), Some(HeapFigures(sizes, counts))) = (&mut p.heap, heap) {
            [h.size_bytes, h.live_bytes, h.target_bytes, h.floor_bytes, h.want_bytes] = sizes;
            [h.collections, h.collection_ns, h.forced_collections] = counts;
        }
    }
}
