//! Takes part in prmm: runs the collectors' steps, reports them, and obeys the budget.
//!
//! This is all that a collector that works in steps has to do, and it uses only the client's
//! public interface.

use std::time::{Duration, Instant};

use prmm_client::pacing::Quantum;
use prmm_client::{Client, Decision, JoinError, Options};

use crate::heap::{Broken, Heap, Size};
use crate::statistics::Statistics;
use crate::{Settings, Sizing};

/// How often a program that waits looks at its budget.
const IDLE_POLL: Duration = Duration::from_millis(10);

pub struct Governor {
    client: Option<Client>,
    quantum: Quantum,
    /// A step that allocation has not made due is not taken before this.
    not_before: Instant,
    /// If it verifies: how many pauses are to pass before it next does.
    unverified: Option<usize>,
    pub statistics: Statistics,
}

impl Governor {
    pub fn new(settings: &Settings, heap: &mut Heap) -> Result<Self, JoinError> {
        let client = match &settings.sizing {
            Sizing::Budget(options) => {
                let mut options = Options::clone(options);
                // Pages go back as they are swept, but a survivor keeps its page until it dies.
                (options.shrink_lag, options.is_dear_to_shrink) = (Duration::ZERO, true);
                options.quantum = settings.quantum;
                let client = Client::join_with(options)?;
                if let Some(brake) = client.brake() {
                    std::thread::spawn(|| brake.run(|_, _| true));
                }
                Some(client)
            }
            Sizing::Fixed(size) => {
                heap.resize(*size);
                None
            }
        };
        Ok(Self {
            client,
            quantum: settings.quantum,
            not_before: Instant::now(),
            unverified: settings.verifies.then_some(0),
            statistics: Statistics::new(settings.times_pauses),
        })
    }

    /// Does what allocation has made due.
    pub fn safe_point(&mut self, heap: &mut Heap) -> Result<(), Broken> {
        if heap.is_local_due() {
            self.statistics.local_pause(|| heap.collect_local());
            self.verify(heap)?;
        }
        if heap.is_step_due() { self.step(heap) } else { Ok(()) }
    }

    fn step(&mut self, heap: &mut Heap) -> Result<(), Broken> {
        self.statistics.shared_pause(|| {
            let step = heap.step(self.quantum);
            let Some(client) = &self.client else {
                return heap.allow(self.quantum.allowance_bytes(&step));
            };
            let next = client.after_step(&step);
            heap.allow(next.allowance_bytes);
            self.not_before = Instant::now() + next.wait;
        });
        self.verify(heap)
    }

    /// Reports the collections that have ended, and hears of the budget. The client may read files
    /// for this, so it is done between turns, and not added to a step's pause.
    pub fn poll(&mut self, heap: &mut Heap) -> Result<(), Broken> {
        let ended = heap.take_ended();
        let Some(client) = &self.client else { return Ok(()) };
        if !ended.is_empty() || client.is_due() {
            self.statistics.budget_pause(|| {
                for collection in &ended {
                    client.after_collection(collection);
                }
                client.resized(heap.bytes());
                obey(client.check(), heap);
            });
        }
        // These go on whether or not the program allocates.
        let is_pressing = heap.is_forced() || heap.is_behind();
        if is_pressing && Instant::now() >= self.not_before { self.step(heap) } else { Ok(()) }
    }

    /// Spends some of the time until `deadline`, before which no process can run.
    pub fn idle(&mut self, heap: &mut Heap, deadline: Instant) -> Result<(), Broken> {
        if heap.has_work() {
            return self.step(heap);
        }
        std::thread::sleep(deadline.saturating_duration_since(Instant::now()).min(IDLE_POLL));
        Ok(())
    }

    /// Verifying reads the whole heap, so a large one is verified after only some of its pauses.
    fn verify(&mut self, heap: &Heap) -> Result<(), Broken> {
        if let Some(pauses) = &mut self.unverified {
            *pauses = match pauses.checked_sub(1) {
                Some(left) => left,
                None => heap.verify()? / 16,
            };
        }
        Ok(())
    }
}

fn obey(decision: Decision, heap: &mut Heap) {
    heap.resize(match decision.heap_bytes {
        Some(bytes) if !decision.keep_own_size => Size::Exactly(bytes),
        _ => Size::AtMost(decision.ceiling_bytes.unwrap_or(u64::MAX)),
    });
    if decision.collect.is_some() || decision.has_gone_idle {
        heap.force();
    }
}
