//! Chooses the sampling level: as fine as the answer needs and the cost allows.

use prmm_common::probe::USUAL_SAMPLES;
use prmm_common::sample::{CLUSTER_SHIFT, MAX_LEVEL, PAGE_SHIFT};

/// With fewer samples than this in use, one stride is over 0.5% of the working set...
const FEW_IN_USE: usize = 200;
/// ...so more than the usual number are kept, down to a stride of 1 MiB.
const FINE_LEVEL: u32 = 4;

/// Samples, counted at one level.
#[derive(Clone, Copy, Debug)]
pub struct Counts {
    pub level: u32,
    pub total: usize,
    /// Those that need arming again and again.
    pub in_use: usize,
}

impl Counts {
    /// For a process of this size, about whose use nothing is known.
    pub fn of_size(bytes: u64) -> Self {
        Self { level: 0, total: (bytes >> (PAGE_SHIFT + CLUSTER_SHIFT)) as usize, in_use: 0 }
    }

    /// The finest level at which the samples fit `capacity`, and those in use fit one `lap` of the
    /// clock hand.
    pub fn best_level(&self, capacity: usize, lap: usize) -> u32 {
        let suits = |level: u32| {
            let (total, in_use) =
                (self.total << self.level >> level, self.in_use << self.level >> level);
            let worth_it =
                total <= USUAL_SAMPLES as usize || (level >= FINE_LEVEL && in_use < FEW_IN_USE);
            worth_it && total <= capacity && in_use <= lap
        };
        (0..MAX_LEVEL).find(|&level| suits(level)).unwrap_or(MAX_LEVEL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stride_follows_size_use_and_room() {
        let stride_kib = |total_mib: usize, hot_mib: usize, capacity| {
            64 << Counts { level: 4, total: total_mib, in_use: hot_mib }.best_level(capacity, 1200)
        };
        assert_eq!(stride_kib(64, 16, 16_384), 64);
        assert_eq!(stride_kib(1024, 256, 16_384), 256);
        assert_eq!(stride_kib(1024, 1024, 16_384), 1024);
        assert_eq!(stride_kib(10_240, 64, 16_384), 1024);
        assert_eq!(stride_kib(10_240, 2048, 16_384), 4096);
        assert_eq!(stride_kib(10_240, 64, 512), 32_768);
    }
}
