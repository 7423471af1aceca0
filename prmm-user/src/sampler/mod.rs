//! Samples the processes that are watched.
//!
//! It has a thread of its own, because arming waits for the subject's `mmap_lock`, and a process
//! that thrashes can hold that for long. Budgets must not wait with it.

mod advise;
mod arm;
mod cold;
mod controller;
mod level;
mod members;
mod pager;
mod pins;
mod pool;
mod ranking;
mod restraint;
mod subject;
mod tally;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use pager::Pass;
pub use pager::Passed;
use pins::Pins;
use pool::Pool;
use prmm_common::probe::{CHUNK_SAMPLES, MAX_SAMPLES};
pub use ranking::Usage;
pub use restraint::Reclaim;
use subject::Subject;

use crate::probes::{ScanError, Scanner};
use crate::process::Process;

/// Sweeps fall on a grid this far apart, so that one wake-up serves every process.
const STEP: Duration = Duration::from_millis(250);
/// Reading one sample, for working out how many a share of a core pays for.
const SAMPLE_COST: Duration = Duration::from_nanos(250);
/// Of the cap on total cost, sweeping and arming each get this. The rest is for reading `/proc`.
const SHARE_OF_CAP: f64 = 0.25;
/// Passes take this much of each step, which sends a GiB to zram in under a minute.
const PAGING: Duration = Duration::from_millis(60);

/// A service with more processes than this is a crowd. They share what one may cost.
const CROWD: usize = 2;

/// The time between readings of each process in a service of this many.
pub fn crowd_period(processes: usize) -> Duration {
    STEP * (processes / 6).clamp(1, 16) as u32
}

/// What sampling may cost, in shares of one core.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// For each process: the controller's target for arming, and as much again for sweeping.
    pub overhead: f64,
    /// For all together.
    pub cap: f64,
}

/// What the limits over a process say, that bears on how it is sampled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    pub reclaim: Reclaim,
    /// Whether each of them has lazily freed pages under it, which could be this process's.
    pub has_lazy_pages: bool,
    /// The sampled processes of its service; 0 if it is in none.
    pub crowd: usize,
}

/// What one sweep saw, scaled up from the samples to the process.
#[derive(Clone, Debug, Default)]
pub struct Sweep {
    /// The time since the sweep before.
    pub span: Duration,
    /// The process's CPU time in that span.
    pub cpu: Duration,
    /// Pages reused, by the memory that would just have held them, smallest first.
    pub reuses: Vec<(u64, u64)>,
    /// Memory that is in use whatever `reuses` says: reused too fast to count, or not observable.
    pub in_use_bytes: u64,
    /// All that it could be using: resident, swapped, and file pages that were evicted.
    pub footprint_bytes: u64,
    /// The share of resident memory that could not be armed.
    pub unobserved_share: f64,
    /// Resident pages that have long gone unused, and can be taken without swap.
    pub cold_file_bytes: u64,
    /// Those that need swap: anonymous and shared memory.
    pub cold_anonymous_bytes: u64,
    /// For its service.
    pub usage: Option<Box<Usage>>,
}

/// News about one process.
#[derive(Clone, Debug)]
pub enum Finding {
    /// Another sweep.
    Swept(Sweep),
    /// A pass that was ordered has ended.
    Passed(Passed),
    /// It has a new address space, so earlier sweeps no longer hold.
    Replaced,
    /// It cannot be sampled, for this reason.
    Failed(String),
}

/// How full the maps are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Occupancy {
    pub processes: usize,
    pub samples: usize,
}

enum Order {
    Start(u64, Arc<Process>, Surroundings),
    Change(u64, Surroundings),
    Page(u64, Option<u64>),
    Stop(u64),
}

enum Message {
    Finding(u64, Finding),
    Occupancy(Occupancy),
}

/// The handle of the sampling thread, which ends when this is dropped.
pub struct Sampler {
    orders: Sender<Order>,
    messages: Receiver<Message>,
    pub occupancy: Occupancy,
}

impl Sampler {
    pub fn spawn(scanner: Scanner, cost: Cost) -> Result<Self> {
        let ((orders, inbox), (outbox, messages)) = (mpsc::channel(), mpsc::channel());
        let worker = Worker {
            pool: Pool::new(scanner),
            pins: Pins::default(),
            cost,
            outbox,
            jobs: BTreeMap::new(),
            passes: VecDeque::new(),
        };
        std::thread::Builder::new().name("sampler".into()).spawn(move || worker.run(&inbox))?;
        Ok(Self { orders, messages, occupancy: Occupancy::default() })
    }

    /// Starts on a process, whose findings will carry `id`.
    pub fn start(&self, id: u64, process: Arc<Process>, surroundings: Surroundings) {
        // If the thread has died, findings stop, and the model says that they have.
        let _ = self.orders.send(Order::Start(id, process, surroundings));
    }

    pub fn change(&self, id: u64, surroundings: Surroundings) {
        let _ = self.orders.send(Order::Change(id, surroundings));
    }

    /// Orders a [pass](pager) that pages out at most this much, or with `None` ends one.
    pub fn page(&self, id: u64, most_bytes: Option<u64>) {
        let _ = self.orders.send(Order::Page(id, most_bytes));
    }

    pub fn stop(&self, id: u64) {
        let _ = self.orders.send(Order::Stop(id));
    }

    /// The findings since the last call.
    pub fn findings(&mut self) -> Vec<(u64, Finding)> {
        let mut findings = Vec::new();
        for message in self.messages.try_iter() {
            match message {
                Message::Finding(id, finding) => findings.push((id, finding)),
                Message::Occupancy(occupancy) => self.occupancy = occupancy,
            }
        }
        findings
    }
}

/// One process's part of what all may cost.
struct Allowance {
    samples: usize,
    sweeping: f64,
    arming: f64,
    overhead: f64,
}

impl Allowance {
    /// For one of a service's `crowd`.
    fn among(&self, crowd: usize) -> Self {
        if crowd <= CROWD {
            return Self { ..*self };
        }
        let part = self.sweeping.min(self.overhead / crowd as f64);
        // Each is read seldom, and so from cold caches, at four times the cost.
        let affordable = part * crowd_period(usize::MAX).div_duration_f64(4 * SAMPLE_COST);
        let samples = (affordable as usize).max(CHUNK_SAMPLES as usize);
        Self { samples: self.samples.min(samples), sweeping: part, arming: part, ..*self }
    }
}

struct Job {
    process: Arc<Process>,
    surroundings: Surroundings,
    /// `None` until it can be started.
    subject: Option<Subject>,
    /// The level to start again at.
    level: Option<u32>,
    retry_at: Instant,
}

struct Worker {
    pool: Pool,
    pins: Pins,
    cost: Cost,
    outbox: Sender<Message>,
    jobs: BTreeMap<u64, Job>,
    /// They take turns. Each has its job's id, and the sweep in which it began.
    passes: VecDeque<(u64, u32, Pass)>,
}

impl Worker {
    fn run(mut self, inbox: &Receiver<Order>) {
        let mut next = Instant::now();
        let mut changed = true;
        loop {
            let wait = if self.jobs.is_empty() && !changed {
                Duration::MAX
            } else {
                next.saturating_duration_since(Instant::now())
            };
            match inbox.recv_timeout(wait) {
                Ok(order) => {
                    self.obey(order);
                    changed = true;
                    while next > Instant::now() + STEP {
                        next -= STEP;
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    let now = if next.elapsed() < STEP { next } else { Instant::now() };
                    let before = self.pool.in_use();
                    self.step_all(now);
                    if std::mem::take(&mut changed) || self.pool.in_use() != before {
                        let occupancy = Occupancy {
                            processes: self.pool.scanner.registered(),
                            samples: self.pool.in_use(),
                        };
                        let _ = self.outbox.send(Message::Occupancy(occupancy));
                    }
                    let due = self
                        .jobs
                        .values()
                        .map(|job| job.subject.as_ref().map_or(now, |subject| subject.due));
                    let due = due.min().filter(|_| self.passes.is_empty());
                    next = due.unwrap_or(now).max(now + STEP);
                }
            }
        }
    }

    fn obey(&mut self, order: Order) {
        let old = match order {
            Order::Start(id, process, surroundings) => self.jobs.insert(
                id,
                Job { process, surroundings, subject: None, level: None, retry_at: Instant::now() },
            ),
            Order::Change(id, surroundings) => {
                self.jobs.entry(id).and_modify(|job| job.surroundings = surroundings);
                None
            }
            Order::Page(id, most_bytes) => {
                self.end_pass(id);
                most_bytes.inspect(|&bytes| self.begin_pass(id, bytes));
                None
            }
            Order::Stop(id) => {
                self.end_pass(id);
                self.jobs.remove(&id)
            }
        };
        if let Some(subject) = old.and_then(|job| job.subject) {
            subject.stop(&mut self.pool);
        }
    }

    fn allowance(&self) -> Allowance {
        let among = self.jobs.len().clamp(1, self.pool.scanner.trackers.len());
        let share = self.cost.cap * SHARE_OF_CAP / among as f64;
        let affordable = (share / SAMPLE_COST.as_secs_f64()) as usize;
        // Chunks are rounded up, so a process's part of the pool is rounded down.
        let chunk = CHUNK_SAMPLES as usize;
        let samples = affordable.min(self.pool.scanner.samples.len() / among / chunk * chunk);
        let each = self.cost.overhead.min(share);
        Allowance {
            samples: samples.clamp(chunk, MAX_SAMPLES as usize),
            sweeping: each,
            arming: each,
            overhead: self.cost.overhead,
        }
    }

    fn step_all(&mut self, now: Instant) {
        self.pass_on_touches();
        self.pool.scanner.look_for_pins(self.pins.are_held(now));
        let allowance = self.allowance();
        for (&id, job) in &mut self.jobs {
            let allowance = allowance.among(job.surroundings.crowd);
            if let Some(finding) = job.step(&mut self.pool, now, &allowance) {
                let _ = self.outbox.send(Message::Finding(id, finding));
            }
        }
        // The samples that a pass goes by may have been dropped.
        let is_lost = |id: &u64| self.jobs.get(id).is_none_or(|job| job.subject.is_none());
        let lost: Vec<u64> = self.passes.iter().map(|pass| pass.0).filter(is_lost).collect();
        lost.into_iter().for_each(|id| self.end_pass(id));
        self.go_on_with_a_pass();
    }

    fn begin_pass(&mut self, id: u64, most_bytes: u64) {
        let subject = self.jobs.get_mut(&id).and_then(|job| job.subject.as_mut());
        let started = subject.and_then(|subject| {
            let sweep = self.pool.tracker(subject.slot).queue.now;
            Some((id, sweep, Pass::start(&mut self.pool, most_bytes, subject.passed_at.take())?))
        });
        match started {
            Some(pass) => self.passes.push_back(pass),
            None => _ = self.outbox.send(Message::Finding(id, Finding::Passed(Passed::default()))),
        }
    }

    fn end_pass(&mut self, id: u64) {
        let place = self.passes.iter().position(|pass| pass.0 == id);
        if let Some((_, _, pass)) = place.and_then(|at| self.passes.remove(at)) {
            let passed = Finding::Passed(pass.end(&mut self.pool));
            let _ = self.outbox.send(Message::Finding(id, passed));
        }
    }

    fn go_on_with_a_pass(&mut self) {
        let Some((id, sweep, pass)) = self.passes.front_mut() else { return };
        let (id, deadline) = (*id, Instant::now() + PAGING);
        let has_more = self.jobs.get_mut(&id).and_then(|job| {
            let subject = job.subject.as_mut()?;
            let has_more = subject.go_on(&mut self.pool, (&job.process, pass), deadline)?;
            subject.passed_at = (!has_more).then_some(*sweep);
            Some(has_more)
        });
        if has_more == Some(true) { self.passes.rotate_left(1) } else { self.end_pass(id) }
    }

    fn pass_on_touches(&mut self) {
        let subjects = self.jobs.values_mut().filter_map(|job| job.subject.as_mut());
        let mut by_slot: BTreeMap<_, _> =
            subjects.map(|subject| ((subject.slot, subject.tgid), subject)).collect();
        while let Some(touch) = self.pool.scanner.next_touch() {
            if let Some(subject) = by_slot.get_mut(&(touch.slot, touch.tgid)) {
                subject.members.propose(touch.cluster);
            }
        }
    }
}

impl Job {
    fn step(&mut self, pool: &mut Pool, now: Instant, allowance: &Allowance) -> Option<Finding> {
        let started = match self.subject.take() {
            Some(subject) if subject.due > now => {
                self.subject = Some(subject);
                return None;
            }
            Some(subject) => Ok(subject),
            None if self.retry_at > now + STEP => return None,
            None => Subject::start(pool, &self.process, self.level.take(), allowance),
        };
        let result = started.and_then(|mut subject| {
            let swept = subject.step(pool, &self.process, self.surroundings, now, allowance);
            // An exec or exit during the sweep removes the entry, and makes the sweep worthless.
            let replaced = !pool.scanner.is_registered(subject.tgid, subject.slot);
            self.level = subject.finer_level().filter(|_| !replaced);
            if replaced || swept.is_err() || self.level.is_some() {
                subject.stop(pool);
            } else {
                self.subject = Some(subject);
            }
            if replaced { Ok(Some(Finding::Replaced)) } else { Ok(swept?.map(Finding::Swept)) }
        });
        result.unwrap_or_else(|error: ScanError| {
            self.retry_at = now + 4 * STEP;
            Some(Finding::Failed(error.to_string()))
        })
    }
}
