//! The time, cheaply enough for an allocation path.

use std::time::Duration;

/// A steady clock that moves every 1 to 10 ms. Reading it is a load from the vDSO's page.
#[inline]
pub fn now() -> Duration {
    Duration::from_nanos(now_ns())
}

/// [`now`], as one word.
#[inline]
pub fn now_ns() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// What all the threads of this process, or of another, have used.
pub fn cpu_time(pid: Option<u32>) -> Duration {
    // What `clock_getcpuclockid` computes, in which 0 is the caller.
    let clock = (!(pid.unwrap_or(0) as libc::clockid_t) << 3) | 2;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid to write.
    unsafe { libc::clock_gettime(clock, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// What the calling thread has used.
pub fn thread_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// What this process's threads have used, but for the caller.
pub fn others_cpu_time() -> Duration {
    let own = thread_time();
    cpu_time(None).saturating_sub(own)
}
