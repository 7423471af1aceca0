//! The process that a keeper keeps, as `/proc` shows it.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use prmm_budget::kernel_file::{self, field};

use super::build;
use super::levers::MOST_PERCENT;
use crate::executable::Executable;
use crate::system_calls;

/// More than a program can open between two cycles, at some 5 µs each.
const LEAST_DESCRIPTORS: u64 = 16384;
const PAGE_BYTES: u64 = 4096;

pub struct Process {
    pub pid: u32,
}

pub struct Status {
    pub anonymous_bytes: u64,
    pub swap_bytes: u64,
    /// The size of its table of descriptors, which never falls and so tells of peaks.
    descriptors: u64,
}

impl Process {
    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.pid).into()
    }

    pub fn program(&self) -> Option<system_calls::File> {
        build::open(&self.path("exe"))
    }

    pub fn memory(&self) -> io::Result<File> {
        File::options().read(true).write(true).open(self.path("mem"))
    }

    pub fn status(&self) -> Option<Status> {
        let text = kernel_file::read(self.path("status")).ok()?;
        let [anonymous, swap, table] = ["RssAnon", "VmSwap", "FDSize"].map(|key| field(&text, key));
        Some(Status { anonymous_bytes: anonymous?, swap_bytes: swap?, descriptors: table? })
    }

    /// Whether files that the program drops may wait longer for the collection that closes them.
    pub fn has_descriptors_to_spare(&self, status: &Status) -> bool {
        let limits = kernel_file::read(self.path("limits")).unwrap_or_default();
        field(&limits, "Max open files").is_some_and(|most| {
            most >= LEAST_DESCRIPTORS && status.descriptors <= most / (2 * MOST_PERCENT / 100)
        })
    }

    /// The pages of the program's variables that start as zero, and that it has touched.
    pub fn zeroed_pages(&self, program: &system_calls::File) -> Option<Vec<u64>> {
        let vector = kernel_file::read(self.path("auxv")).ok()?;
        let words: Vec<u64> =
            vector.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect();
        let entry = words.as_chunks().0.iter().find(|[kind, _]| *kind == libc::AT_ENTRY)?[1];
        let map = File::open(self.path("pagemap")).ok();
        let mut pages = Vec::new();
        for range in Executable::new(program)?.zeroed(entry).filter(|range| !range.is_empty()) {
            let first = range.start / PAGE_BYTES;
            let count = (range.end.div_ceil(PAGE_BYTES) - first).min(1 << 20);
            // The top two bits of an entry say that its page is present, or swapped.
            let mut entries = vec![[u8::MAX; 8]; count as usize];
            map.as_ref().map(|map| map.read_exact_at(entries.as_flattened_mut(), 8 * first));
            let touched = (first..).zip(entries).filter(|(_, entry)| entry[7] >> 6 != 0);
            pages.extend(touched.map(|(page, _)| page * PAGE_BYTES));
        }
        Some(pages)
    }

    /// Whether `/proc` gives this number to the process of `pidfd`. One of another PID namespace does not.
    pub fn is_at(&self, pidfd: BorrowedFd) -> bool {
        let details = kernel_file::read(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()));
        details.is_ok_and(|text| field(&text, "Pid") == Some(self.pid.into()))
    }

    /// Whether the caller has become its child, as happens to PID 1.
    pub fn has_adopted_keeper(&self) -> bool {
        std::os::unix::process::parent_id() == self.pid
    }

    /// Whether it waits for that child alone.
    pub fn waits_for_keeper(&self) -> bool {
        if !self.has_adopted_keeper() {
            return false;
        }
        let read = |name: &str| -> Vec<String> {
            let tasks = fs::read_dir(self.path("task")).into_iter().flatten().flatten();
            tasks.filter_map(|task| fs::read_to_string(task.path().join(name)).ok()).collect()
        };
        let is_waiting = |call: &String| {
            let number = call.split(' ').next().and_then(|word| word.parse().ok());
            matches!(number, Some(libc::SYS_wait4 | libc::SYS_waitid))
        };
        read("syscall").iter().any(is_waiting)
            && read("children").join(" ").split_whitespace().count() <= 1
    }
}
