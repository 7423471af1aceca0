//! When the [`guard`] comes in: once the limit could not hold the JVM's maximum.

use super::Jvm;
use super::guard::{self, Bounds};
use super::jni::Vm;
use super::levers::Collector;
use super::methods::Methods;
use super::young::Young;
use crate::joining::explain;

/// A search for the heap's methods shows nothing while eden is too full to give a buffer.
const MOST_SEARCHES: u32 = 50;

/// A guard that has yet to be armed.
pub struct Arming {
    jvm: &'static Jvm,
    vm: Vm,
    collector: Collector,
    bounds: Bounds,
    /// What it needs, and how often that has been looked for.
    methods: Option<Methods>,
    searches: u32,
}

impl Arming {
    /// `None` if the heap can come to no more than it would have without prmm.
    pub fn new(jvm: &'static Jvm, vm: Vm, collector: Collector, bounds: Bounds) -> Option<Self> {
        let arming = Self { jvm, vm, collector, bounds, methods: None, searches: 0 };
        (bounds.default_bytes < bounds.max_bytes).then_some(arming)
    }

    /// Says whether it is done, now that the heap could have `most_bytes`.
    ///
    /// A search takes a thread and some time, which a heap that `must_shrink` cannot spare. So it is made
    /// as a loan begins.
    pub fn follow(&mut self, most_bytes: u64, committed_bytes: u64, must_shrink: bool) -> bool {
        let Self { jvm, vm, collector, bounds, .. } = *self;
        let is_needed = most_bytes < bounds.max_bytes;
        let is_due = (is_needed || committed_bytes > bounds.default_bytes) && !must_shrink;
        if is_due && self.is_searching() {
            (self.methods, self.searches) = (Methods::find(jvm, vm), self.searches + 1);
        }
        if !is_needed || self.is_searching() {
            return false;
        }
        let young = Young::find(collector, &jvm.structs);
        explain(match self.methods.and_then(|it| guard::arm(jvm, it, bounds, collector, young)) {
            Some(()) => {
                "the limit could not hold the JVM's maximum, so allocations are now checked"
            }
            None => {
                "the heap's methods cannot be found, so a kill may come before OutOfMemoryError"
            }
        });
        true
    }

    fn is_searching(&self) -> bool {
        self.methods.is_none() && self.searches < MOST_SEARCHES
    }
}
