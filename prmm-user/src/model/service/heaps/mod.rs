//! How much memory each of a service's heaps is worth, whatever it has been given.
//!
//! A heap needs its live data, and room to allocate in. Each collection frees that room at some cost, so
//! the time in collection falls as the room grows, and a share of time to aim at gives the room.

mod go;
mod java;

use std::collections::BTreeMap;
use std::time::Duration;

use prmm_client::units::MIB;

use super::figures::HeapNeed;
use crate::inspector::Heap;
use crate::monitor::service::Member;

/// The share of its CPU time that a process may spend on collections that more room would spare. It
/// leaves half of the default tolerance to what no counter shows, such as sweeping.
const COLLECTING: f64 = 0.025;
/// A lesser heap of a runtime is taken for a helper's, such as a health check's, until it is this old.
const LASTING: Duration = Duration::from_secs(10);

/// What a process has done while it was watched.
#[derive(Clone, Copy, Debug, Default)]
struct Effort {
    seconds: f64,
    cpu_seconds: f64,
    allocated_bytes: f64,
}

impl Effort {
    /// The room at which collections take [`COLLECTING`], if each takes `cpu_seconds`.
    fn room_bytes(self, cpu_seconds: f64) -> u64 {
        (self.allocated_bytes * cpu_seconds / (COLLECTING * self.cpu_seconds)) as u64
    }

    /// To two digits or so, that it need not be recorded each second.
    fn bytes_per_second(self) -> Option<u64> {
        let rate = (self.seconds > 0.0).then(|| (self.allocated_bytes / self.seconds) as u64)?;
        Some(rate & u64::MAX << rate.max(1).ilog2().saturating_sub(5))
    }

    fn share(self, cpu_seconds: f64) -> Option<f64> {
        (self.cpu_seconds > 0.0)
            .then(|| (cpu_seconds / self.cpu_seconds * 1e3).round().min(1e3) / 1e3)
    }
}

fn in_whole_mib(bytes: u64) -> u64 {
    bytes.min(1 << 56).next_multiple_of(MIB)
}

#[derive(Debug, Default)]
struct Watched {
    /// The process's start, and the time and its CPU time at the first reading of its heap.
    first: Option<[Duration; 3]>,
    java: java::Past,
    go: go::Past,
}

impl Watched {
    fn take(&mut self, member: &Member) -> Option<HeapNeed> {
        let heap = member.sight.heap;
        let (pid, runtime) = (member.pid, heap.runtime()?.into());
        if self.first.is_none_or(|[started, ..]| started != member.started)
            || matches!(heap, Heap::Closed(_))
        {
            *self =
                Self { first: Some([member.started, member.age, member.cpu]), ..Self::default() };
        }
        let [_, age, cpu] = self.first?;
        let effort = Effort {
            seconds: member.age.saturating_sub(age).as_secs_f64(),
            cpu_seconds: member.cpu.saturating_sub(cpu).as_secs_f64(),
            allocated_bytes: 0.0,
        };
        let (need, outside_bytes) = match heap {
            Heap::Java(reading, outside) => (self.java.take(reading, effort), Some(outside)),
            Heap::Go(reading, outside) => (self.go.take(reading, effort), Some(outside)),
            _ => (HeapNeed::default(), None),
        };
        let outside_bytes = outside_bytes.map(in_whole_mib);
        Some(HeapNeed { pid, runtime, outside_bytes, ..need })
    }
}

/// By PID.
#[derive(Debug, Default)]
pub struct Heaps(BTreeMap<u32, Watched>);

impl Heaps {
    /// Gives each member's heap, in their order.
    pub fn read(&mut self, members: &[Member]) -> Vec<Option<HeapNeed>> {
        let mut earlier = std::mem::take(&mut self.0);
        let take = |member: &Member| {
            let mut watched = earlier.remove(&member.pid).unwrap_or_default();
            let heap = watched.take(member)?;
            self.0.insert(member.pid, watched);
            Some(heap)
        };
        let all: Vec<_> = members.iter().map(take).collect();
        let is_helpers = |heap: &HeapNeed, member: &Member| {
            let is_larger = |other: &HeapNeed| {
                other.runtime == heap.runtime && other.need_bytes > heap.need_bytes
            };
            member.age < LASTING && all.iter().flatten().any(is_larger)
        };
        let kept = |(heap, member): (&Option<HeapNeed>, _)| {
            heap.clone().filter(|it| !is_helpers(it, member))
        };
        all.iter().zip(members).map(kept).collect()
    }
}
