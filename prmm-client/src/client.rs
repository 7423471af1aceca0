//! The handle that a runtime holds. Any thread may call it, and no call waits for another.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};
use std::sync::{Mutex, Once};
use std::time::Duration;

use prmm_common::whiteboard::Advice;

use crate::brake::Brake;
use crate::heap::Collection;
use crate::options::{OptionError, Options};
use crate::pacing::{Quantum, Step};
use crate::participant::{Decision, Participant, Process};
use crate::{clock, float_traps};

/// How long [`Client::check`] repeats its last answer. It is a tick of the coarse clock.
const POLL: Duration = Duration::from_millis(4);

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);
static JOINED: AtomicBool = AtomicBool::new(false);

/// Why a process cannot take part.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// A `PRMM_*` variable is wrong.
    #[error(transparent)]
    Options(#[from] OptionError),
    /// A process has one budget, so it has one client.
    #[error("this process already takes part")]
    AlreadyJoined,
}

/// When a collector that works in steps should take its next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NextStep {
    /// Once the program has allocated this much...
    pub allowance_bytes: u64,
    /// ...but, in a forced collection, not before this.
    pub wait: Duration,
}

/// What belongs to one process, and is abandoned in a forked child, where its locks may be held
/// by threads that no longer exist and its slot is the parent's.
struct Incarnation {
    forks: u64,
    participant: Mutex<Participant>,
    /// A collection that was reported while another thread had the participant.
    waiting: Mutex<Option<Collection>>,
}

/// A process's place on the whiteboard, which it leaves when this is dropped.
///
/// ```
/// use prmm_client::{Client, Collection};
///
/// let client = Client::join("example")?;
/// // After each collection:
/// let collection = Collection { heap_bytes: 8 << 20, live_bytes: 2 << 20, ..Default::default() };
/// let next_size = client.after_collection(&collection).heap_bytes;
/// // On the allocation slow path:
/// if client.check().collect.is_some() { /* collect now */ }
/// # assert!(next_size > Some(2 << 20));
/// # Ok::<(), prmm_client::JoinError>(())
/// ```
pub struct Client {
    options: Options,
    current: AtomicPtr<Incarnation>,
    next_poll_ns: AtomicU64,
    /// The last decision's sizes, with 0 for none.
    sizes: [AtomicU64; 3],
    keeps_own_size: AtomicBool,
    /// Whether the participant had an agent at the end of its last call.
    had_agent: AtomicBool,
    /// A size from [`Client::resized`] that the participant has not yet seen, or 0.
    resized_to: AtomicU64,
}

impl Client {
    /// Joins with the settings in the environment. With no agent, it joins the user's private
    /// whiteboard, and moves to the agent's whenever there is one.
    pub fn join(runtime: &str) -> Result<Self, JoinError> {
        Self::join_with(float_traps::suspended(|| Options::from_env(runtime))?)
    }

    /// Joins with these settings.
    pub fn join_with(options: Options) -> Result<Self, JoinError> {
        if JOINED.swap(true, AcqRel) {
            return Err(JoinError::AlreadyJoined);
        }
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Relaxed);
        }
        static WATCH_FORKS: Once = Once::new();
        // SAFETY: the handler does one atomic add, which is safe after a fork.
        WATCH_FORKS.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(in_child)) });
        let client = Self {
            current: AtomicPtr::new(incarnate(&options)),
            options,
            next_poll_ns: AtomicU64::new(0),
            sizes: Default::default(),
            keeps_own_size: AtomicBool::new(false),
            had_agent: AtomicBool::new(false),
            resized_to: AtomicU64::new(0),
        };
        client.decide(Participant::start);
        Ok(client)
    }

    /// Call this on the allocation slow path, or every 10 ms or so from a thread.
    #[inline]
    pub fn check(&self) -> Decision {
        if self.is_due() { self.poll() } else { self.last_decision() }
    }

    /// Whether [`Client::check`] would do more than repeat its last answer.
    #[inline]
    pub fn is_due(&self) -> bool {
        clock::now_ns() >= self.next_poll_ns.load(Relaxed)
    }

    #[cold]
    fn poll(&self) -> Decision {
        self.next_poll_ns.store((clock::now() + POLL).as_nanos() as u64, Relaxed);
        self.decide(Participant::check)
    }

    /// Call this when a collection of any kind has ended. It never asks for another.
    pub fn after_collection(&self, collection: &Collection) -> Decision {
        self.resized_to.store(0, Relaxed);
        if let Ok(mut waiting) = self.incarnation().waiting.try_lock() {
            *waiting = Some(*collection);
        }
        self.decide(|_, _| self.last_decision())
    }

    /// Says that the heap has changed size between collections. It is optional, and one store.
    #[inline]
    pub fn resized(&self, heap_bytes: u64) {
        self.resized_to.store(heap_bytes, Relaxed);
    }

    /// How much to do in each step of a collection.
    pub fn quantum(&self) -> Quantum {
        self.options.quantum
    }

    /// Call this after each step of a collection in steps, and [`Client::after_collection`], with
    /// no duration, after the last. The steps that report work done are then its cost.
    pub fn after_step(&self, step: &Step) -> NextStep {
        let wait = self.with(|participant, now| participant.after_step(now, step));
        NextStep {
            allowance_bytes: self.options.quantum.allowance_bytes(step),
            wait: wait.unwrap_or(step.duration),
        }
    }

    /// The working set, available memory and budget as of the last check; `None` while another
    /// thread is in a call.
    pub fn advice(&self) -> Option<Advice> {
        self.with(|participant, _| participant.advice)
    }

    /// Whether the advice comes from the agent.
    pub fn has_agent(&self) -> bool {
        self.with(|participant, _| participant.has_agent())
            .unwrap_or_else(|| self.had_agent.load(Relaxed))
    }

    /// The process's brake, to [run](Brake::run) on a thread of the caller's; `None` if the user has
    /// turned it off. Without one, a heap is lent only what leaves a neighbour room for all the time
    /// that the heap needs to shrink. Call this once, before other threads use the client.
    pub fn brake(&self) -> Option<Brake> {
        let is_used = self.options.use_brake && self.options.kept_pid.is_none();
        let exchange = self.with(|participant, _| participant.surroundings.brake.clone());
        let Options { collection_bytes, ref log, .. } = self.options;
        Some(Brake { exchange: exchange.filter(|_| is_used)?, collection_bytes, log: log.clone() })
    }

    /// The settings.
    pub fn options(&self) -> &Options {
        &self.options
    }

    #[inline]
    fn last_decision(&self) -> Decision {
        let [heap_bytes, ceiling_bytes, slack_bytes] =
            self.sizes.each_ref().map(|size| Some(size.load(Relaxed)).filter(|&bytes| bytes != 0));
        let keep_own_size = self.keeps_own_size.load(Relaxed);
        let slack_bytes = slack_bytes.unwrap_or(0);
        Decision { heap_bytes, ceiling_bytes, slack_bytes, keep_own_size, ..Decision::default() }
    }

    fn decide(&self, call: impl FnOnce(&mut Participant, Duration) -> Decision) -> Decision {
        let decided = self.with(|participant, now| self.remember(call(participant, now)));
        decided.unwrap_or_else(|| self.last_decision())
    }

    fn remember(&self, decision: Decision) -> Decision {
        self.sizes[0].store(decision.heap_bytes.unwrap_or(0), Relaxed);
        self.sizes[1].store(decision.ceiling_bytes.unwrap_or(0), Relaxed);
        self.sizes[2].store(decision.slack_bytes, Relaxed);
        self.keeps_own_size.store(decision.keep_own_size, Relaxed);
        decision
    }

    /// Calls the participant, once it has heard what was left for it, unless it is busy.
    fn with<T>(&self, call: impl FnOnce(&mut Participant, Duration) -> T) -> Option<T> {
        float_traps::suspended(|| {
            let incarnation = self.incarnation();
            let mut participant = incarnation.participant.try_lock().ok()?;
            let now = clock::now();
            if let Some(collection) =
                incarnation.waiting.try_lock().ok().and_then(|mut waiting| waiting.take())
            {
                self.remember(participant.after_collection(now, &collection));
            }
            if let heap_bytes @ 1.. = self.resized_to.swap(0, Relaxed) {
                participant.resized(now, heap_bytes);
            }
            let result = call(&mut participant, now);
            self.had_agent.store(participant.has_agent(), Relaxed);
            Some(result)
        })
    }

    fn incarnation(&self) -> &Incarnation {
        loop {
            let current = self.current.load(Acquire);
            // SAFETY: an incarnation that was ever current is freed only when the client is.
            let incarnation = unsafe { &*current };
            if incarnation.forks == FORKS.load(Relaxed) {
                return incarnation;
            }
            let new = incarnate(&self.options);
            if self.current.compare_exchange(current, new, Release, Relaxed).is_err() {
                // SAFETY: another thread was first, so nothing else has seen this box.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }
}

fn incarnate(options: &Options) -> *mut Incarnation {
    let new = || Participant::new(options.clone(), Process::new(options), clock::now());
    let participant = Mutex::new(float_traps::suspended(new));
    Box::into_raw(Box::new(Incarnation {
        forks: FORKS.load(Relaxed),
        participant,
        waiting: Mutex::new(None),
    }))
}

impl Drop for Client {
    fn drop(&mut self) {
        // SAFETY: the pointer came from a box, and no call can be under way.
        let incarnation = unsafe { Box::from_raw(*self.current.get_mut()) };
        if incarnation.forks == FORKS.load(Relaxed) {
            drop(incarnation);
        } else {
            std::mem::forget(incarnation);
        }
        JOINED.store(false, Release);
    }
}
