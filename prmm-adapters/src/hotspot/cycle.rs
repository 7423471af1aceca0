//! G1 resizes its heap when it has finished marking. So a concurrent cycle shrinks it with no long pause.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::jni::Vm;
use super::levers::Sizes;
use super::structs::Flag;
use super::{Jvm, Libjvm};
use crate::host;

/// Cycles for one ceiling grow rarer, down to this. Each puts off the collection of old garbage.
const LONGEST_REST: Duration = Duration::from_secs(30);

pub struct Cycles {
    vm: Vm,
    libjvm: Libjvm,
    /// `ExplicitGCInvokesConcurrent`, and whether the user has turned it on.
    concurrent: (Flag, bool),
    /// The thread that waits in `System.gc`. The adapter's own must stay free to force a full collection.
    waiting: Option<JoinHandle<()>>,
    /// When the last one began, and the size that it was for.
    last: (Instant, u64),
    rest: Duration,
    next: Instant,
}

impl Cycles {
    /// `None` before Java 13, and where the user has ruled such a cycle out.
    pub fn new(jvm: &Jvm, vm: Vm) -> Option<Self> {
        let flag = |name| jvm.structs.flag(name);
        flag("MinHeapSize")?;
        flag("MaxHeapFreeRatio").filter(|flag| !flag.is_from_user())?;
        flag("MinHeapFreeRatio").filter(|flag| !flag.is_from_user())?;
        flag("DisableExplicitGC").filter(|flag| !flag.is_on())?;
        let concurrent = flag("ExplicitGCInvokesConcurrent")
            .filter(|flag| flag.is_on() || !flag.is_from_user())?;
        let now = Instant::now();
        Some(Self {
            vm,
            libjvm: jvm.libjvm,
            concurrent: (concurrent, concurrent.is_on()),
            waiting: None,
            last: (now, u64::MAX),
            rest: Duration::ZERO,
            next: now,
        })
    }

    /// The size that the cycle under way is for, if there is one.
    pub fn goal_bytes(&mut self) -> Option<u64> {
        if self.waiting.take_if(|thread| thread.is_finished()).is_some() {
            self.give_way();
            self.rest = self.last.0.elapsed().max(2 * self.rest).min(LONGEST_REST);
            self.next = Instant::now() + self.rest;
        }
        self.waiting.as_ref().map(|_| self.last.1)
    }

    /// Starts one, if it would give back enough on the way to `bytes`.
    pub fn shrink_to(&mut self, bytes: u64, sizes: &Sizes) {
        let reachable = bytes.max(sizes.live_bytes + sizes.live_bytes / 8);
        if self.waiting.is_some() || sizes.committed_bytes <= reachable + reachable / 32 {
            return;
        }
        if bytes + bytes / 32 < self.last.1 || Instant::now() > self.next + self.rest {
            self.rest = Duration::ZERO;
        } else if Instant::now() < self.next {
            return;
        }
        let Self { vm, libjvm, .. } = *self;
        self.concurrent.0.write(true);
        self.last = (Instant::now(), bytes);
        self.waiting = host::spawn(move || vm.attach().iter().for_each(|_| (libjvm.system_gc)()));
        if self.waiting.is_none() {
            self.give_way();
        }
    }

    /// Lets `System.gc` do as it did. A full collection ends the cycle.
    pub fn give_way(&self) {
        self.concurrent.0.write(self.concurrent.1);
    }
}
