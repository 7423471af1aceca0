//! One recency order over all that a service uses.
//!
//! Each process, and the files, say how much was last used how long ago. So the depth of a page that is
//! reused after some gap is all that any of them has used within that gap.

use std::time::Duration;

use prmm_common::file_cache::AGE_BINS;
use prmm_common::sample::PAGE_SHIFT;
use prmm_common::service::kind;

use super::history::{Misses, Parts, Period};
use super::holding::{Holding, Seen};
use crate::monitor::TICK;
use crate::monitor::service::{ServiceReading, bin_of};

/// A fault on a mapped file reads the pages around it too: about this many that were not cached.
const READ_AROUND: f64 = 16.0;

/// A member's reuses since the last reading: the kind, the gap, the pages and the share that is scattered.
pub type Reuse = (usize, Duration, f64, f64);

fn running_sums(mut bytes: [u64; AGE_BINS]) -> [u64; AGE_BINS] {
    (1..AGE_BINS).for_each(|bin| bytes[bin] += bytes[bin - 1]);
    bytes
}

/// What happened between the last reading and this one. The peak of what was pinned in that time was
/// `brief_bytes` more than it is now.
pub fn period(
    reading: &ServiceReading,
    seen: &[Seen],
    reuses: &[Reuse],
    (holding, brief_bytes): (Holding, u64),
) -> Period {
    let (mut used, mut hot) = ([[0; AGE_BINS]; 2], [0; 2]);
    for usage in seen
        .iter()
        .filter_map(|seen| if let Seen::Swept(usage) = seen { Some(usage) } else { None })
    {
        for (kind, recency) in usage.kinds.iter().enumerate() {
            recency.used.iter().for_each(|&(age, bytes)| used[kind][bin_of(age)] += bytes);
            hot[kind] += recency.hot_bytes;
        }
    }
    let young_bytes = holding.young + brief_bytes;
    used[kind::ANONYMOUS][bin_of(TICK)] += young_bytes;
    let [anonymous, mapped] = used.map(running_sums);
    let read = running_sums(reading.files.as_ref().map_or([0; AGE_BINS], |files| files.used));

    let pinned_bytes = holding.pinned + brief_bytes;
    let least_bytes =
        pinned_bytes.saturating_sub(holding.swapped + reading.swap_free_bytes).max(holding.locked);
    let unseen_cache = reading.counters.filter(|_| reading.files.is_none());
    let blind_file = holding.blind[kind::FILE].max(unseen_cache.map_or(0, |all| all.active_cache));
    let shared = holding.blind[kind::SHARED];
    let resident = |bytes: u64| (holding.blind[kind::ANONYMOUS] + shared + bytes).min(pinned_bytes);
    let with = |anonymous_bytes: u64, file_bytes: u64| Parts {
        anonymous: resident(anonymous_bytes).max(least_bytes).saturating_sub(shared),
        shared,
        file: blind_file + file_bytes,
    };
    let depth = |bin: usize| with(anonymous[bin], mapped[bin] + read[bin]);

    let mut period = Period {
        span: reading.span,
        cpu: reading.cpu,
        floor: with(hot[kind::ANONYMOUS], hot[kind::FILE]),
        blind_bytes: with(0, 0).total(),
        least_bytes,
        pinned_bytes,
        held_bytes: (reading.counters.map(|counters| counters.used + holding.swapped))
            .unwrap_or(pinned_bytes + holding.mapped),
        processes: reading.members.len(),
        new_bytes: reading.files.as_ref().map_or(0, |files| files.new_bytes),
        ..Period::default()
    };
    let young = (kind::ANONYMOUS, TICK, (young_bytes >> PAGE_SHIFT) as f64, 0.0);
    for &(kind, gap, pages, scattered) in reuses.iter().chain([&young]) {
        let (bin, requests) = (bin_of(gap), pages * scattered);
        if kind == kind::FILE {
            let file = (pages + requests * (READ_AROUND - 1.0), requests);
            period.miss(depth(bin), Misses { file, ..Misses::default() });
        } else if resident(anonymous[bin]) > least_bytes {
            period.miss(depth(bin), Misses { swap: (pages, requests), ..Misses::default() });
        }
    }
    for (bin, &file) in reading.files.iter().flat_map(|files| files.reuses.iter().enumerate()) {
        period.miss(depth(bin), Misses { file, ..Misses::default() });
        period.miss_in_cache(read[bin], Misses { file, ..Misses::default() });
    }
    period
}
