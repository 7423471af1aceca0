//! Finds the process that has a FIFO open. It may be any descendant of the command.
//!
//! The agent cannot list another user's `/proc/PID/fd`, but `CAP_SYS_PTRACE` opens `fdinfo`.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use crate::process;

/// A search, which reads a bounded number of files however many processes and descriptors there are.
pub struct Search {
    reads_left: u32,
}

/// An open file, by the numbers in its `fdinfo`.
struct Opened {
    pid: u32,
    inode: String,
    mount: String,
}

impl Opened {
    fn read(pid: u32, descriptor: &str) -> Option<Self> {
        let text = process::read(pid, &format!("fdinfo/{descriptor}")).ok()?;
        let text = String::from_utf8_lossy(&text);
        let get = |key| Some(text.lines().find_map(|line| line.strip_prefix(key))?.trim().into());
        Some(Self { pid, inode: get("ino:")?, mount: get("mnt_id:")? })
    }

    /// A mount has another number in each mount namespace, and its device does not.
    fn device(&self) -> Option<String> {
        let mounts = process::read(self.pid, "mountinfo").ok()?;
        String::from_utf8_lossy(&mounts).lines().find_map(|line| {
            let mut words = line.split(' ');
            (words.next()? == self.mount).then(|| words.nth(1).map(String::from))?
        })
    }
}

impl Search {
    /// One that takes some milliseconds at the most.
    pub fn new() -> Self {
        Self { reads_left: 2048 }
    }

    pub fn is_spent(&self) -> bool {
        self.reads_left == 0
    }

    /// Another process that has `fifo` open, and is `owner`'s if that is given. It looks from the
    /// PID `first` upwards, which is where that process's descendants are.
    pub fn find(&mut self, fifo: &OwnedFd, first: u32, owner: Option<u32>) -> Option<u32> {
        let ours = Opened::read(std::process::id(), &fifo.as_raw_fd().to_string())?;
        let device = ours.device()?;
        let mut pids = process::all().ok()?;
        pids.sort_unstable_by_key(|pid| pid.wrapping_sub(first));
        for pid in pids.into_iter().filter(|&pid| pid != ours.pid) {
            self.reads_left = self.reads_left.checked_sub(1)?;
            let uid = std::fs::metadata(format!("/proc/{pid}")).ok().map(|status| status.uid());
            if owner.is_some() && owner != uid {
                continue;
            }
            let descriptors = std::fs::read_dir(format!("/proc/{pid}/fdinfo"));
            for entry in descriptors.into_iter().flatten().flatten() {
                self.reads_left = self.reads_left.checked_sub(1)?;
                let theirs = Opened::read(pid, &entry.file_name().to_string_lossy());
                if theirs.is_some_and(|theirs| {
                    theirs.inode == ours.inode && theirs.device().as_ref() == Some(&device)
                }) {
                    return Some(pid);
                }
            }
        }
        None
    }
}
