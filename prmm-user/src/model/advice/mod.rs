//! The request and the limit to set. `prmm wss`, the agent and the report each feed an [`Adviser`].

mod participants;
mod reason;
mod settings;

use std::collections::BTreeMap;

pub use participants::{spare_bytes, with_participants};
use prmm_client::units::MIB;
use serde::{Deserialize, Serialize};

use super::series::{Distribution, Series};
use super::service::{HeapNeed, Service};

/// The margins over what was measured, in percent. The second is what Kubernetes' own autoscaler adds.
const REQUEST_MARGIN: u64 = 10;
const LIMIT_MARGIN: u64 = 15;
/// A JVM never passes its maximum, and has room under that. This is for its collector's tables.
const JAVA_MARGIN: u64 = 5;
/// After a kill the true peak is unknown, so the limit rises by enough to find it in a few tries.
const KILL_MARGIN: u64 = 50;
/// A container's runtime starts in its cgroup too. CRI-O refuses less than this, and Docker half of it.
const LEAST_LIMIT: u64 = 12 * MIB;
/// Memory is rising if its peak has risen by this part, and this much, in each of the last two quarters.
const RISE: (u64, u64) = (50, MIB);

/// As in a snapshot, field names are a promise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Advice {
    /// The most that it has needed, with no margin.
    pub need_bytes: u64,
    pub request_bytes: u64,
    /// A hard limit, which holds with no swap.
    pub limit_bytes: u64,
    /// A lower one above which it may be swapped, if it had swap and that would do.
    pub high_bytes: Option<u64>,
    /// The variables that go with the limit.
    pub environment: BTreeMap<String, String>,
    pub is_rising: bool,
    pub reason: String,
}

/// What something needs at one moment, besides the heaps that have a need of their own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Need {
    /// What only swap could take: usually, and at its peak.
    pub base_bytes: u64,
    pub peak_bytes: u64,
    /// The files that it uses, and those that would spare it nearly all paging.
    pub file_bytes: u64,
    pub ample_file_bytes: u64,
    /// What would spare it nearly all paging, if it has swap.
    pub swapping_bytes: Option<u64>,
}

impl Need {
    /// `None` while its working set is unknown, or lacks the files that it reads.
    fn of(service: &Service) -> Option<Self> {
        let sees_files = service.sees_reads || service.cgroup.is_some();
        let (wss_bytes, ample_bytes) =
            service.wss_bytes.zip(service.ample_bytes).filter(|_| sees_files)?;
        let file_bytes = service.file_bytes?;
        Some(Self {
            base_bytes: service.base_bytes?,
            peak_bytes: service.peak_base_bytes?,
            file_bytes,
            ample_file_bytes: file_bytes.saturating_add(ample_bytes.saturating_sub(wss_bytes)),
            // A collector walks all of its heap, so a heap's working set is whatever it was given.
            swapping_bytes: (service.has_swap && service.heaps.is_empty()).then_some(ample_bytes),
        })
    }

    fn most_bytes(self) -> u64 {
        self.peak_bytes.saturating_add(self.ample_file_bytes)
    }
}

/// The heaps of one runtime. They share its variable, so each counts as the largest.
#[derive(Clone, Debug, Default)]
struct Family {
    living: Vec<HeapNeed>,
    /// The largest that has ended.
    ended: Option<HeapNeed>,
    /// The most that have had a need at once.
    count: u64,
}

impl Family {
    fn all(&self) -> impl Iterator<Item = &HeapNeed> {
        self.living.iter().chain(&self.ended)
    }

    fn largest(&self) -> Option<&HeapNeed> {
        self.all().max_by_key(|heap| (heap.need_bytes, heap.live_bytes))
    }

    fn bytes(&self) -> u64 {
        self.largest().and_then(|heap| heap.need_bytes).unwrap_or(0).saturating_mul(self.count)
    }

    /// What the limit has for it, with a margin.
    fn limit_bytes(&self) -> u64 {
        let is_java = self.largest().is_some_and(|heap| heap.runtime == "hotspot");
        let percent = if is_java { JAVA_MARGIN } else { LIMIT_MARGIN };
        with_margin(self.bytes(), percent)
    }

    fn renew(&mut self, heaps: Vec<HeapNeed>) {
        self.count =
            self.count.max(heaps.iter().filter(|heap| heap.need_bytes.is_some()).count() as u64);
        let earlier = std::mem::replace(&mut self.living, heaps);
        let gone =
            earlier.into_iter().filter(|old| self.living.iter().all(|new| new.pid != old.pid));
        self.ended =
            gone.chain(self.ended.take()).max_by_key(|heap| (heap.need_bytes, heap.live_bytes));
    }
}

/// Gathers needs for as long as something is watched, in memory that does not grow with the time.
#[derive(Clone, Debug, Default)]
pub struct Adviser {
    usual: Distribution,
    /// At the moment when it needed most.
    peak: Need,
    swapping_bytes: Option<u64>,
    borrowed_bytes: u64,
    /// By runtime.
    families: BTreeMap<String, Family>,
    /// What it held of its own, with its live data.
    course: Series<1>,
    limit_bytes: Option<u64>,
    killed_at_bytes: Option<u64>,
}

fn with_margin(bytes: u64, percent: u64) -> u64 {
    bytes.min(1 << 56) / 100 * (100 + percent)
}

/// Up to the next 8 MiB, or the next MiB where that would be much of it.
fn rounded(bytes: u64) -> u64 {
    bytes.next_multiple_of(if bytes < 64 * MIB { MIB } else { 8 * MIB })
}

/// The limit for a need that has no heap setting to go with it.
pub fn limit_for(need_bytes: u64) -> u64 {
    rounded(with_margin(need_bytes, LIMIT_MARGIN)).max(LEAST_LIMIT)
}

/// The least limit for what was killed at `bytes`.
pub fn after_kill_bytes(bytes: u64) -> u64 {
    rounded(with_margin(bytes, KILL_MARGIN))
}

impl Adviser {
    pub fn add(&mut self, time_ms: u64, need: Need) {
        self.usual.add(need.base_bytes.saturating_add(need.file_bytes));
        self.peak = std::cmp::max_by_key(self.peak, need, |need| need.most_bytes());
        self.swapping_bytes = self.swapping_bytes.max(need.swapping_bytes);
        let sized = self.families.values().flat_map(|family| &family.living);
        let live = sized
            .filter_map(|heap| heap.need_bytes.and(heap.live_bytes).filter(|_| heap.has_collected));
        self.course.push(time_ms, [Some(live.fold(need.base_bytes, u64::saturating_add))]);
    }

    pub fn add_service(&mut self, time_ms: u64, service: &Service) {
        for heap in &service.heaps {
            if !self.families.contains_key(&heap.runtime)
                && self.families.len() < settings::MOST_RUNTIMES
            {
                self.families.insert(heap.runtime.clone(), Family::default());
            }
        }
        for (runtime, family) in &mut self.families {
            family.renew(
                service.heaps.iter().filter(|heap| heap.runtime == *runtime).cloned().collect(),
            );
        }
        self.borrowed_bytes = self.borrowed_bytes.max(service.borrowed_bytes.unwrap_or(0));
        if !service.pids.is_empty() {
            self.limit_bytes = service.limit_bytes;
        }
        Need::of(service).inspect(|&need| self.add(time_ms, need));
    }

    pub fn killed_at(&mut self, bytes: u64) {
        self.killed_at_bytes = self.killed_at_bytes.max(Some(bytes));
    }

    pub fn was_killed(&self) -> bool {
        self.killed_at_bytes.is_some()
    }

    /// The limit that it last had while it had processes.
    pub fn limit_bytes(&self) -> Option<u64> {
        self.limit_bytes
    }

    /// Those that are there, and the largest of each runtime's that have ended.
    pub fn heaps(&self) -> impl Iterator<Item = &HeapNeed> {
        self.families.values().flat_map(Family::all)
    }

    fn is_rising(&self) -> bool {
        let points = &self.course.points;
        let peak_up_to = |quarters: usize| {
            let part = points.iter().take(points.len() * quarters / 4);
            part.filter_map(|&(_, [bytes])| bytes).max()
        };
        let rose = |quarters| {
            let both = peak_up_to(quarters - 1).zip(peak_up_to(quarters));
            both.is_some_and(|(before, after)| after - before > (before / RISE.0).max(RISE.1))
        };
        rose(3) && rose(4)
    }

    /// `None` if no need was ever known.
    pub fn advice(&self) -> Option<Advice> {
        let heaps_bytes = self.families.values().map(Family::bytes).fold(0, u64::saturating_add);
        let need_bytes = self.peak.most_bytes().saturating_add(heaps_bytes);
        let for_heaps: u64 = self.families.values().map(Family::limit_bytes).sum();
        let after_kill = self.killed_at_bytes.map_or(0, after_kill_bytes);
        let limit = |bytes: u64| {
            // After a restart it may be the first to read its program, and then has to hold that too.
            // Files give way to a peak, so they can share the margin.
            let cold_bytes = bytes.saturating_add(heaps_bytes).saturating_add(self.borrowed_bytes);
            let bytes = (with_margin(bytes, LIMIT_MARGIN) + for_heaps).max(cold_bytes.min(1 << 60));
            rounded(bytes).max(after_kill).max(LEAST_LIMIT)
        };
        let limit_bytes = limit(self.peak.most_bytes());
        let usual_bytes = with_margin(self.usual.usual()?, REQUEST_MARGIN);
        let request_bytes = rounded(usual_bytes + heaps_bytes.min(for_heaps)).min(limit_bytes);
        let high_bytes = self.swapping_bytes.filter(|_| self.families.is_empty()).map(limit);
        let advice = Advice {
            need_bytes,
            request_bytes,
            limit_bytes,
            high_bytes: high_bytes.filter(|&bytes| bytes < limit_bytes),
            environment: settings::of(self),
            is_rising: self.is_rising(),
            reason: String::new(),
        };
        Some(Advice { reason: reason::of(self, &advice), ..advice })
    }
}

#[cfg(test)]
mod tests;
