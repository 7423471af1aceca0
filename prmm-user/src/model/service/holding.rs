//! What a service's processes hold between them, with each page counted once.

use std::time::Duration;

use prmm_common::service::{Sharing, WHOLE_SHARE, kind};

use crate::monitor::service::{Member, ServiceReading};
use crate::sampler::Usage;

/// All that a process holds was used within its age. Until this, nothing finer is known of it.
pub const YOUNG: Duration = Duration::from_secs(2);

/// What the sampler has made of a member.
#[derive(Clone, Copy, Debug)]
pub enum Seen<'a> {
    Swept(&'a Usage),
    /// Its first sweep is yet to come.
    Soon,
    Never,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    /// What only swap could take: anonymous and shared memory, swapped or not, and the kernel's.
    pub pinned: u64,
    /// What is left out of that, since it has been freed lazily.
    pub lazy: u64,
    /// The part of it which is in swap, and the part that could never be.
    pub swapped: u64,
    pub locked: u64,
    /// The files that it maps: those that it is charged for, and those that another cgroup read first.
    pub mapped: u64,
    pub borrowed: u64,
    /// What cannot be ranked, and so counts as in use: by [`kind`], with the kernel's as anonymous.
    pub blind: [u64; 3],
    /// Anonymous memory of processes that are too young to have been swept.
    pub young: u64,
}

/// The parts of `bytes` that are one process's alone, and that are its share.
fn parts(bytes: u64, sharing: Sharing) -> Option<(u64, u64)> {
    let part =
        |count: u64, whole: u64| (u128::from(bytes) * u128::from(count) / u128::from(whole)) as u64;
    (sharing.pages > 0).then(|| {
        (part(sharing.alone, sharing.pages), part(sharing.shares, sharing.pages * WHOLE_SHARE))
    })
}

/// Pages that several map. The sum of their shares leaves out the shares of outsiders, and the most that
/// one has leaves out the pages of the others, so the greater is nearer.
#[derive(Clone, Copy, Default)]
struct Union {
    shares: u64,
    most: u64,
}

impl Union {
    /// `once` is `bytes` without the pages that the process maps again.
    fn add(&mut self, bytes: u64, once: u64, sharing: Option<Sharing>) {
        self.shares +=
            sharing.and_then(|sharing| parts(bytes, sharing)).map_or(0, |(_, share)| share);
        self.most = self.most.max(once);
    }

    fn bytes(self) -> u64 {
        self.shares.max(self.most)
    }
}

/// A member's anonymous memory: what is its alone, and its share of all that it maps.
fn anonymous_of(member: &Member, seen: Seen) -> (u64, u64) {
    let bytes = member.resident[kind::ANONYMOUS];
    let weighed = match seen {
        Seen::Swept(usage) => parts(bytes, usage.sharing[kind::ANONYMOUS]),
        _ => None,
    };
    // Its parent may not have been weighed since the fork, and still has all of their common pages.
    if member.is_forked && (member.age < YOUNG || matches!(seen, Seen::Soon)) {
        return weighed.map_or((0, 0), |(alone, _)| (alone, alone));
    }
    weighed.unwrap_or((bytes, bytes))
}

impl Holding {
    /// `seen` is for each member.
    pub fn of(reading: &ServiceReading, seen: &[Seen]) -> Self {
        let (mut alone, mut shares, mut ranked, mut young, mut awaited) = (0, 0, 0, 0, false);
        let [mut mapped, mut blind_mapped, mut shared] = [Union::default(); 3];
        for (member, &seen) in reading.members.iter().zip(seen) {
            let own = anonymous_of(member, seen);
            (alone, shares) = (alone + own.0, shares + own.1);
            let usage = if let Seen::Swept(usage) = seen { Some(usage) } else { None };
            let sharing = |kind: usize| usage.map(|usage| usage.sharing[kind]);
            let [_, file_bytes, shared_bytes] = member.resident;
            mapped.add(file_bytes, file_bytes, sharing(kind::FILE));
            shared.add(shared_bytes, member.views.once(shared_bytes), sharing(kind::SHARED));
            match seen {
                Seen::Swept(usage) => {
                    let [anonymous, file] = usage.kinds.each_ref().map(|kind| kind.blind_bytes);
                    ranked += own.0.min(member.resident[kind::ANONYMOUS].saturating_sub(anonymous));
                    let file = file.min(file_bytes);
                    blind_mapped.add(file, file, sharing(kind::FILE));
                }
                Seen::Soon if member.age >= YOUNG => awaited = true,
                _ => {
                    young += if member.age < YOUNG { own.0 } else { 0 };
                    blind_mapped.add(file_bytes, file_bytes, None);
                }
            }
        }
        let sum = |part: fn(&Member) -> u64| reading.members.iter().map(part).sum::<u64>();
        // Processes that were moved into a cgroup have left their pages charged to another.
        let counters =
            reading.counters.filter(|counters| awaited || alone / 2 <= counters.anonymous);
        let anonymous = counters.map_or(shares, |counters| counters.anonymous);
        let lazy = sum(Member::lazy_bytes).min(anonymous);
        let anonymous = anonymous - lazy;
        let shared =
            counters.map_or(shared.bytes() + reading.tmpfs_bytes, |counters| counters.shared);
        let swapped = counters.and_then(|counters| counters.swapped);
        let swapped = swapped.unwrap_or_else(|| sum(|member| member.swap_bytes));
        let kernel = counters.and_then(|counters| counters.kernel);
        let kernel = kernel.unwrap_or_else(|| sum(|member| member.kernel_bytes));
        let charged = |bytes: u64| counters.map_or(bytes, |counters| bytes.min(counters.mapped));

        let young = young.min(anonymous);
        // Until each has been swept, what is left over cannot be told from what is yet to be ranked.
        let unranked = if awaited { 0 } else { anonymous.saturating_sub(ranked + young) };
        let forked = unranked.min(shares - alone);
        let mut blind = [0; 3];
        blind[kind::ANONYMOUS] = kernel + unranked - forked;
        blind[kind::SHARED] = shared + forked;
        blind[kind::FILE] = charged(blind_mapped.bytes());
        Self {
            pinned: anonymous + shared + swapped + kernel,
            lazy,
            swapped,
            locked: kernel + sum(|member| member.locked_bytes).min(anonymous + shared),
            mapped: charged(mapped.bytes()),
            borrowed: mapped.bytes() - charged(mapped.bytes()),
            blind,
            young,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::service::Counters;

    #[test]
    fn ten_workers_count_what_they_share_once() {
        // Each has 10 of its own, and 40 from their parent, 100 of shared memory and 30 of a program.
        let sharing = |alone, common: u64| Sharing {
            pages: alone + common,
            alone,
            shares: (alone * WHOLE_SHARE) + (common * WHOLE_SHARE).div_ceil(10),
        };
        let usage = Usage {
            sharing: [(10, 40), (0, 30), (0, 100)].map(|(a, b)| sharing(a, b)),
            ..Usage::default()
        };
        let worker =
            Member { resident: [50, 30, 100], age: YOUNG, is_forked: true, ..Member::default() };
        let mut reading = ServiceReading { members: vec![worker; 10], ..ServiceReading::default() };
        let seen = [Seen::Swept(&usage); 10];
        let tree = Holding::of(&reading, &seen);
        assert_eq!((tree.pinned, tree.mapped, tree.blind), (240, 30, [0, 0, 140]));

        // A cgroup has a file in tmpfs too, and the program is charged elsewhere.
        reading.counters = Some(Counters { anonymous: 140, shared: 125, ..Counters::default() });
        let cgroup = Holding::of(&reading, &seen);
        assert_eq!((cgroup.pinned, cgroup.mapped, cgroup.blind), (265, 0, [0, 0, 165]));
        assert_eq!((tree.borrowed, cgroup.borrowed), (0, 30));
    }

    #[test]
    fn a_child_that_was_just_forked_adds_nothing() {
        let parent = Member { resident: [500, 0, 0], age: YOUNG, ..Member::default() };
        let child = Member { age: Duration::ZERO, is_forked: true, ..parent.clone() };
        let reading = ServiceReading { members: vec![parent, child], ..ServiceReading::default() };
        assert_eq!(Holding::of(&reading, &[Seen::Never; 2]).pinned, 500);
    }
}
