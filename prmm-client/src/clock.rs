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

/// What all of the process's threads have used.
pub fn cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
