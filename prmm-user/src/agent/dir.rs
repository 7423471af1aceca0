//! `PRMM_DIR`: the lock that makes an agent the only one there, its socket and its FIFOs.

use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use prmm_common::protocol::SOCKET_NAME;
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

const LOCK_NAME: &str = "agent.lock";

/// The directory, locked. Everything in it is reached through the one descriptor that was checked.
pub struct Dir {
    path: PathBuf,
    dir: OwnedFd,
    _lock: OwnedFd,
}

impl Dir {
    pub fn lock(path: &Path) -> Result<Self> {
        let shown = path.display();
        // A trailing slash would make the kernel follow a link in spite of `NOFOLLOW`.
        let path: PathBuf = path.components().collect();
        let made = with_umask(0o022, || {
            std::fs::DirBuilder::new().recursive(true).mode(0o755).create(&path)
        });
        ensure!(!path.is_symlink(), "{shown} is a link; set PRMM_DIR to a real directory");
        made.with_context(|| {
            format!("cannot make {shown}; set PRMM_DIR to a directory that can be")
        })?;
        let dir =
            fs::open(&path, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        let dir = std::fs::File::from(dir.with_context(|| format!("cannot open {shown}"))?);
        let status = dir.metadata()?;
        let (others_write, sticky) = (status.mode() & 0o022 != 0, status.mode() & 0o1000 != 0);
        ensure!(
            [0, rustix::process::geteuid().as_raw()].contains(&status.uid())
                && (sticky || !others_write),
            "other users could replace the socket in {shown}; use a directory that only root can write"
        );
        let dir = OwnedFd::from(dir);

        // Only the agent's user can open the lock, so nobody else can keep an agent from starting.
        let flags =
            OFlags::CREATE | OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        refuse_planted(&dir, &path, LOCK_NAME, FileType::RegularFile)?;
        let lock = fs::openat(&dir, LOCK_NAME, flags, Mode::RUSR | Mode::WUSR)
            .with_context(|| format!("cannot write in {shown}"))?;
        match fs::flock(&lock, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => bail!(
                "another agent already serves {shown}; stop it, or set PRMM_DIR to another directory"
            ),
            locked => locked.with_context(|| format!("cannot lock {shown}"))?,
        }
        refuse_planted(&dir, &path, SOCKET_NAME, FileType::Socket)?;
        Ok(Self { path, dir, _lock: lock })
    }

    /// Replaces any socket that a dead agent left. Every user may connect.
    pub fn listen(&self) -> Result<UnixListener> {
        let path = self.path.join(SOCKET_NAME);
        std::os::unix::net::SocketAddr::from_pathname(&path).with_context(|| {
            format!("{} is too long for a socket; set a shorter PRMM_DIR", path.display())
        })?;
        self.remove_socket();
        let through_descriptor =
            format!("/proc/self/fd/{}/{SOCKET_NAME}", std::os::fd::AsRawFd::as_raw_fd(&self.dir));
        let listener = with_umask(0o111, || UnixListener::bind(through_descriptor));
        let listener = listener.with_context(|| format!("cannot listen at {}", path.display()))?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    }

    /// A folder in which every user may make files, and only the agent may list or remove others'.
    pub fn drop_box(&self, name: &str) -> Result<OwnedFd> {
        let mode = Mode::from_raw_mode(0o1733);
        // If it is not there afterwards, opening it says so.
        let _ = with_umask(0, || fs::mkdirat(&self.dir, name, mode));
        self.open_own(name, FileType::Directory, mode)
    }

    /// The reading end of a FIFO that every user may open to write.
    pub fn fifo(&self, name: &str) -> Result<OwnedFd> {
        let mode = Mode::from_raw_mode(0o622);
        let _ = with_umask(0, || fs::mknodat(&self.dir, name, FileType::Fifo, mode, 0));
        self.open_own(name, FileType::Fifo, mode)
    }

    fn open_own(&self, name: &str, kind: FileType, mode: Mode) -> Result<OwnedFd> {
        refuse_planted(&self.dir, &self.path, name, kind)?;
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let opened = fs::openat(&self.dir, name, flags, Mode::empty())
            .and_then(|file| fs::fchmod(&file, mode).map(|()| file));
        opened.with_context(|| format!("cannot make {}", self.path.join(name).display()))
    }

    fn remove_socket(&self) {
        // Usually there is none.
        let _ = fs::unlinkat(&self.dir, SOCKET_NAME, AtFlags::empty());
    }
}

impl Drop for Dir {
    fn drop(&mut self) {
        self.remove_socket();
    }
}

fn refuse_planted(dir: &OwnedFd, path: &Path, name: &str, kind: FileType) -> Result<()> {
    let Ok(status) = fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW) else { return Ok(()) };
    let is_ours = FileType::from_raw_mode(status.st_mode) == kind
        && (status.st_nlink == 1 || kind == FileType::Directory)
        && status.st_uid == rustix::process::geteuid().as_raw();
    ensure!(
        is_ours,
        "{} is a link, or was not made by an agent; remove it",
        path.join(name).display()
    );
    Ok(())
}

/// The mask is the whole process's, so no other thread may be making files.
pub fn with_umask<T>(mask: u32, action: impl FnOnce() -> T) -> T {
    let old = rustix::process::umask(Mode::from_raw_mode(mask));
    let result = action();
    rustix::process::umask(old);
    result
}
