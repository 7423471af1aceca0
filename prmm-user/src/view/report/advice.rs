//! The memory request and limit to set, and why.

use prmm_client::units::MIB;

use super::digest::Sizes;
use crate::view::text::size;

/// What is known of the thing that is advised on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// Its heap follows its budget.
    Participant,
    WorkingSet,
    /// Only its size.
    Size,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Advice {
    pub request_bytes: u64,
    pub limit_bytes: u64,
    pub reasoning: String,
}

/// Rounded up to the next 8 MiB.
pub fn with_margin(bytes: u64, percent: u64) -> u64 {
    (bytes.min(1 << 60) / 100 * (100 + percent)).next_multiple_of(8 * MIB)
}

pub fn advise(sizes: &Sizes, basis: Basis) -> Option<Advice> {
    let (need, useful) = (sizes.need.usual()?, sizes.useful.usual()?);
    let request_bytes = with_margin(need, 10);
    let mut reasoning = match basis {
        Basis::Participant => format!(
            "Its live data, half as much again to allocate in, and its memory outside the heap came to at most {} for 95% of the time.",
            size(need)
        ),
        Basis::WorkingSet => {
            format!("Its working set was at most {} for 95% of the time.", size(need))
        }
        Basis::Size => format!(
            "Watch it to learn whether less would do: with no working set, all that it held counts. That came to at most {} for 95% of the time.",
            size(need)
        ),
    } + " The request is that and a tenth.";
    let limit_bytes = if basis == Basis::Participant {
        reasoning += &format!(
            " Its heap follows any limit over the peak of {}, and more than {} would not pay. The limit covers both, and a tenth.",
            size(sizes.need.peak),
            size(useful)
        );
        with_margin(useful.max(sizes.need.peak), 10)
    } else {
        reasoning += &format!(
            " The limit is a fifth over the {} that it held at its peak, since without swap unused memory counts too.",
            size(sizes.held.peak)
        );
        with_margin(sizes.held.peak, 20)
    };
    Some(after_trouble(sizes, Advice { request_bytes, limit_bytes, reasoning }))
}

/// Allows for a kill, and tells of time that was lost.
pub fn after_trouble(sizes: &Sizes, advice: Advice) -> Advice {
    let Advice { request_bytes, mut limit_bytes, mut reasoning } = advice;
    if let Some(bytes) = sizes.killed_at_bytes {
        reasoning += &format!(
            " There was an OOM kill at {}, so the true peak is unknown: the limit is at least half as much again, to be measured anew.",
            size(bytes)
        );
        limit_bytes = limit_bytes.max(with_margin(bytes, 50));
    }
    if sizes.pressed_frames > 0 {
        reasoning += &format!(
            " It lost time to paging or reclaim in {} s of the recording.",
            sizes.pressed_frames
        );
    }
    Advice { request_bytes, limit_bytes: limit_bytes.max(request_bytes), reasoning }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_request_follows_need_and_the_limit_what_must_fit() {
        let mut sizes = Sizes::default();
        assert_eq!(advise(&sizes, Basis::Size), None);
        sizes.need.add(200 * MIB);
        sizes.held.add(1000 * MIB);
        sizes.useful.add(500 * MIB);
        let mib = |sizes: &Sizes, basis| {
            advise(sizes, basis)
                .map(|advice| (advice.request_bytes / MIB, advice.limit_bytes / MIB))
        };
        assert_eq!(
            [mib(&sizes, Basis::WorkingSet), mib(&sizes, Basis::Participant)],
            [Some((224, 1200)), Some((224, 552))]
        );
        sizes.killed_at_bytes = Some(1000 * MIB);
        assert_eq!(mib(&sizes, Basis::WorkingSet), Some((224, 1504)));
    }
}
