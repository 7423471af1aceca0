//! The most that a service held between two readings, as far as the processes that ended show it.
//!
//! The moments of their peaks are not known, and would be others in the next run of a build. So those
//! that could have come together are taken to have.

use prmm_common::service::kind;

use crate::monitor::service::{Member, ServiceReading};

/// A process that is smaller than this part of the largest is no job of its own, like a compiler's driver.
const SLIGHT: u64 = 16;

/// `pinned_bytes` is what the `earlier` members held between them. It is 0 if none has ended.
pub fn pinned(earlier: &[Member], pinned_bytes: u64, now: &ServiceReading) -> u64 {
    let before = |pid| Some(&earlier[earlier.binary_search_by_key(&pid, |old| old.pid).ok()?]);
    let anonymous = |member: &Member| member.resident[kind::ANONYMOUS];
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
    let is_gone =
        |old: &&Member| now.members.binary_search_by_key(&old.pid, |new| new.pid).is_err();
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
            pinned(&members(earlier), earlier.iter().map(|old| old.1).sum(), &now)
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
