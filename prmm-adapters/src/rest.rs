//! Waiting between looks at a program that has little to do: until it has worked for a moment, or for as
//! long as the decision allows. Waking a thread costs more than the look itself.

use std::ffi::c_int;
use std::time::{Duration, Instant};

use prmm_client::clock::cpu_time;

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

/// Sends [`SIGNAL`] to the thread that has set it, which must have that blocked, once a process has done some work.
pub struct Alarm(libc::timer_t);

impl Alarm {
    fn set(pid: u32, work: Duration) -> Option<Self> {
        let (mut clock, mut timer) = (0, std::ptr::null_mut());
        let once =
            libc::itimerspec { it_interval: timespec(Duration::ZERO), it_value: timespec(work) };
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

/// The waits of a thread that looks at one process.
pub struct Waits {
    pid: u32,
    /// When the last began, and the process's CPU time then.
    last: (Instant, Duration),
}

impl Waits {
    pub fn of(pid: u32) -> Self {
        Self { pid, last: (Instant::now(), Duration::ZERO) }
    }

    pub fn own() -> Self {
        Self::of(std::process::id())
    }

    /// The next wait, and any alarm that may end it sooner. It is the `usual` one for a process that has had half a core.
    pub fn next(&mut self, usual: Duration, longest: Duration) -> (Duration, Option<Alarm>) {
        let may_wait = longest > usual && !self.has_been_busy();
        let alarm = may_wait.then(|| Alarm::set(self.pid, usual.min(WORK))).flatten();
        (if alarm.is_some() { longest } else { usual }, alarm)
    }

    fn has_been_busy(&mut self) -> bool {
        let (now, cpu) = (Instant::now(), cpu_time(Some(self.pid)));
        let (then, cpu_then) = std::mem::replace(&mut self.last, (now, cpu));
        2 * cpu.saturating_sub(cpu_then) > now - then
    }

    /// For a thread of [`crate::host::spawn`]'s.
    pub fn take(&mut self, usual: Duration, longest: Duration) {
        match self.next(usual, longest) {
            // SAFETY: both are valid to read, and no details are asked for.
            (time, Some(_alarm)) => unsafe {
                libc::sigtimedwait(&only(SIGNAL), std::ptr::null_mut(), &timespec(time));
            },
            (time, None) => std::thread::sleep(time),
        }
    }
}
