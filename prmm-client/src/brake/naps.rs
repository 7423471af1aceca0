//! Holds this process's own threads, by a signal whose handler sleeps for a moment.
//!
//! Such a hold ends by itself. The thread then runs until it is seen to grow again, and so gives up any
//! lock, and reaches any safepoint, that the collector is waiting for.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::time::Timespec;

use super::guard::Taken;
use super::tmpfs::Tmpfs;
use crate::task::Task;

/// It is ignored by default, so one that comes after the handler has gone does no harm.
const SIGNAL: c_int = libc::SIGURG;
/// A nap is this many of these. Between naps a thread runs for a look or two, a twentieth as long.
const NAP: (u32, Timespec) = (10, Timespec { tv_sec: 0, tv_nsec: 10_000_000 });

static IS_ON: AtomicBool = AtomicBool::new(false);

extern "C" fn nap(_: c_int) {
    for _ in (0..NAP.0).take_while(|_| IS_ON.load(Relaxed)) {
        let _ = rustix::thread::nanosleep(&NAP.1);
    }
}

/// Sets the handler to `to` if it is `from`, and says whether it was.
fn replace_handler(from: usize, to: usize) -> bool {
    // SAFETY: zeroes are a valid action, and `nap` makes only a call that is safe in a handler.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(SIGNAL, std::ptr::null(), &raw mut action);
        let was = std::mem::replace(&mut action.sa_sigaction, to);
        action.sa_flags = libc::SA_RESTART | libc::SA_ONSTACK;
        was == from && libc::sigaction(SIGNAL, &raw const action, std::ptr::null_mut()) == 0
    }
}

/// The threads, as they were last seen. They all run again when this is dropped.
pub struct Naps {
    handler: usize,
    threads: BTreeMap<i32, Taken>,
    signalled: BTreeMap<i32, Task>,
}

impl Naps {
    /// `None` if the program uses the signal.
    pub fn new() -> Option<Self> {
        let handler = nap as *const () as usize;
        IS_ON.store(true, Relaxed);
        replace_handler(libc::SIG_DFL, handler).then(|| Self {
            handler,
            threads: BTreeMap::new(),
            signalled: BTreeMap::new(),
        })
    }

    /// Holds each thread that has grown since it was last held, unless it `collects`. Gives the name of one.
    pub fn hold_growers(
        &mut self,
        tmpfs: Tmpfs,
        collects: &dyn Fn(i32, &str) -> bool,
    ) -> Option<String> {
        let (own, mut held) = (Task::kept(None), None);
        for thread in own.threads() {
            let written_bytes = if tmpfs > Tmpfs::Still { thread.written_bytes() } else { 0 };
            let now = Taken { bytes: thread.faulted_bytes().unwrap_or(0), written_bytes };
            let last = self.threads.entry(thread.id).or_insert(now);
            if !(now.has_grown(*last, tmpfs)
                || (tmpfs == Tmpfs::Unexplained && thread.is_running()))
            {
                continue;
            }
            *last = now;
            let is_held = |name: &String| !name.starts_with("prmm") && !collects(thread.id, name);
            if let Some(name) = thread.name().filter(is_held) {
                // SAFETY: it takes three integers.
                unsafe { libc::syscall(libc::SYS_tgkill, own.id, thread.id, SIGNAL) };
                held = held.or(Some(name));
                self.signalled.insert(thread.id, thread);
            }
        }
        held
    }

    /// The threads that run on in spite of their signal, as they do until a system call ends.
    pub fn running(&mut self) -> impl Iterator<Item = Task> {
        self.signalled.retain(|_, thread| thread.is_due(SIGNAL) == Some(true));
        self.signalled.values().filter(|thread| thread.is_running()).cloned()
    }
}

impl Drop for Naps {
    fn drop(&mut self) {
        IS_ON.store(false, Relaxed);
        replace_handler(self.handler, libc::SIG_DFL);
    }
}
