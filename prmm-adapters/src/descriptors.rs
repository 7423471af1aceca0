//! Notices file descriptors that pile up.
//!
//! Programs leave files for finalizers to close. A larger heap is collected less often, so such a
//! program could run out of descriptors where with its own heap it does not.

use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::event::{EventfdFlags, eventfd};
use rustix::process::{Resource, getrlimit};

/// The lowest free descriptor at its lowest, since they last piled up.
pub struct Descriptors(AtomicU64);

impl Descriptors {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Whether a quarter of those that were free have since been taken, so that a collection is
    /// due. A program that really needs them is thus collected only a few times on its way up.
    pub fn have_piled_up(&self) -> bool {
        let Some(limit) = getrlimit(Resource::Nofile).current else { return false };
        let lowest =
            eventfd(0, EventfdFlags::CLOEXEC).map_or(limit, |file| file.as_raw_fd() as u64);
        self.note(lowest, limit)
    }

    fn note(&self, lowest: u64, limit: u64) -> bool {
        let least = self.0.fetch_min(lowest, Relaxed).min(lowest);
        let has_piled_up = lowest - least > limit.saturating_sub(least) / 4;
        if has_piled_up {
            self.0.store(lowest, Relaxed);
        }
        has_piled_up
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_leak_is_noticed_each_time_and_a_steady_number_once() {
        let descriptors = super::Descriptors::new();
        let seen = [10, 250, 260, 10, 300, 300, 300, 470, 480].map(|at| descriptors.note(at, 1000));
        assert_eq!(seen, [false, false, true, false, true, false, false, false, true]);
    }
}
