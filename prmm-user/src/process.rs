//! A process, as `/proc` and its CPU clock show it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use prmm_budget::kernel_file::{self, field};
use prmm_common::service::is_brakes_helper;
use procfs::FromRead;
use procfs::process::Stat;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags};

/// From `include/linux/sched.h`.
const PF_KTHREAD: u32 = 0x0020_0000;

/// A handle that stays with one process, whatever becomes of its PID.
#[derive(Debug)]
pub struct Process {
    pub pid: u32,
    pidfd: OwnedFd,
}

/// The cheap facts about a process.
#[derive(Clone, Debug)]
pub struct Facts {
    /// Its name. Bytes that are not UTF-8 become U+FFFD.
    pub comm: String,
    pub uid: u32,
    /// With the PID, this tells it from every other process.
    pub started: u64,
    pub rss_bytes: u64,
    pub major_faults: u64,
    /// False for a kernel thread, a zombie or a brake's helper.
    pub has_memory: bool,
    pub is_kernel_thread: bool,
}

/// What a process has mapped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    /// Resident memory, with hugetlb pages, which RSS leaves out.
    pub resident_bytes: u64,
    pub swap_bytes: u64,
    /// The part of what is resident that is shared memory or in tmpfs.
    pub shared_bytes: u64,
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        let missing = || anyhow!("there is no process {pid}; check the PID with `ps`");
        let number = i32::try_from(pid).ok().and_then(Pid::from_raw).ok_or_else(missing)?;
        let pidfd = match rustix::process::pidfd_open(number, PidfdFlags::empty()) {
            Ok(pidfd) => pidfd,
            Err(Errno::SRCH) => return Err(missing()),
            Err(error) => {
                match read(pid, "status").ok().and_then(|status| field(&status, "Tgid")) {
                    Some(tgid) if tgid != u64::from(pid) => {
                        bail!("{pid} is a thread; give its process, {tgid}")
                    }
                    _ => bail!("cannot open process {pid}: {error}"),
                }
            }
        };
        Ok(Self { pid, pidfd })
    }

    /// If this is false after a reading by PID, the reading was of this process.
    pub fn has_ended(&self) -> bool {
        let mut wait = [PollFd::new(&self.pidfd, PollFlags::IN)];
        rustix::event::poll(&mut wait, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }
}

impl AsRawFd for Process {
    fn as_raw_fd(&self) -> RawFd {
        self.pidfd.as_raw_fd()
    }
}

impl AsFd for Process {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}

/// One of a process's files in `/proc`.
pub fn read(pid: u32, file: &str) -> io::Result<Vec<u8>> {
    kernel_file::read(format!("/proc/{pid}/{file}"))
}

pub fn stat(pid: u32) -> io::Result<Stat> {
    Stat::from_read(&read(pid, "stat")?[..]).map_err(io::Error::other)
}

pub fn facts(pid: u32) -> io::Result<Facts> {
    let stat = stat(pid)?;
    Ok(Facts {
        uid: std::fs::metadata(format!("/proc/{pid}"))?.uid(),
        started: stat.starttime,
        rss_bytes: stat.rss * rustix::param::page_size() as u64,
        major_faults: stat.majflt,
        has_memory: stat.vsize > 0 && !is_brakes_helper(stat.comm.as_bytes()),
        is_kernel_thread: stat.flags & PF_KTHREAD != 0,
        comm: stat.comm,
    })
}

pub fn sizes(pid: u32) -> io::Result<Sizes> {
    let status = read(pid, "status")?;
    let get = |key| field(&status, key).unwrap_or(0);
    Ok(Sizes {
        resident_bytes: get("VmRSS") + get("HugetlbPages"),
        swap_bytes: get("VmSwap"),
        shared_bytes: get("RssShmem"),
    })
}

/// What it has given up with `MADV_FREE`, and not written to since. This walks its page tables.
pub fn lazily_freed_bytes(pid: u32) -> Option<u64> {
    field(&read(pid, "smaps_rollup").ok()?, "LazyFree")
}

/// The CPU time of all of a process's threads.
pub fn cpu_time(pid: u32) -> Option<Duration> {
    // What `clock_getcpuclockid` computes, without its system call to check the PID.
    let clock = (!(pid as libc::clockid_t) << 3) | 2;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid to write.
    let known = unsafe { libc::clock_gettime(clock, &raw mut time) } == 0;
    known.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Every PID in `/proc`, in order.
pub fn all() -> io::Result<Vec<u32>> {
    let entries = std::fs::read_dir("/proc")?.flatten();
    let mut pids: Vec<u32> =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    pids.sort_unstable();
    Ok(pids)
}

/// The PID, from the outermost namespace to the process's own.
pub fn nested_pids(pid: u32) -> Option<Vec<u32>> {
    let status = read(pid, "status").ok()?;
    let line = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"NSpid:"))?;
    str::from_utf8(line).ok()?.split_ascii_whitespace().map(|word| word.parse().ok()).collect()
}

/// The process of `asker`'s own PID namespace that it knows as `pid`.
pub fn known_to(asker: u32, pid: u32) -> Result<u32> {
    if nested_pids(asker).is_some_and(|pids| pids.len() == 1) {
        return Ok(pid);
    }
    let namespace = |pid: u32| Some(std::fs::metadata(format!("/proc/{pid}/ns/pid")).ok()?.ino());
    let theirs = namespace(asker).ok_or_else(|| anyhow!("its PID namespace cannot be seen"))?;
    let mut pids = all()?;
    // The two have mostly started together.
    pids.sort_by_key(|other| other.abs_diff(asker));
    let is_it = |&other: &u32| {
        namespace(other) == Some(theirs)
            && nested_pids(other).is_some_and(|pids| pids.last() == Some(&pid))
    };
    pids.into_iter().find(is_it).ok_or_else(|| anyhow!("there is no process {pid}"))
}

/// Fails if `/proc` shows another PID namespace, whose numbers would name the wrong processes.
pub fn check_proc() -> Result<()> {
    let shown = std::fs::read_link("/proc/self").ok();
    ensure!(
        shown.is_some_and(|shown| shown.to_str() == Some(&std::process::id().to_string())),
        "/proc does not show this PID namespace; mount one that does (`unshare --mount-proc`)"
    );
    Ok(())
}
