//! G1 resizes its heap when it has finished marking. So a concurrent cycle shrinks it with no long pause.

use std::time::{Duration, Instant};

use super::errand::Errand;
use super::jni::Vm;
use super::levers::Sizes;
use super::{Jvm, Libjvm, requests};

/// Cycles for one ceiling grow rarer, down to this. Each puts off the collection of old garbage.
const LONGEST_REST: Duration = Duration::from_secs(30);

pub struct Cycles {
    vm: Vm,
    libjvm: Libjvm,
    errand: Errand,
    /// The size that the last one was for.
    last_bytes: u64,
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
        flag("ExplicitGCInvokesConcurrent").filter(|flag| flag.is_on() || !flag.is_from_user())?;
        Some(Self {
            vm,
            libjvm: jvm.libjvm,
            errand: Errand::default(),
            last_bytes: u64::MAX,
            rest: Duration::ZERO,
            next: Instant::now(),
        })
    }

    pub fn is_under_way(&mut self) -> bool {
        if let Some(took) = self.errand.take_ended() {
            self.give_way();
            self.rest = took.max(2 * self.rest).min(LONGEST_REST);
            self.next = Instant::now() + self.rest;
        }
        self.errand.is_under_way()
    }

    /// Starts one, if it would give back enough on the way to `bytes`.
    pub fn shrink_to(&mut self, bytes: u64, sizes: &Sizes) {
        let reachable = bytes.max(sizes.live_bytes + sizes.live_bytes / 8);
        if self.errand.is_under_way() || sizes.committed_bytes <= reachable + reachable / 32 {
            return;
        }
        if bytes + bytes / 32 < self.last_bytes || Instant::now() > self.next + self.rest {
            self.rest = Duration::ZERO;
        } else if Instant::now() < self.next {
            return;
        }
        self.start(bytes);
    }

    /// Starts one whatever seems to be live, unless one is under way.
    pub fn start(&mut self, bytes: u64) {
        let libjvm = self.libjvm;
        if self.errand.is_under_way() || !requests::want_cycle(true) {
            return;
        }
        self.last_bytes = bytes;
        self.errand.start(self.vm, move || (libjvm.system_gc)());
        if !self.errand.is_under_way() {
            self.give_way();
        }
    }

    /// Lets `System.gc` do as it did. A full collection ends the cycle.
    pub fn give_way(&self) {
        requests::want_cycle(false);
    }
}
