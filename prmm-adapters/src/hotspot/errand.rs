//! A collection that runs beside the program. Asking for one blocks until it has ended, so another
//! thread asks, and the adapter's own goes on watching.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::jni::Vm;
use crate::host;

#[derive(Default)]
pub struct Errand(Option<(JoinHandle<()>, Instant)>);

impl Errand {
    /// Calls `collect` on a thread of the JVM's, unless a collection is under way.
    pub fn start(&mut self, vm: Vm, collect: impl Fn() + Send + 'static) {
        if self.0.is_none() {
            let thread = host::spawn(move || vm.attach().iter().for_each(|_| collect()));
            self.0 = thread.map(|thread| (thread, Instant::now()));
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.0.is_some()
    }

    /// How long it took, once, when it has ended.
    pub fn take_ended(&mut self) -> Option<Duration> {
        self.0.take_if(|(thread, _)| thread.is_finished()).map(|(_, began)| began.elapsed())
    }
}
