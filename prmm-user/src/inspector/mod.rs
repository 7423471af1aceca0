//! Looks inside a service's processes, reading only: at their heaps, and at what they have freed lazily.
//!
//! It has a thread of its own, since reading another's memory can wait on that process's disk or its whim.

pub mod java;
mod lazy;
mod memory;
mod runtime;

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

pub use lazy::Lazy;
use prmm_adapters::GoReading;

/// An answer is waited for this long, which is under a tenth of a tick. A later one is for the next reading.
const PATIENCE: Duration = Duration::from_millis(20);
/// With no answer for this long, earlier ones no longer count.
const STUCK: Duration = Duration::from_secs(5);
/// A process that is not asked about for this long is forgotten. An idle one is asked about every 15 s.
const FORGOTTEN: Duration = Duration::from_secs(60);

/// A process to look at.
#[derive(Clone, Debug)]
pub struct Subject {
    pub pid: u32,
    /// With the PID, these tell its program from any other.
    pub image: (Duration, String),
    /// Its anonymous and shared memory, swapped or not.
    pub own_bytes: u64,
}

/// What is found in a process.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sight {
    pub heap: Heap,
    pub lazy: Lazy,
}

/// A collected heap whose runtime sizes it by its limit. With figures comes what lies outside it.
#[derive(Clone, Copy, Debug, Default)]
pub enum Heap {
    #[default]
    None,
    /// It is too soon to say.
    Awaited,
    /// This runtime's, which cannot be read.
    Closed(&'static str),
    Java(java::Reading, u64),
    Go(GoReading, u64),
}

impl Heap {
    /// Its runtime, by the name that its adapter has.
    pub fn runtime(self) -> Option<&'static str> {
        match self {
            Self::None | Self::Awaited => None,
            Self::Closed(runtime) => Some(runtime),
            Self::Java(..) => Some(runtime::HOTSPOT),
            Self::Go(..) => Some(runtime::GO),
        }
    }
}

/// The handle of the thread, which ends when this is dropped.
pub struct Inspector {
    orders: Sender<Vec<Subject>>,
    answers: Receiver<Vec<(u32, Sight)>>,
    arrived: HashMap<u32, (Sight, Instant)>,
    /// The orders that are yet to be answered, and since when the first of them has been waited for.
    pending: (usize, Instant),
}

impl Inspector {
    pub fn spawn() -> std::io::Result<Self> {
        let ((orders, asked), (answer, answers)) = (mpsc::channel(), mpsc::channel());
        let thread = std::thread::Builder::new().name("inspector".into());
        thread.spawn(move || serve(&asked, &answer))?;
        Ok(Self { orders, answers, arrived: HashMap::new(), pending: (0, Instant::now()) })
    }

    fn is_stuck(&self) -> bool {
        self.pending.0 > 0 && self.pending.1.elapsed() > STUCK
    }

    fn receive(&mut self, mut wait: Duration) {
        while let Ok(sights) = self.answers.recv_timeout(std::mem::take(&mut wait)) {
            let now = Instant::now();
            self.arrived.retain(|_, (_, at)| now < *at + FORGOTTEN);
            self.arrived.extend(sights.into_iter().map(|(pid, sight)| (pid, (sight, now))));
            self.pending = (self.pending.0 - 1, now);
        }
    }

    /// Asks about these, and waits a moment for the answer.
    pub fn look_at(&mut self, subjects: Vec<Subject>) {
        self.receive(Duration::ZERO);
        if subjects.is_empty() || self.is_stuck() {
            return;
        }
        // An order that nobody takes is never answered, which is the same as being stuck.
        let _ = self.orders.send(subjects);
        self.pending.0 += 1;
        if self.pending.0 == 1 {
            self.pending.1 = Instant::now();
            self.receive(PATIENCE);
        }
    }

    /// What is now known of a process, given what was.
    pub fn renew(&mut self, pid: u32, earlier: Sight) -> Sight {
        match self.arrived.remove(&pid) {
            Some((sight, _)) => sight,
            None if self.is_stuck() => {
                let heap = earlier.heap.runtime().map_or(Heap::None, Heap::Closed);
                Sight { heap, ..Sight::default() }
            }
            None => earlier,
        }
    }
}

struct Known {
    image: (Duration, String),
    asked_at: Instant,
    runtime: runtime::Watch,
    lazy: lazy::Count,
}

impl Known {
    fn new(subject: &Subject) -> Self {
        let (runtime, lazy) = (runtime::Watch::new(), lazy::Count::default());
        Self { image: subject.image.clone(), asked_at: Instant::now(), runtime, lazy }
    }
}

fn serve(orders: &Receiver<Vec<Subject>>, answers: &Sender<Vec<(u32, Sight)>>) -> Option<()> {
    let (mut all, mut freed) = (HashMap::<u32, Known>::new(), lazy::Freed::default());
    loop {
        let (subjects, now) = (orders.recv().ok()?, Instant::now());
        all.retain(|_, known| now < known.asked_at + FORGOTTEN);
        let look = |subject: Subject| {
            let known = all.entry(subject.pid).or_insert_with(|| Known::new(&subject));
            if known.image != subject.image {
                *known = Known::new(&subject);
            }
            known.asked_at = now;
            let lazy = known.lazy.renew(&subject, &mut freed);
            (subject.pid, Sight { heap: known.runtime.look(&subject), lazy })
        };
        answers.send(subjects.into_iter().map(look).collect()).ok()?;
    }
}
