//! The adapter's thread: it looks at the heap, reports collections, and carries out decisions.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{Duration, Instant};

use super::Adapter;
use super::levers::{Collector, Levers, Sizes};
use super::residence::Residence;
use super::structs::Flag;
use crate::POLL;
use prmm_client::{Collection, Decision};

/// What the adapter's thread remembers from one look at the heap to the next.
#[derive(Default)]
struct Seen {
    sizes: Sizes,
    used_bytes: u64,
    /// The most in use since the last collection was reported.
    peak_bytes: u64,
    pauses: u64,
    paused_ns: u64,
    /// When the last collection was reported, and how long the program had run before it.
    collected_at: Option<Instant>,
    ran: Duration,
}

impl Seen {
    /// What was allocated shows only between collections, so a heap that collects often is looked
    /// at often. It would otherwise seem idle, and lose its share just when it needs more.
    fn wait(&self) -> Duration {
        let since = self.collected_at.map_or(Duration::MAX, |at| at.elapsed());
        (self.ran.max(since) / 4).clamp(Duration::from_millis(1), POLL)
    }
}

impl Adapter {
    pub(super) fn watch(&self) {
        if !self.vm.attach_as_daemon() {
            return;
        }
        self.is_attached.store(true, Relaxed);
        self.thread.get_or_init(std::thread::current);
        let levers = Levers::new(self.collector, &self.structs, &self.client.options().log);
        let mut residence =
            Residence::new(self.structs.heap_range().filter(|_| self.collector != Collector::Z));
        let mut seen = Seen::default();
        seen.sizes.max_bytes = self.client.options().max_heap_bytes.unwrap_or(u64::MAX);
        let mut forced_since = None;
        while !self.is_dead.load(Relaxed) {
            self.report(&mut seen, &mut residence, forced_since.take());
            let decision = self.client.check();
            // Twice, since each of the two free ratios is held to the other.
            (0..2).for_each(|_| levers.apply(&decision, &seen.sizes, &self.structs));
            self.set_hold(&decision, &seen.sizes);
            let is_due = levers
                .collect_above_bytes(&decision, &seen.sizes)
                .is_some_and(|most| seen.used_bytes > most);
            // While its threads are held the collector sees no allocation, and would start no cycle.
            if decision.collect.is_some() || is_due || self.is_overrunning() {
                self.allocated_bytes.store(0, Relaxed);
                forced_since = Some(Instant::now());
                self.collect();
            } else {
                std::thread::park_timeout(seen.wait());
            }
        }
        self.vm.detach();
        self.is_attached.store(false, Relaxed);
    }

    /// Parallel resizes nothing after JVMTI's collection, and does after `System.gc`.
    fn collect(&self) {
        let is_disabled = self.structs.flag("DisableExplicitGC").is_some_and(Flag::is_on);
        if self.collector == Collector::Parallel && !is_disabled {
            (self.libjvm.system_gc)();
        } else {
            self.jvmti.collect();
        }
    }

    fn set_hold(&self, decision: &Decision, sizes: &Sizes) {
        let ceiling = decision
            .ceiling_bytes
            .filter(|&bytes| self.collector.is_concurrent() && bytes < sizes.max_bytes);
        // Moving objects takes room too.
        let most = ceiling.map(|bytes| bytes - bytes.saturating_sub(sizes.live_bytes) / 8);
        self.hold_above_bytes.store(most.unwrap_or(u64::MAX), Relaxed);
    }

    /// Looks at the heap, and reports a collection if one has ended.
    fn report(&self, seen: &mut Seen, residence: &mut Residence, forced_since: Option<Instant>) {
        let (committed_bytes, used_bytes) = self.heap();
        let (pauses, paused_ns) = (self.pauses.load(Acquire), self.paused_ns.load(Relaxed));
        let was_used = std::mem::replace(&mut seen.used_bytes, used_bytes);
        seen.sizes.committed_bytes = committed_bytes;
        // A concurrent cycle frees memory after its pauses, and has ended when use stops falling.
        let (has_ended, live_bytes) = match forced_since {
            None if self.collector.is_concurrent() => (
                pauses != seen.pauses && used_bytes >= was_used && was_used < seen.peak_bytes,
                was_used,
            ),
            None => (pauses != seen.pauses, used_bytes),
            // What was allocated during a concurrent cycle survives it unexamined, unless a young cycle ran too.
            Some(_) => (true, used_bytes - self.allocated_bytes.load(Relaxed).min(used_bytes / 2)),
        };
        seen.peak_bytes = seen.peak_bytes.max(used_bytes);
        if !has_ended {
            return self.client.resized(committed_bytes);
        }
        // JVMTI does not say what was collected. Only a collection of the old generation leaves
        // clearly less in use than the one before did.
        let is_whole = forced_since.is_some()
            || live_bytes < seen.sizes.live_bytes - seen.sizes.live_bytes / 8;
        let paused =
            Duration::from_nanos(paused_ns - std::mem::replace(&mut seen.paused_ns, paused_ns));
        let before_bytes = std::mem::replace(&mut seen.peak_bytes, used_bytes);
        let last = seen.collected_at.replace(Instant::now());
        seen.ran = last.map_or(Duration::MAX, |at| at.elapsed().saturating_sub(paused));
        self.client.after_collection(&Collection {
            heap_bytes: committed_bytes,
            before_bytes,
            live_bytes,
            duration: forced_since.map_or(paused, |since| since.elapsed()),
            nursery_bytes: (!is_whole).then(|| before_bytes.saturating_sub(seen.sizes.live_bytes)),
            outside_bytes: residence.outside_bytes(),
            ..Collection::default()
        });
        (seen.pauses, seen.sizes.live_bytes) = (pauses, live_bytes);
    }
}
