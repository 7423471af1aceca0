//! Collects for a program that is not allocating, from a [`late_thread`].
//!
//! The program must have let other threads collect, and must run its finalizers itself, as Guile does.
//! libgc stops threads with a signal, so each must also be in a wait that a signal does not end.

use std::ffi::{c_int, c_long, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use prmm_client::idleness::{LONGEST_REST, others_calls};

use super::ADAPTER;
use crate::host::{functions, guarded, take_suspend_signals};
use crate::{imports, late_thread};

/// The kernel restarts these after libgc's handler.
const RESTARTED: [c_long; 9] = {
    use libc::*;
    [
        SYS_read,
        SYS_readv,
        SYS_futex,
        SYS_wait4,
        SYS_waitid,
        SYS_accept,
        SYS_accept4,
        SYS_recvfrom,
        SYS_recvmsg,
    ]
};

/// `GC_stack_base`, which has a second word on some machines.
type StackBase = [usize; 2];

functions!(Threads {
    allow = c"GC_allow_register_threads": extern "C" fn(),
    do_blocking = c"GC_do_blocking": extern "C-unwind" fn(*mut c_void, *mut c_void) -> *mut c_void,
    finalizes_on_demand = c"GC_get_finalize_on_demand": extern "C" fn() -> c_int,
    stack_base = c"GC_get_stack_base": extern "C" fn(&mut StackBase) -> c_int,
    register = c"GC_register_my_thread": extern "C" fn(&StackBase) -> c_int,
    unregister = c"GC_unregister_my_thread": extern "C" fn() -> c_int,
});

static REAL: OnceLock<Threads> = OnceLock::new();
/// The ids of threads that have told libgc that they are waiting, and so get no signal. The rest are 0.
static UNSIGNALLED: [AtomicI32; 16] = [const { AtomicI32::new(0) }; _];

/// An error says why the program will not be collected while it is idle.
pub fn prepare(library: *mut c_void) -> Result<(), String> {
    let threads = Threads::find(library)?;
    REAL.get_or_init(|| threads);
    late_thread::hooks::watch_confinement()?;
    let replacements =
        [(c"GC_allow_register_threads", allow as _), (c"GC_do_blocking", do_blocking as _)];
    // SAFETY: each has the type that `gc.h` gives.
    unsafe { imports::redirect(|_| true, &replacements) };
    Ok(())
}

/// libgc has started by now, so a `fork` ends our thread before it takes libgc's lock.
extern "C" fn allow() {
    let threads = REAL.wait();
    (threads.allow)();
    guarded(|| ((threads.finalizes_on_demand)() != 0).then(|| late_thread::prepare(watch)));
}

extern "C-unwind" fn do_blocking(function: *mut c_void, data: *mut c_void) -> *mut c_void {
    let own = rustix::thread::gettid().as_raw_pid();
    let place = UNSIGNALLED.iter().find(|it| it.compare_exchange(0, own, Relaxed, Relaxed).is_ok());
    let result = (REAL.wait().do_blocking)(function, data);
    place.inspect(|it| it.store(0, Relaxed));
    result
}

fn can_be_stopped_unnoticed() -> bool {
    others_calls().all(|(id, call)| {
        UNSIGNALLED.iter().any(|it| it.load(Relaxed) == id)
            || call.is_some_and(|call| RESTARTED.contains(&call))
    })
}

fn watch() -> Option<()> {
    let (adapter, threads) = (ADAPTER.get()?, REAL.get()?);
    loop {
        late_thread::wait(LONGEST_REST)?;
        if !(can_be_stopped_unnoticed() && adapter.is_due()) {
            continue;
        }
        take_suspend_signals();
        let mut base = StackBase::default();
        if (threads.stack_base)(&mut base) == 0 && (threads.register)(&base) == 0 {
            adapter.collect();
            // What the first of those found dead has only now been free for long enough.
            (adapter.libgc.collect_and_unmap)();
            (threads.unregister)();
        }
    }
}
