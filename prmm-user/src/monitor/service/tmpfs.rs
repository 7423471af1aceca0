//! The files that a tree of processes keeps in tmpfs and does not map. A cgroup has a counter for them.

use std::collections::{BTreeMap, BTreeSet};

use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;
use prmm_common::service::kind;
use procfs::process::Process;
use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, statx};

use super::Member;
use crate::pace::Pace;
use crate::process;

/// Open files are looked at again once the machine's shared memory has changed by this much.
const CHANGE: u64 = 2 * MIB;

/// A device's two numbers, and an inode's.
type FileId = (u32, u32, u64);

pub struct Tmpfs {
    /// At the last reading: the machine's shared memory that the tree does not map, and all that the
    /// tree had written.
    unmapped_bytes: u64,
    written_bytes: u64,
    /// How far the first has grown in step with the second. That covers files that have been closed.
    grown_bytes: u64,
    /// Its open files, and the machine's shared memory when they were looked at.
    open: (u64, u64),
    pace: Pace,
}

fn machines_bytes() -> u64 {
    kernel_file::read("/proc/meminfo").ok().and_then(|text| field(&text, "Shmem")).unwrap_or(0)
}

impl Tmpfs {
    pub fn new() -> Self {
        let (unmapped_bytes, pace) = (machines_bytes(), Pace::default());
        Self { unmapped_bytes, written_bytes: 0, grown_bytes: 0, open: (0, 0), pace }
    }

    pub fn read(&mut self, members: &[Member]) -> u64 {
        let all = machines_bytes();
        let mapped = members.iter().map(|member| member.views.once(member.resident[kind::SHARED]));
        let unmapped = all.saturating_sub(mapped.max().unwrap_or(0));
        let of = |member: &Member| field(&process::read(member.pid, "io").ok()?, "wchar");
        let written: u64 = members.iter().filter_map(of).sum();
        let wrote = written.saturating_sub(std::mem::replace(&mut self.written_bytes, written));
        let before = std::mem::replace(&mut self.unmapped_bytes, unmapped);
        self.grown_bytes = (self.grown_bytes + unmapped.saturating_sub(before).min(wrote))
            .saturating_sub(before.saturating_sub(unmapped));
        if all.abs_diff(self.open.1) >= CHANGE {
            self.open = self.pace.run(|| (open_bytes(members), all)).unwrap_or(self.open);
        }
        self.grown_bytes.max(self.open.0)
    }
}

fn open_bytes(members: &[Member]) -> u64 {
    let mut files: BTreeMap<FileId, u64> = members.iter().flat_map(|it| open_in(it.pid)).collect();
    let has_shared = |member: &&Member| member.resident[kind::SHARED] > 0;
    for member in
        members.iter().filter(has_shared).take(if files.is_empty() { 0 } else { usize::MAX })
    {
        for map in Process::new(member.pid as i32).and_then(|it| it.maps()).into_iter().flatten() {
            files.remove(&(map.dev.0 as u32, map.dev.1 as u32, map.inode));
        }
    }
    files.values().sum()
}

/// Each with its size. Nothing is asked of a file system that could fail to answer.
fn open_in(pid: u32) -> Vec<(FileId, u64)> {
    let entries = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::BLOCKS;
    let mut devices = None;
    let in_tmpfs = |entry: std::fs::DirEntry| {
        let file = statx(CWD, entry.path(), AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        let is_plain = FileType::from_raw_mode(file.stx_mode.into()).is_file();
        (is_plain && file.stx_dev_major == 0 && file.stx_blocks > 0).then_some(())?;
        let is_in_memory = entry.path().read_link().ok()?.to_string_lossy().starts_with("/memfd:")
            || devices
                .get_or_insert_with(|| tmpfs_devices(pid))
                .contains(&format!("0:{}", file.stx_dev_minor));
        is_in_memory.then_some(((0, file.stx_dev_minor, file.stx_ino), file.stx_blocks * 512))
    };
    entries.filter_map(in_tmpfs).collect()
}

fn tmpfs_devices(pid: u32) -> BTreeSet<String> {
    let mounts = Process::new(pid as i32).and_then(|it| it.mountinfo()).into_iter().flatten();
    mounts.filter(|mount| mount.fs_type == "tmpfs").map(|mount| mount.majmin).collect()
}
