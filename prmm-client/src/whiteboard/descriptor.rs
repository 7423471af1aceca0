//! A file descriptor kept inside a host that may close it behind the library's back.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::fstat;

/// Daemons close every descriptor, and the number is then reused. This one is neither used nor
/// closed once its number names another file.
#[derive(Debug)]
pub struct Descriptor {
    file: Option<OwnedFd>,
    identity: (u64, u64),
}

fn identity(file: &OwnedFd) -> rustix::io::Result<(u64, u64)> {
    fstat(file).map(|status| (status.st_dev, status.st_ino))
}

impl Descriptor {
    pub fn new(mut file: OwnedFd) -> rustix::io::Result<Self> {
        // If a standard stream is closed, what the host writes to it must not come here.
        if file.as_raw_fd() < 3 {
            file = rustix::io::fcntl_dupfd_cloexec(&file, 3)?;
        }
        Ok(Self { identity: identity(&file)?, file: Some(file) })
    }

    pub fn get(&self) -> io::Result<BorrowedFd<'_>> {
        let ours = self.file.as_ref().filter(|file| identity(file) == Ok(self.identity));
        ours.map(AsFd::as_fd).ok_or_else(|| io::Error::other("the host closed the descriptor"))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.get().is_err() {
            std::mem::forget(self.file.take());
        }
    }
}
