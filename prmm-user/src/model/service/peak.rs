//! The most that a service held between two readings, by the kernel's high-water marks and its counts
//! of faults.
//!
//! The moments of its processes' peaks are not known, and would be others in the next run of a build. So
//! those that could have come together are taken to have.

use std::time::Duration;

use prmm_common::sample::PAGE_SHIFT;
use prmm_common::service::kind;

use super::holding::{Holding, YOUNG};
use super::order::Reuse;
use crate::monitor::service::{Member, ServiceReading, member};

/// A process that is smaller than this part of the largest is no job of its own, like a compiler's driver.
const SLIGHT: u64 = 16;

/// A reading, and what the service held at it.
pub type Moment<'a> = (&'a ServiceReading, Holding);

/// The pages that have been copied since a fork, while its child is too young to have been weighed.
#[derive(Clone, Copy, Debug)]
struct Copying {
    since: Duration,
    pinned_bytes: u64,
    faulted_bytes: u64,
}

#[derive(Debug, Default)]
pub struct Peaks(Option<Copying>);

impl Peaks {
    /// The most that was pinned after one moment and up to the next, apart from what was at the first.
    pub fn between(&mut self, before: Moment, now: Moment, reuses: &[Reuse]) -> u64 {
        let risen = Some(risen_bytes(&before.0.members, now.0)).filter(|&bytes| bytes > 0);
        [
            with_ended(&before.0.members, before.1.pinned, now.0),
            risen.map_or(0, |bytes| bytes + before.1.pinned.max(now.1.pinned)),
            self.with_copies(before, now),
            now.1.pinned + now.1.lazy.min(reused_bytes(reuses, now.0.span)),
        ]
        .into_iter()
        .fold(0, u64::max)
    }

    /// Each copy takes a fault, and there are no more of them than the children have pages.
    fn with_copies(&mut self, before: Moment, (now, holding): Moment) -> u64 {
        let is_unweighed = |member: &&Member| member.is_forked && member.age < YOUNG;
        // A cgroup's counters have the copies of those that are still there.
        let living = now.members.iter().filter(is_unweighed).filter(|_| now.counters.is_none());
        let living_bytes: u64 = living.map(|member| member.resident[kind::ANONYMOUS]).sum();
        let most_bytes =
            living_bytes + now.forked_peak_bytes.saturating_sub(holding.blind[kind::SHARED]);
        let fresh =
            Copying { since: Duration::ZERO, pinned_bytes: before.1.pinned, faulted_bytes: 0 };
        let mut copying = self.0.take().unwrap_or(fresh);
        let faults =
            member::rise(&before.0.members, &now.members, now.span, |member| member.faults);
        copying.faulted_bytes += faults << PAGE_SHIFT;
        copying.since += now.span;
        self.0 = Some(copying).filter(|it| living_bytes > 0 && it.since < 2 * YOUNG);
        if most_bytes == 0 {
            0
        } else {
            copying.pinned_bytes + copying.faulted_bytes.min(most_bytes)
        }
    }
}

/// Pages that were freed lazily are needed after all if they keep being used. Those that are reused
/// more often than this is read cannot have been among them.
fn reused_bytes(reuses: &[Reuse], span: Duration) -> u64 {
    let rare = reuses.iter().filter(|&&(kind, gap, ..)| kind == kind::ANONYMOUS && gap > 2 * span);
    (rare.map(|&(_, _, pages, _)| pages).sum::<f64>() as u64) << PAGE_SHIFT
}

/// How far a process once was above what it is now, apart from files that it has been seen to lose.
fn excess_bytes(member: &Member) -> u64 {
    let lost_bytes = member.most_file_bytes.saturating_sub(member.resident[kind::FILE]);
    member.peak_bytes.saturating_sub(member.rss_bytes() + member.swap_bytes + lost_bytes)
}

/// How far the living processes that have set a new mark were above both of their readings.
fn risen_bytes(earlier: &[Member], now: &ServiceReading) -> u64 {
    let risen = |new: &Member| match member::find(earlier, new.pid) {
        Some(old) if new.peak_bytes <= old.peak_bytes => 0,
        Some(old) => excess_bytes(new).min(new.peak_bytes.saturating_sub(old.rss_bytes())),
        None if new.age <= now.span => excess_bytes(new),
        None => 0,
    };
    now.members.iter().map(risen).sum()
}

/// How far above what it holds now a service may come again, unseen. A peak that a process has had once
/// sets no new mark, so the old mark stands for it. Only the `members` that are given count.
pub fn unseen_bytes<'a>(
    before: &ServiceReading,
    (now, holding): Moment,
    members: impl Iterator<Item = &'a Member>,
) -> u64 {
    let once_bytes = members.map(excess_bytes).max().unwrap_or(0);
    let Some((counters, peak)) = now.counters.and_then(|it| Some((it, it.peak?))) else {
        return once_bytes;
    };
    // The cgroup's own mark has cache in it, so only its rises say anything. They show tmpfs too.
    let risen = before.counters.filter(|old| old.peak < Some(peak));
    let risen_bytes = risen.map_or(0, |old| peak.saturating_sub(old.used.max(counters.used)));
    // Processes that were moved into it have had their peaks elsewhere.
    let most_bytes = peak.checked_sub(holding.pinned - holding.swapped).unwrap_or(u64::MAX);
    once_bytes.min(most_bytes).max(risen_bytes)
}

/// `pinned_bytes` is what the `earlier` members held between them. It is 0 if none has ended.
fn with_ended(earlier: &[Member], pinned_bytes: u64, now: &ServiceReading) -> u64 {
    let before = |pid| member::find(earlier, pid);
    let anonymous = |member: &Member| member.resident[kind::ANONYMOUS] - member.lazy_bytes();
    // A peak has the program's files in it. One that was never seen is taken to be like the others.
    let is_brief = |member: &&Member| member.age <= 2 * now.span;
    let programs = earlier.iter().chain(&now.members).filter(is_brief);
    let usual = programs.map(|member| member.resident[kind::FILE]).max().unwrap_or(0);
    let own_peak = |&(pid, bytes): &(u32, u64)| {
        let files = before(pid).map(|old| old.rss_bytes() - anonymous(old));
        bytes.saturating_sub(files.unwrap_or(usual.min(bytes / 4)))
    };
    let mut peaks: Vec<u64> = now.ended.iter().map(own_peak).collect();
    let Some(&largest) = peaks.iter().max() else { return 0 };

    let is_job = |bytes: &u64| *bytes > largest / SLIGHT;
    let is_gone = |old: &&Member| member::find(&now.members, old.pid).is_none();
    let gone = earlier.iter().filter(is_gone).map(anonymous).filter(is_job).count();
    // One that has only been forked still has its parent's pages.
    let born = now.members.iter().filter(|new| before(new.pid).is_none() && !new.is_forked);
    peaks.extend(born.map(anonymous).filter(is_job));
    let at_once = gone.max(peaks.len() - now.ended.len()).max(1);
    peaks.sort_unstable_by(|a, b| b.cmp(a));

    let seen = now.ended.iter().filter_map(|&(pid, _)| before(pid)).map(anonymous);
    let grown = |new: &Member| Some(anonymous(new).saturating_sub(anonymous(before(new.pid)?)));
    let others =
        pinned_bytes.saturating_sub(seen.sum()) + now.members.iter().filter_map(grown).sum::<u64>();
    others + peaks.iter().take(at_once).sum::<u64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_that_run_side_by_side_peak_together_and_those_that_take_turns_do_not() {
        let members = |sizes: &[(u32, u64)]| -> Vec<_> {
            let member =
                |&(pid, bytes)| Member { pid, resident: [bytes, 10, 0], ..Member::default() };
            sizes.iter().map(member).collect()
        };
        let peak = |earlier: &[(u32, u64)], now, ended: &[(u32, u64)]| {
            let now =
                ServiceReading { members: members(now), ended: ended.into(), ..Default::default() };
            with_ended(&members(earlier), earlier.iter().map(|old| old.1).sum(), &now)
        };
        // 1 is the build. The others' peaks have 10 of files.
        let two = [(1, 5), (2, 20), (3, 30)];
        assert_eq!(peak(&two, &[(1, 5)], &[(2, 90), (3, 80), (4, 60)]), 5 + 80 + 70);
        assert_eq!(peak(&two, &[(1, 5), (3, 70), (4, 20)], &[(2, 90)]), 5 + 80 + 70);
        assert_eq!(peak(&two[..2], &[(1, 5)], &[(2, 90), (3, 100), (4, 60)]), 5 + 90);
        assert_eq!(peak(&two[..1], &[(1, 5), (3, 70), (4, 20)], &[(2, 90)]), 5 + 80 + 70);
        assert_eq!(peak(&two, &two, &[]), 0);
    }
}
