//! When each service is busy.

use super::tenants::TENANTS;

pub const SLOT_SECONDS: u32 = 15;
/// A service spends as long idle, at a fifth of its rate, and at its peak. These are in fifths.
const LOADS: [u32; 6] = [0, 0, 1, 1, 5, 5];

/// Each service's load in each slot.
pub struct Schedule([Vec<u32>; TENANTS.len()]);

impl Schedule {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self(TENANTS.map(|_| {
            let mut loads = LOADS.to_vec();
            random.shuffle(&mut loads);
            loads
        }))
    }

    /// A fifth of every rate, for at least this long.
    pub fn steady(seconds: u32) -> Self {
        Self(TENANTS.map(|_| vec![1; seconds.div_ceil(SLOT_SECONDS) as usize]))
    }

    /// The requests a second, in each slot, of the service that has this place.
    pub fn rates(&self, at: usize) -> Vec<u32> {
        self.0[at].iter().map(|fifths| TENANTS[at].rate() * fifths / 5).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_the_schedules_that_are_used_some_peaks_overlap_but_never_all() {
        for seed in [1, 2] {
            let peaks =
                |slot: usize| Schedule::new(seed).0.iter().filter(|it| it[slot] == 5).count();
            let most = (0..LOADS.len()).map(peaks).max();
            assert!(matches!(most, Some(3 | 4)), "{most:?} peak at once in schedule {seed}");
        }
    }
}
