//! Which folios must not be armed, because that would change what the kernel does with them.
//!
//! Arming takes a folio off the active list and wipes the signs of use by which reclaim would have
//! kept it. That is harmless only if reclaim does not come to it before its next use.

use std::time::{Duration, Instant};

use crate::probes::Folio;

/// A process counts as being swapped out for this long after its swap last grew.
const SWAPPING_FOR: Duration = Duration::from_secs(10);
/// Until this release, `MADV_COLD` splits a large folio that is mapped page by page, even when the
/// range covers all of it (commit 3931b871c493).
const KEEPS_FOLIOS_FROM: (u32, u32) = (6, 10);

/// How near reclaim is to a process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reclaim {
    /// No cgroup limits it, and the machine has much free.
    Far,
    /// A neighbour could start it sooner than an armed page would be active again.
    Possible,
    /// It has lately run, or nothing is known.
    #[default]
    Running,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Restraint {
    pub reclaim: Reclaim,
    pub splits_folios: bool,
    is_mirrored: bool,
    swap_bytes: u64,
    swapping_until: Option<Instant>,
}

impl Restraint {
    pub fn new(swap_bytes: u64) -> Self {
        let splits_folios = splits_folios(&rustix::system::uname().release().to_string_lossy());
        Self { splits_folios, swap_bytes, ..Self::default() }
    }

    pub fn update(&mut self, now: Instant, reclaim: Reclaim, swap_bytes: u64, is_mirrored: bool) {
        let grew = swap_bytes > std::mem::replace(&mut self.swap_bytes, swap_bytes);
        let until = if grew { Some(now + SWAPPING_FOR) } else { self.swapping_until };
        self.swapping_until = until.filter(|&until| until > now);
        (self.reclaim, self.is_mirrored) = (reclaim, is_mirrored);
    }

    /// What prmm itself pages out is no sign of reclaim.
    pub fn expect_swap(&mut self, bytes: u64) {
        self.swap_bytes += bytes;
    }

    /// Whether `folio` must be left as it is. It then counts as in use.
    pub fn spares(&self, folio: Folio) -> bool {
        let would_be_evicted = match self.reclaim {
            _ if folio.is_swap_backed => self.swapping_until.is_some(),
            Reclaim::Far => false,
            Reclaim::Possible => folio.is_active,
            Reclaim::Running => true,
        };
        would_be_evicted || self.is_mirrored || (self.splits_folios && folio.is_mapped_in_pages)
    }
}

/// A release that cannot be read is taken to be old.
fn splits_folios(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().ok());
    numbers.next().flatten().zip(numbers.next().flatten()) < Some(KEEPS_FOLIOS_FROM)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Folio =
        Folio { is_active: false, is_swap_backed: false, is_mapped_in_pages: false };
    const ACTIVE_FILE: Folio = Folio { is_active: true, ..FILE };
    const ANONYMOUS: Folio = Folio { is_swap_backed: true, ..ACTIVE_FILE };

    #[test]
    fn the_nearer_reclaim_is_the_more_is_spared() {
        let (mut restraint, start) = (Restraint::default(), Instant::now());
        // (second, reclaim, swapped, mirrored), and which of the three folios are spared.
        for (second, reclaim, swap_bytes, is_mirrored, spared) in [
            (0, Reclaim::Far, 0, false, [false, false, false]),
            (1, Reclaim::Possible, 0, false, [false, true, false]),
            (2, Reclaim::Running, 0, false, [true, true, false]),
            (3, Reclaim::Running, 4096, false, [true, true, true]),
            (12, Reclaim::Running, 4096, false, [true, true, true]),
            (14, Reclaim::Far, 4096, false, [false, false, false]),
            (15, Reclaim::Far, 4096, true, [true, true, true]),
        ] {
            restraint.update(start + Duration::from_secs(second), reclaim, swap_bytes, is_mirrored);
            let found = [FILE, ACTIVE_FILE, ANONYMOUS].map(|folio| restraint.spares(folio));
            assert_eq!(found, spared, "at {second} s");
        }
    }

    #[test]
    fn kernels_before_6_10_split_folios() {
        let releases = ["6.1.0-40-amd64", "6.9.12", "odd", "6.10-rc1", "6.12.57+deb12", "7.0.1"];
        assert_eq!(releases.map(splits_folios), [true, true, true, false, false, false]);
    }
}
