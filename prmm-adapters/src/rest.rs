//! Waiting between looks at a program that is idle: until it works again, or for a second or two.

use std::ffi::c_int;
use std::time::Duration;

/// It is under the two seconds within which a participant must check to stay idle.
pub const LONGEST: Duration = Duration::from_millis(1600);
/// The CPU time that ends a rest. A program touches about 20 MiB in it.
const WORK: Duration = Duration::from_millis(10);
/// No kernel sends it, and no program that is known uses it.
pub const SIGNAL: c_int = libc::SIGSTKFLT;

fn timespec(time: Duration) -> libc::timespec {
    libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
}

pub fn only(signal: c_int) -> libc::sigset_t {
    // SAFETY: the set is valid to write.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&raw mut set);
        libc::sigaddset(&raw mut set, signal);
        set
    }
}

/// Sends [`SIGNAL`] to the thread that has set it, which must have that blocked, once a process works.
pub struct Alarm(libc::timer_t);

impl Alarm {
    pub fn set(pid: u32) -> Option<Self> {
        let (mut clock, mut timer) = (0, std::ptr::null_mut());
        let once =
            libc::itimerspec { it_interval: timespec(Duration::ZERO), it_value: timespec(WORK) };
        // SAFETY: zeroes are a valid event, and each place is valid to write.
        unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, SIGNAL);
            event.sigev_notify_thread_id = rustix::thread::gettid().as_raw_pid();
            let is_made = libc::clock_getcpuclockid(pid as _, &raw mut clock) == 0
                && libc::timer_create(clock, &raw mut event, &raw mut timer) == 0;
            let is_set = |it: &Self| libc::timer_settime(it.0, 0, &once, std::ptr::null_mut()) == 0;
            is_made.then(|| Self(timer)).filter(is_set)
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { libc::timer_delete(self.0) };
    }
}

/// For a thread of [`crate::host::spawn`]'s. It sleeps for the `usual` time unless it `may_rest`.
pub fn take(may_rest: bool, usual: Duration) {
    match may_rest.then(|| Alarm::set(std::process::id())).flatten() {
        // SAFETY: both are valid to read, and no details are asked for.
        Some(_alarm) => unsafe {
            libc::sigtimedwait(&only(SIGNAL), std::ptr::null_mut(), &timespec(LONGEST));
        },
        None => std::thread::sleep(usual),
    }
}
