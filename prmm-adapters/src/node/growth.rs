//! How far the old generation may grow from one full collection to the next.

use prmm_client::units::MIB;

/// V8 itself grows the old generation by at most this.
const MOST_PERCENT: u64 = 300;
/// After a full collection the program waits for the sweep, for longer the more garbage there was.
/// So no more than this is let pile up, unless V8 would by itself.
const MOST_GARBAGE_BYTES: u64 = 256 * MIB;

/// In percent of the live data.
#[derive(Clone, Copy)]
pub struct Growth {
    /// What the ceiling has room for.
    fitted: u64,
    /// What the size that it should fill has room for.
    wanted: u64,
    /// What is swept in a short pause.
    smooth: u64,
    stock: u64,
}

/// V8's own bound on the growth of the old generation, for a heap with this maximum.
fn stock_percent(max_bytes: u64) -> u64 {
    match max_bytes / MIB {
        2048.. => MOST_PERCENT,
        mib => 30 + 70 * mib.saturating_sub(256) / (2048 - 256),
    }
}

impl Growth {
    pub fn new(room_bytes: u64, wanted_room_bytes: u64, live_bytes: u64, max_bytes: u64) -> Self {
        let live_bytes = live_bytes.max(MIB);
        // Marking starts at the limit, and the program allocates on until it is done.
        let percent = |bytes: u64| (bytes * 75 / live_bytes).clamp(5, MOST_PERCENT);
        Self {
            fitted: percent(room_bytes),
            wanted: percent(wanted_room_bytes),
            smooth: (100 * MOST_GARBAGE_BYTES).div_ceil(live_bytes),
            stock: stock_percent(max_bytes),
        }
    }

    /// The most that is worth raising a bound for.
    pub fn aim(self) -> u64 {
        self.fitted.min(self.wanted).min(self.smooth)
    }

    /// `None` leaves it to V8.
    pub fn flag(self, keeps_own_size: bool) -> Option<u64> {
        if self.fitted < self.stock {
            return Some(self.fitted);
        }
        Some(self.aim()).filter(|&percent| percent > self.stock && !keeps_own_size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_is_cut_to_the_room_and_raised_only_as_is_wanted_and_while_a_sweep_stays_short() {
        // The room, what is wanted of it, the live data and the maximum in MiB; then the flag and the aim.
        let rows = [
            (40, 40, 150, 256, Some(20), 20),
            (300, 300, 150, 256, Some(150), 150),
            (300, 120, 150, 256, Some(60), 60),
            (300, 40, 150, 256, None, 20),
            (1500, 1500, 200, 1024, Some(128), 128),
            (1500, 1500, 600, 1024, None, 43),
            (20_000, 20_000, 1280, 2048, None, 20),
        ];
        for (room, wanted, live, max, flag, aim) in rows {
            let growth = Growth::new(room * MIB, wanted * MIB, live * MIB, max * MIB);
            assert_eq!((growth.flag(false), growth.aim()), (flag, aim), "{live} live");
            assert_eq!(growth.flag(true), flag.filter(|&percent| percent < 30), "{live} live");
        }
    }
}
