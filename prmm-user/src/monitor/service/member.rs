//! One process of a service.

use std::time::Duration;

use prmm_budget::kernel_file::field;
use prmm_common::service::{is_brakes_helper, kind};
use rustix::time::{ClockId, clock_gettime};

use super::views::Views;
use crate::inspector::{Heap, Sight, Subject};
use crate::monitor::Id;
use crate::process;

/// From `include/linux/sched.h`.
const PF_FORKNOEXEC: u32 = 0x40;
/// A thread's stack and task, with its part of the process's other structures.
const KERNEL_BYTES_A_THREAD: u64 = 32 << 10;
/// One that has not run is read again after this long, since reclaim can change it too.
const IDLE_REFRESH: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, Default)]
pub struct Member {
    pub pid: u32,
    pub uid: u32,
    pub comm: String,
    /// Its sweeps carry this, if it is sampled.
    pub id: Option<Id>,
    /// The time since it started.
    pub age: Duration,
    /// It has not called exec since, and so starts with its parent's pages.
    pub is_forked: bool,
    /// Resident bytes, by [`kind`](prmm_common::service::kind).
    pub resident: [u64; 3],
    /// The most that its RSS has been, and the most files that it has been seen to map.
    pub peak_bytes: u64,
    pub most_file_bytes: u64,
    /// Its own minor faults, and those of the children that it has waited for.
    pub faults: [u64; 2],
    pub sight: Sight,
    pub views: Views,
    pub swap_bytes: u64,
    pub locked_bytes: u64,
    pub kernel_bytes: u64,
    /// Its own CPU time, and that of the children that it has waited for.
    pub cpu: Duration,
    pub childrens_cpu: Duration,
    /// These two are since the machine booted.
    pub started: Duration,
    pub read_at: Duration,
}

impl Member {
    pub fn rss_bytes(&self) -> u64 {
        self.resident.iter().sum()
    }

    /// Its anonymous and shared memory, swapped or not.
    pub fn own_bytes(&self) -> u64 {
        self.resident[kind::ANONYMOUS]
            + self.swap_bytes
            + self.views.once(self.resident[kind::SHARED])
    }

    /// The part of its anonymous memory that it has freed lazily.
    pub fn lazy_bytes(&self) -> u64 {
        self.sight.lazy.bytes(self.resident[kind::ANONYMOUS])
    }

    pub fn subject(&self) -> Subject {
        let image = (self.started, self.comm.clone());
        Subject { pid: self.pid, image, own_bytes: self.own_bytes() }
    }

    /// `None` if it has ended, or is a brake's helper. The `earlier` reading stands if the process has not run since.
    pub fn read(pid: u32, earlier: Option<&Self>) -> Option<Self> {
        let now: Duration = clock_gettime(ClockId::Boottime).try_into().ok()?;
        let cpu = process::cpu_time(pid)?;
        if let Some(same) = earlier.filter(|old| old.cpu == cpu && now < old.read_at + IDLE_REFRESH)
        {
            return Some(Self { age: now.saturating_sub(same.started), ..same.clone() });
        }
        let stat =
            process::stat(pid).ok().filter(|stat| !is_brakes_helper(stat.comm.as_bytes()))?;
        let status = status(pid)?;
        let get = |key| field(&status, key).unwrap_or(0);
        let time = |ticks: u64| Duration::from_millis(ticks * 1000 / procfs::ticks_per_second());
        let same =
            earlier.filter(|old| old.started == time(stat.starttime) && old.comm == stat.comm);
        let unseen = Sight { heap: Heap::Awaited, ..Sight::default() };
        Some(Self {
            pid,
            peak_bytes: get("VmHWM"),
            most_file_bytes: same.map_or(0, |old| old.most_file_bytes).max(get("RssFile")),
            faults: [stat.minflt, stat.cminflt],
            sight: same.map_or(unseen, |old| old.sight),
            uid: field(&status, "Uid")? as u32,
            id: None,
            age: now.saturating_sub(time(stat.starttime)),
            is_forked: stat.flags & PF_FORKNOEXEC != 0,
            resident: ["RssAnon", "RssFile", "RssShmem"].map(get),
            views: earlier.map(|old| old.views).unwrap_or_default().renewed(pid, get("RssShmem")),
            swap_bytes: get("VmSwap"),
            locked_bytes: get("VmLck") + get("VmPin"),
            kernel_bytes: get("VmPTE") + get("Threads") * KERNEL_BYTES_A_THREAD,
            cpu,
            childrens_cpu: time((stat.cutime + stat.cstime).max(0) as u64),
            started: time(stat.starttime),
            read_at: now,
            comm: stat.comm,
        })
    }
}

/// The status of any of its threads that has the memory. The first may have exited.
fn status(pid: u32) -> Option<Vec<u8>> {
    let read =
        |file: &str| process::read(pid, file).ok().filter(|text| field(text, "VmRSS").is_some());
    read("status").or_else(|| {
        let mut threads = std::fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten();
        threads.find_map(|thread| read(&format!("task/{}/status", thread.file_name().to_str()?)))
    })
}

/// The member with this PID, among some that are in order of PID.
pub fn find(members: &[Member], pid: u32) -> Option<&Member> {
    Some(&members[members.binary_search_by_key(&pid, |member| member.pid).ok()?])
}

/// How far a count has risen in a service between two readings of its members. Each has its own count, and
/// that of the children that it has waited for, which has the processes that came and went unseen.
pub fn rise(
    earlier: &[Member],
    now: &[Member],
    span: Duration,
    count: impl Fn(&Member) -> [u64; 2],
) -> u64 {
    let same = |members, member: &Member| {
        find(members, member.pid).filter(|found| found.started == member.started).map(&count)
    };
    let mut risen = [0; 2];
    for member in now {
        let born = (member.age <= span + Duration::from_millis(20)).then_some([0; 2]);
        if let Some(before) = same(earlier, member).or(born) {
            risen = [0, 1].map(|at| risen[at] + count(member)[at].saturating_sub(before[at]));
        }
    }
    let ended = earlier.iter().filter(|member| same(now, member).is_none());
    risen[0] + risen[1].saturating_sub(ended.flat_map(&count).sum())
}

/// The CPU time that a service has used between two readings.
pub fn cpu_between(earlier: &[Member], now: &[Member], span: Duration) -> Duration {
    let times =
        |member: &Member| [member.cpu, member.childrens_cpu].map(|time| time.as_nanos() as u64);
    Duration::from_nanos(rise(earlier, now, span, times))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_counts_once_whether_a_child_was_seen_or_not() {
        let ms = Duration::from_millis;
        let member = |pid, age, cpu, childrens| Member {
            pid,
            age: ms(age),
            cpu: ms(cpu),
            childrens_cpu: ms(childrens),
            ..Member::default()
        };
        // 2 runs for 100 ms more and ends, an unseen one takes 300, 3 is born, and 4 is moved in.
        let earlier = [member(1, 9000, 50, 0), member(2, 900, 800, 0)];
        let now = [member(1, 10_000, 60, 1200), member(3, 500, 400, 0), member(4, 9000, 7000, 0)];
        assert_eq!(cpu_between(&earlier, &now, ms(1000)), ms(10 + 100 + 300 + 400));
    }
}
