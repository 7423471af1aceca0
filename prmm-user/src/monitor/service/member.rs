//! One process of a service.

use std::time::Duration;

use prmm_budget::kernel_file::field;
use rustix::time::{ClockId, clock_gettime};

use super::views::Views;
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

    /// `None` if it has ended. The `earlier` reading stands if the process has not run since.
    pub fn read(pid: u32, earlier: Option<&Self>) -> Option<Self> {
        let now: Duration = clock_gettime(ClockId::Boottime).try_into().ok()?;
        let cpu = process::cpu_time(pid)?;
        if let Some(same) = earlier.filter(|old| old.cpu == cpu && now < old.read_at + IDLE_REFRESH)
        {
            return Some(Self { age: now.saturating_sub(same.started), ..same.clone() });
        }
        let (stat, status) = (process::stat(pid).ok()?, status(pid)?);
        let get = |key| field(&status, key).unwrap_or(0);
        let time = |ticks: u64| Duration::from_millis(ticks * 1000 / procfs::ticks_per_second());
        Some(Self {
            pid,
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

/// The CPU time that a service has used between two readings of its members, each in order of PID.
/// Processes that came and went unseen are in their parents' counts.
pub fn cpu_between(earlier: &[Member], now: &[Member], span: Duration) -> Duration {
    let find = |members: &[Member], member: &Member| {
        let found = &members[members.binary_search_by_key(&member.pid, |other| other.pid).ok()?];
        (found.started == member.started).then_some((found.cpu, found.childrens_cpu))
    };
    let (mut own, mut childrens) = (Duration::ZERO, Duration::ZERO);
    for member in now {
        let born = (member.age <= span + Duration::from_millis(20)).then(Default::default);
        if let Some((cpu, childrens_cpu)) = find(earlier, member).or(born) {
            own += member.cpu.saturating_sub(cpu);
            childrens += member.childrens_cpu.saturating_sub(childrens_cpu);
        }
    }
    let ended = earlier.iter().filter(|member| find(now, member).is_none());
    own + childrens.saturating_sub(ended.map(|member| member.cpu + member.childrens_cpu).sum())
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
