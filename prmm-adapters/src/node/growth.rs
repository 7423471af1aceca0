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

/// The growth with which `live_bytes` come to fill `bytes`.
fn percent_within(bytes: u64, live_bytes: u64) -> u64 {
    // Marking starts at the limit, and the program allocates on until it is done.
    (bytes.saturating_sub(live_bytes) * 75 / live_bytes.max(MIB)).clamp(5, MOST_PERCENT)
}

impl Growth {
    pub fn new(ceiling_bytes: u64, live_bytes: u64, max_bytes: u64) -> Self {
        Self {
            fitted: percent_within(ceiling_bytes, live_bytes),
            wanted: MOST_PERCENT,
            smooth: (100 * MOST_GARBAGE_BYTES).div_ceil(live_bytes.max(MIB)),
            stock: stock_percent(max_bytes),
        }
    }

    /// Nothing is raised further than it takes for `live_bytes` to fill `bytes`.
    pub fn aiming_at(self, bytes: u64, live_bytes: u64) -> Self {
        Self { wanted: percent_within(bytes, live_bytes), ..self }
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
    fn growth_is_cut_to_the_room_and_raised_only_as_far_as_a_sweep_stays_short() {
        // The ceiling, the live data and the maximum in MiB; then the flag and the aim.
        let rows = [
            (190, 150, 256, Some(20), 20),
            (450, 150, 256, Some(150), 150),
            (1700, 200, 1024, Some(128), 128),
            (2100, 600, 1024, None, 43),
            (20_000, 1280, 2048, None, 20),
        ];
        for (ceiling, live, max, flag, aim) in rows {
            let growth = Growth::new(ceiling * MIB, live * MIB, max * MIB);
            assert_eq!((growth.flag(false), growth.aim()), (flag, aim), "{live} live");
            assert_eq!(growth.flag(true), flag.filter(|&percent| percent < 30), "{live} live");
        }
    }

    #[test]
    fn an_aim_holds_back_a_rise_and_never_cuts() {
        let growth = Growth::new(600 * MIB, 80 * MIB, 256 * MIB);
        let flag = |live| growth.aiming_at(270 * MIB, live * MIB).flag(false);
        assert_eq!([80, 150, 260].map(flag), [Some(178), Some(60), None]);
    }
}
