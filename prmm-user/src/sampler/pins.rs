//! Whether anything on the machine has pages pinned. On most nothing has, and sweeps need not look.

use std::time::{Duration, Instant};

use prmm_budget::kernel_file::{self, field};

/// The kernel gathers its counts no more often than this.
const SPACING: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Pins {
    are_held: bool,
    read_at: Option<Instant>,
}

impl Pins {
    pub fn are_held(&mut self, now: Instant) -> bool {
        if self.read_at.is_none_or(|at| at + SPACING <= now) {
            self.are_held = may_be_held(&kernel_file::read("/proc/vmstat").unwrap_or_default());
            self.read_at = Some(now);
        }
        self.are_held
    }
}

fn may_be_held(vmstat: &[u8]) -> bool {
    let acquired = field(vmstat, "nr_foll_pin_acquired");
    acquired.is_none() || acquired != field(vmstat, "nr_foll_pin_released")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pins_may_be_held_unless_the_kernel_says_that_all_were_released() {
        assert!(!may_be_held(b"nr_foll_pin_acquired 70\nnr_foll_pin_released 70\n"));
        assert!(may_be_held(b"nr_foll_pin_acquired 71\nnr_foll_pin_released 70\n"));
        assert!(may_be_held(b""));
    }
}
