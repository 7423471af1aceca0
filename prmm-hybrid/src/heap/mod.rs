//! The hybrid heap of Sagonas and Wilhelmsson (2004), whose sections the comments cite.
//!
//! Each process has a local heap, and all share a message area and the large binaries. Pointers run
//! one way, from a local heap to the message area, and objects never change.
//!
//! Allocation never collects. At a safe point the caller puts its terms in the running process's
//! roots, and calls [`Heap::collect_local`] and [`Heap::step`] if they are due.
//!
//! ```
//! use prmm_client::pacing::Quantum;
//! use prmm_hybrid::heap::{Heap, Mode, Space, Term};
//!
//! let mut heap = Heap::new(Mode::Incremental, None)?;
//! let [one, nil] = [Term::immediate(0, 1), Term::immediate(1, 0)];
//! let receiver = heap.spawn(nil);
//! let list = heap.cons(Space::Shared, one, nil);
//! heap.send(receiver, list);
//! heap.force();
//! while heap.has_work() {
//!     heap.step(Quantum::Work(16));
//! }
//! let message = heap.process(receiver).mailbox.get(0);
//! assert_eq!(message.and_then(|list| heap.split(list)), Some((one, nil)));
//! assert_eq!(heap.counts().copied_words, 0);
//! # Ok::<(), std::io::Error>(())
//! ```

mod arena;
mod binaries;
mod bits;
mod blocks;
mod collector;
mod local;
mod objects;
mod old;
mod process;
mod queue;
mod quota;
mod rescue;
mod send;
mod sizing;
mod term;
mod verify;
#[allow(unsafe_code)]
mod words;
mod young;

use std::io;

use arena::Arena;
use binaries::{Binaries, Handle};
use blocks::Blocks;
use collector::Collector;
use old::Old;
use process::Processes;
pub use process::{Mailbox, Process, Stack};
use sizing::Limits;
pub use sizing::Size;
pub use term::{Kind, Term};
pub use verify::Broken;
use young::Young;

/// How messages are kept and collected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// A message area that is collected in steps
    #[default]
    Incremental,
    /// A message area that is collected all at once
    StopTheWorld,
    /// No message area: each message is copied to its receiver's heap
    Private,
}

/// Where an object is to be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Space {
    /// In the running process's heap.
    #[default]
    Local,
    /// In the message area, if there is one and no part of the object is local.
    Shared,
    /// For good. Its parts must be literals too.
    Literal,
}

/// What has happened so far.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Counts {
    /// Processes spawned.
    pub processes: u64,
    /// Messages sent.
    pub messages: u64,
    /// Those of them that were sent with no test.
    pub untested_messages: u64,
    /// Words copied at sends and spawns.
    pub copied_words: u64,
    /// Collections of a local heap that were due.
    pub local_collections: u64,
    /// Pauses for the message area.
    pub steps: u64,
    /// Collections of its young generation.
    pub cycles: u64,
    /// Collections of its old generation.
    pub markings: u64,
}

/// What every space draws on.
struct Store {
    arena: Arena,
    blocks: Blocks,
    binaries: Binaries,
}

/// All the processes' memory. Processes are known by numbers, which are used again after they exit.
pub struct Heap {
    mode: Mode,
    size: Size,
    nursery_words: Option<usize>,
    store: Store,
    young: Young,
    old: Old,
    collector: Collector,
    processes: Processes,
    literal_top: usize,
    literal_handles: Vec<Handle>,
    /// Kept between sends for its capacity.
    unscanned: Vec<usize>,
    counts: Counts,
}

impl Heap {
    /// A heap in which process 0 is running. With no `nursery_words`, the size decides.
    pub fn new(mode: Mode, nursery_words: Option<usize>) -> io::Result<Self> {
        // Each region has 128 GiB of addresses, or what a limit on them allows.
        let mut shifts = (21..=34).rev().map(|shift| {
            // Half as much again must be left for all else.
            drop(words::Words::reserve(9 << shift)?);
            let arena = Arena::reserve(shift)?;
            io::Result::Ok((Young::new(&arena)?, Old::new(&arena)?, arena))
        });
        let (young, old, arena) = shifts.find_map(Result::ok).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut heap = Self {
            mode,
            size: Size::AtMost(u64::MAX),
            nursery_words: nursery_words.map(|words| words.clamp(1, 1 << 40)),
            store: Store { blocks: Blocks::new(&arena), binaries: Binaries::default(), arena },
            young,
            old,
            collector: Collector::default(),
            processes: Processes::default(),
            literal_top: 2,
            literal_handles: Vec::new(),
            unscanned: Vec::new(),
            counts: Counts::default(),
        };
        heap.processes.add();
        heap.switch_to(0);
        heap.resize(heap.size);
        heap.young.size = heap.collector.limits.nursery;
        heap.allow(0);
        Ok(heap)
    }

    /// The running process's roots.
    #[inline(always)]
    pub fn running(&self) -> &Process {
        &self.processes.running
    }

    /// The same, to change. It may be given only terms that it could reach already.
    #[inline(always)]
    pub fn running_mut(&mut self) -> &mut Process {
        &mut self.processes.running
    }

    /// Any process's roots.
    pub fn process(&self, number: usize) -> &Process {
        self.processes.get(number)
    }

    /// Makes this the running process.
    pub fn switch_to(&mut self, number: usize) {
        self.processes.switch_to(number);
        self.collector.next.insert(number);
        self.answer_call();
    }

    /// Frees a process's heap whole. If it was running, switch to another before all else but a step.
    pub fn exit(&mut self, number: usize) {
        self.collector.active.remove(number);
        self.collector.next.remove(number);
        self.processes.remove(number).local.free(&mut self.store);
    }

    /// Whether the running process has allocated enough that [`Heap::collect_local`] is due.
    #[inline(always)]
    pub fn is_local_due(&self) -> bool {
        self.processes.running.local.is_due
    }

    /// Whether a whole local collection has been called for, and could free more than it costs.
    fn is_called(&self) -> bool {
        let process = &self.processes.running;
        process.answered != self.collector.calls && process.local.words() < self.occupied_words()
    }

    fn answer_call(&mut self) {
        self.processes.running.local.is_due |= self.is_called();
    }

    /// Collects the running process's heap, and looks at no other.
    pub fn collect_local(&mut self) {
        let is_whole = self.is_called();
        self.processes.running.answered = self.collector.calls;
        local::collect(&mut self.processes.running, &mut self.store, is_whole);
        self.counts.local_collections += 1;
    }

    /// Sets the size. The nursery follows at the next cycle, and pages go back as they are swept.
    pub fn resize(&mut self, size: Size) {
        self.size = size;
        self.collector.limits = self.limits_for(self.collector.live_words);
    }

    fn limits_for(&self, live_words: usize) -> Limits {
        let (local, in_steps) = (self.store.blocks.taken_words, self.mode == Mode::Incremental);
        self.size.limits(live_words, local, self.nursery_words, in_steps)
    }

    fn occupied_words(&self) -> usize {
        self.old.used_words + self.store.binaries.bytes / 8
    }

    /// What the message area and the large binaries hold, free or not.
    pub fn bytes(&self) -> u64 {
        let words = self.old.resident_words + self.young.resident_words();
        (8 * words + self.store.binaries.bytes) as u64
    }

    /// What has happened so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }
}
