//! From one size for the message area to the nursery's, and to when the old generation is marked.

/// The nursery's bounds, in words: 256 KiB and 8 MiB.
const NURSERY: (usize, usize) = (1 << 15, 1 << 20);
/// Left to itself, the heap has at least this much free: 16 MiB.
const LEAST_FREE: usize = 1 << 21;

/// How large the message area is to be, with its large binaries. It grows past this rather than fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// About twice its live data, but no more than this many bytes.
    AtMost(u64),
    /// This many bytes.
    Exactly(u64),
}

/// In words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub nursery: usize,
    /// What the old generation and the binaries are to stay within.
    pub old: usize,
    /// Marking starts once they hold this.
    pub trigger: usize,
}

impl Size {
    /// Marking reads the `local` words too, so it is made that much rarer. If it is done in steps it
    /// starts with a quarter of the room left.
    pub(super) fn limits(
        self,
        live: usize,
        local: usize,
        nursery: Option<usize>,
        in_steps: bool,
    ) -> Limits {
        let total = match self {
            Self::AtMost(bytes) => {
                (live + LEAST_FREE.max(live + local / 2)).min(bytes as usize / 8)
            }
            Self::Exactly(bytes) => bytes as usize / 8,
        };
        let nursery =
            nursery.unwrap_or((total.saturating_sub(live) / 16).clamp(NURSERY.0, NURSERY.1));
        // There are two halves, and forwarding pointers for one.
        let old = total.saturating_sub(nursery * 5 / 2).max(live + live / 16 + 2 * nursery);
        let reserve = nursery + if in_steps { (old - live) / 4 } else { 0 };
        Limits { nursery, old, trigger: old - reserve }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_is_shared_out_and_never_under_the_live_data() {
        const M: usize = 1 << 20;
        let cases = [
            (Size::AtMost(u64::MAX), 0, true, [128, 1728, 1168]),
            (Size::AtMost(u64::MAX), 16 * M, false, [1024, 30208, 29184]),
            (Size::AtMost(8 * 20 * M as u64), 16 * M, true, [256, 19840, 18720]),
            (Size::Exactly(8 * 100 * M as u64), 16 * M, true, [1024, 99840, 77952]),
            (Size::Exactly(0), 16 * M, false, [32, 17472, 17440]),
        ];
        for (size, live, in_steps, kibiwords) in cases {
            let Limits { nursery, old, trigger } = size.limits(live, 0, None, in_steps);
            assert_eq!([nursery, old, trigger].map(|words| words >> 10), kibiwords, "{size:?}");
        }
    }
}
