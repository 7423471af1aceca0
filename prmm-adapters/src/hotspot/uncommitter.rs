//! Wakes the thread by which ZGC gives memory back.
//!
//! Before Java 25 it sleeps for up to two seconds between looks at its delay, which a neighbour does
//! not wait for. No table names what it sleeps on, so that is noted as it lies down.

use std::ffi::c_int;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::{pthread_cond_t, pthread_mutex_t, timespec};

use crate::imports;

static CONDITION: AtomicPtr<pthread_cond_t> = AtomicPtr::new(std::ptr::null_mut());

/// From its next sleep on, it can be woken.
pub fn find() {
    // SAFETY: it has the type of the function that it stands for.
    unsafe { imports::redirect(super::is_jvm, &[(c"pthread_cond_timedwait", wait as _)]) };
}

pub fn wake() {
    let condition = CONDITION.load(Acquire);
    if !condition.is_null() {
        // SAFETY: the JVM never frees it, and any waiter must allow for being woken early.
        unsafe { libc::pthread_cond_broadcast(condition) };
    }
}

/// The `ZUncommitDelay` that gives memory back soonest, which is only for a while.
///
/// A thread that can be woken counts in whole seconds, and dates a free page at the next. It adds the
/// delay without a sign, so one of minus a second makes the page due now. It then sleeps until woken.
pub fn least_delay() -> u64 {
    if CONDITION.load(Acquire).is_null() { 0 } else { u64::MAX }
}

/// In Java 21 to 23, the older ZGC's is `XUncommitter`.
fn is_uncommitter() -> bool {
    let mut name = [0u8; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    matches!(&name[..13], b"ZUncommitter\0" | b"XUncommitter\0")
}

unsafe extern "C" fn wait(
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    until: *const timespec,
) -> c_int {
    if CONDITION.load(Acquire).is_null() && is_uncommitter() {
        CONDITION.store(condition, Release);
    }
    // SAFETY: the JVM passes what the function takes.
    unsafe { libc::pthread_cond_timedwait(condition, mutex, until) }
}

#[cfg(test)]
mod tests {
    use std::thread::{Builder, JoinHandle};
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use super::*;

    fn sleep_as(name: &str, seconds: i64) -> JoinHandle<c_int> {
        let sleep = move || {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
            let until = timespec { tv_sec: now.as_secs() as i64 + seconds, tv_nsec: 0 };
            let condition = Box::leak(Box::new(libc::PTHREAD_COND_INITIALIZER));
            let mut mutex = libc::PTHREAD_MUTEX_INITIALIZER;
            // SAFETY: both are initialised, and the condition is never freed.
            unsafe {
                libc::pthread_mutex_lock(&raw mut mutex);
                wait(condition, &raw mut mutex, &raw const until)
            }
        };
        Builder::new().name(name.into()).spawn(sleep).unwrap()
    }

    #[test]
    fn only_the_uncommitter_is_woken() {
        let woken = [("ZDirector", 1), ("ZUncommitter", 30)].map(|(name, seconds)| {
            let sleeper = sleep_as(name, seconds);
            while !sleeper.is_finished() {
                wake();
                std::thread::sleep(Duration::from_millis(1));
            }
            sleeper.join().unwrap() != libc::ETIMEDOUT
        });
        assert_eq!(woken, [false, true]);
    }
}
