//! The message area's collector: its cycles, cut into steps (section 5.1).
//!
//! A cycle empties the from-space. One in which every process is active also shades the old
//! generation's roots; marking then goes on over the following cycles, and sweeping after it.

use std::mem::{swap, take};
use std::time::Instant;

use prmm_client::Collection;
use prmm_client::pacing::{Quantum, Step};

use super::old::{PAGE, Phase as OldPhase};
use super::queue::Queue;
use super::quota::Quota;
use super::rescue::Rescue;
use super::sizing::Limits;
use super::term::Term;
use super::{Heap, Mode, local};

/// If the program gets this far past a full nursery, the quantum yields: 32 MiB.
const MOST_OVERRUN: usize = 1 << 22;
/// What it costs to turn to a process, in words scanned.
const PROCESS_COST: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Resting,
    /// Before marking, every process from this one on is yet to be listed for the next cycle.
    Listing(usize),
    Rescuing,
    Tidying,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Forced {
    #[default]
    No,
    Asked,
    UnderWay,
}

#[derive(Default)]
pub struct Collector {
    pub phase: Phase,
    pub cycle: u64,
    /// Whether this cycle shades the old generation's roots.
    pub is_marking: bool,
    /// The processes that may still reach the from-space.
    pub active: Queue,
    /// Those that have run or had a message since the flip. Only they can reach the nursery.
    pub next: Queue,
    gray: Vec<(Term, usize)>,
    copied_words: usize,
    forced: Forced,
    pub limits: Limits,
    /// What the last marking found, with the binaries that it left.
    pub live_words: usize,
    /// What was occupied as this cycle began, and the most that marking can find.
    before_words: usize,
    markable_words: usize,
    /// How much is to be marked by the next flip.
    goal_words: usize,
    /// How often the processes have been asked to collect their whole heaps, and if since marking.
    pub calls: u64,
    has_called: bool,
    /// The nursery's top after the last step.
    stepped_at: usize,
    ended: Vec<Collection>,
}

impl Heap {
    /// Whether the program has allocated enough that [`Heap::step`] is due.
    #[inline(always)]
    pub fn is_step_due(&self) -> bool {
        self.young.nursery.used.end >= self.young.limit
    }

    /// Whether a step would get on with a collection, even with nothing more allocated.
    pub fn has_work(&self) -> bool {
        let is_owed = match self.old.phase {
            OldPhase::Resting => false,
            OldPhase::Marking => self.old.marked_words < self.collector.goal_words,
            _ => true,
        };
        is_owed || self.collector.phase != Phase::Resting || self.is_forced()
    }

    /// Asks for a collection of everything, which gives the kernel all that it frees.
    pub fn force(&mut self) {
        if self.collector.forced == Forced::No {
            (self.collector.forced, self.collector.goal_words) = (Forced::Asked, usize::MAX);
        }
    }

    /// Whether such a collection has yet to end.
    pub fn is_forced(&self) -> bool {
        self.collector.forced != Forced::No
    }

    /// Whether a send has put far more in the young generation than its steps were paced for.
    pub fn is_behind(&self) -> bool {
        self.young.from.used.len() > 2 * self.young.size
    }

    /// The collections that have ended since this was last called.
    pub fn take_ended(&mut self) -> Vec<Collection> {
        take(&mut self.collector.ended)
    }

    /// Collects the message area for one quantum; or in the other modes, to the end. Call it with
    /// every live term in a process's roots, and then call [`Heap::allow`].
    pub fn step(&mut self, quantum: Quantum) -> Step {
        let (start, used) = (Instant::now(), self.young.nursery.used.clone());
        let keeps_up = used.len() < self.young.size + MOST_OVERRUN || !self.has_work();
        let quantum = Some(quantum).filter(|_| self.mode == Mode::Incremental && keeps_up);
        let allocated = if self.has_work() { used.end - self.collector.stepped_at } else { 0 };
        let mut quota = Quota::new(quantum, start, allocated);
        self.work(&mut quota);
        self.collector.stepped_at = self.young.nursery.used.end;
        self.counts.steps += 1;
        // What is left of the roots is not known, so it is never taken to be less than two steps.
        let remaining = self.remaining_words().max(2 * quota.done_words()).max(1);
        Step {
            duration: start.elapsed(),
            done_bytes: 8 * quota.done_words() as u64,
            remaining_bytes: if self.has_work() { 8 * remaining as u64 } else { 0 },
            free_bytes: 8 * self.young.free() as u64,
        }
    }

    /// Sets the allocation limit: the next step is due after this much.
    pub fn allow(&mut self, bytes: u64) {
        let words = if self.has_work() { bytes as usize / 8 } else { usize::MAX };
        self.young.limit = self.young.nursery.used.end + words.min(self.young.free());
    }

    fn remaining_words(&self) -> usize {
        let Collector { goal_words, markable_words, copied_words, active, .. } = &self.collector;
        let old = match self.old.phase {
            OldPhase::Resting => 0,
            OldPhase::Sweeping(pages) => pages * PAGE / 64,
            _ => (*goal_words).min(*markable_words).saturating_sub(self.old.marked_words),
        };
        self.young.from.used.len().saturating_sub(*copied_words) + active.len() * PROCESS_COST + old
    }

    fn work(&mut self, quota: &mut Quota) -> Option<()> {
        loop {
            match self.collector.phase {
                Phase::Resting => {
                    self.collect_old(quota)?;
                    if self.young.free() > 0 && self.collector.forced != Forced::Asked {
                        return Some(());
                    }
                    self.begin();
                }
                Phase::Listing(number) if number < self.processes.end() => {
                    quota.scan(4)?;
                    self.collector.next.insert(number);
                    self.collector.phase = Phase::Listing(number + 1);
                }
                Phase::Listing(_) => self.flip(true),
                Phase::Rescuing => self.rescue(quota)?,
                Phase::Tidying => self.tidy(quota)?,
            }
        }
    }

    fn begin(&mut self) {
        let occupied = self.occupied_words();
        let collector = &mut self.collector;
        if self.old.phase != OldPhase::Resting {
            return self.flip(false);
        }
        // Dead objects in a local heap keep messages alive. So before marking is due, each process
        // that runs is asked to collect its own.
        let is_halfway = occupied > collector.live_words.midpoint(collector.limits.trigger);
        collector.calls += u64::from(is_halfway && !collector.has_called);
        collector.has_called = is_halfway;
        if collector.forced == Forced::Asked {
            collector.forced = Forced::UnderWay;
        } else if occupied < collector.limits.trigger {
            return self.flip(false);
        }
        collector.phase = Phase::Listing(0);
    }

    fn flip(&mut self, is_marking: bool) {
        let occupied = self.occupied_words();
        let collector = &mut self.collector;
        collector.before_words = occupied + self.young.nursery.used.len();
        if is_marking {
            self.old.begin_marking();
            collector.markable_words = self.old.used_words;
        }
        // Marking is to end before the room does, even if all is live and all is promoted.
        let cycles = collector.limits.old.saturating_sub(occupied) / self.young.size;
        let is_paced =
            self.mode == Mode::Incremental && collector.forced == Forced::No && cycles > 1;
        let share = |marked| marked + 1 + collector.markable_words.saturating_sub(marked) / cycles;
        collector.goal_words = if is_paced { share(self.old.marked_words) } else { usize::MAX };
        self.young.flip();
        self.young.size = collector.limits.nursery;
        swap(&mut collector.active, &mut collector.next);
        collector.next.insert(self.processes.number);
        (collector.phase, collector.is_marking) = (Phase::Rescuing, is_marking);
        (collector.cycle, collector.copied_words) = (collector.cycle + 1, 0);
        self.answer_call();
    }

    fn rescuer<'a>(&'a mut self, quota: &'a mut Quota) -> (Rescue<'a>, &'a mut super::Processes) {
        let Collector { gray, copied_words, is_marking, .. } = &mut self.collector;
        let (arena, young, old) = (&mut self.store.arena, &mut self.young, &mut self.old);
        let rescue =
            Rescue { arena, young, old, quota, gray, copied_words, is_marking: *is_marking };
        (rescue, &mut self.processes)
    }

    fn rescue(&mut self, quota: &mut Quota) -> Option<()> {
        self.rescuer(quota).0.gray_stack()?;
        self.rescuer(quota).0.nursery()?;
        while let Some(number) = self.collector.active.front() {
            if self.processes.get(number).cycle != self.collector.cycle {
                self.rewind(number, quota)?;
            }
            let (mut rescue, processes) = self.rescuer(quota);
            rescue.process(processes.get_mut(number))?;
            self.collector.active.remove(number);
        }
        (self.collector.phase, self.collector.is_marking) = (Phase::Tidying, false);
        Some(())
    }

    /// Readies a process's cursors for this cycle. A forced one first collects its whole heap.
    fn rewind(&mut self, number: usize, quota: &mut Quota) -> Option<()> {
        let (process, is_marking) = (self.processes.get_mut(number), self.collector.is_marking);
        let collects = is_marking && self.collector.forced == Forced::UnderWay;
        quota.scan(PROCESS_COST + if collects { process.local.words() } else { 0 })?;
        if collects {
            local::collect(process, &mut self.store, true);
        }
        let local = &mut process.local;
        for cursor in
            [&mut process.stack.cursor, &mut process.mailbox.cursor, &mut local.young_cursor]
        {
            cursor.scanned = if is_marking { 0 } else { cursor.clean };
        }
        (local.old_scanned, local.remembered_scanned, process.cycle) = (0, 0, self.collector.cycle);
        Some(())
    }

    fn tidy(&mut self, quota: &mut Quota) -> Option<()> {
        let mut freed_bytes = 0;
        while let Some(&handle) = self.young.from.handles.last() {
            quota.scan(4 + take(&mut freed_bytes) / 64)?;
            self.young.from.handles.pop();
            match self.young.forwarded(Term::boxed(handle.address)) {
                Some(copy) => {
                    self.old.handles.push(super::Handle { address: copy.address(), ..handle })
                }
                None => freed_bytes = self.store.binaries.release(handle),
            }
        }
        let kept = if self.is_forced() { 0 } else { self.young.size + self.young.size / 4 };
        self.young.tidy(&mut self.store.arena, kept, quota)?;
        self.collector.phase = Phase::Resting;
        self.counts.cycles += 1;
        self.report(Some(8 * self.young.size as u64));
        Some(())
    }

    fn collect_old(&mut self, quota: &mut Quota) -> Option<()> {
        if self.old.phase == OldPhase::Marking {
            self.old.mark(&self.store.arena, self.collector.goal_words, quota)?;
        }
        if matches!(self.old.phase, OldPhase::Resting | OldPhase::Marking) {
            return Some(());
        }
        let is_forced = self.collector.forced == Forced::UnderWay;
        let binary_words = self.store.binaries.bytes / 8;
        let limits = self.limits_for(self.old.marked_words + binary_words);
        let kept = if is_forced { 0 } else { limits.old.saturating_sub(binary_words) };
        self.old.sweep(&mut self.store.arena, &mut self.store.binaries, kept, quota)?;
        if is_forced {
            self.store.blocks.trim(&mut self.store.arena);
            self.collector.forced = Forced::No;
        }
        // What was promoted during marking has not been judged, and is taken to be as live as the rest.
        let Collector { markable_words, .. } = self.collector;
        let (marked, used) = (self.old.marked_words, self.old.used_words);
        let share = marked as f64 / markable_words.max(1) as f64;
        let promoted = (used.saturating_sub(marked) as f64 * share) as usize;
        self.collector.live_words = marked + promoted + self.store.binaries.bytes / 8;
        self.collector.limits = self.limits_for(self.collector.live_words);
        (self.collector.before_words, self.collector.has_called) = (self.occupied_words(), false);
        self.counts.markings += 1;
        self.report(None);
        Some(())
    }

    fn report(&mut self, nursery_bytes: Option<u64>) {
        let collection = Collection {
            heap_bytes: self.bytes(),
            before_bytes: 8 * self.collector.before_words as u64,
            live_bytes: 8 * self.occupied_words() as u64,
            nursery_bytes,
            copying_bytes: 8 * self.young.size as u64,
            copied_bytes: 8 * self.collector.copied_words as u64,
            ..Collection::default()
        };
        self.collector.ended.push(collection);
    }
}
