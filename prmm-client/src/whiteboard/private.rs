//! The whiteboard that one user's processes share when there is no agent.
//!
//! A process holds its slot by a POSIX lock on one byte of the file. The kernel drops the lock when
//! the process dies, a forked child does not inherit it, and it means the same in every PID
//! namespace.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use prmm_common::protocol::DEFAULT_DIR;
use prmm_common::whiteboard::{self, Advice, Report, Slot, VERSION};
use rustix::fs::{self, FallocateFlags, FileType, Mode, OFlags};

use super::Board;
use super::descriptor::Descriptor;

const SLOTS: usize = 255;
/// A holder that is alive but has kept the flag this long is taken to be stopped.
const LONGEST_TURN: Duration = Duration::from_secs(5);

/// This process's slot on a private whiteboard.
#[derive(Debug)]
pub struct Private {
    board: Board,
    file: Descriptor,
    index: usize,
    turns: u64,
    /// Another's token, and when it was first seen on the flag.
    waiting_on: Option<(u64, Duration)>,
}

impl Private {
    /// Joins the user's whiteboard, in `dir` if that is their own choice and else in `/dev/shm`.
    pub fn join(dir: &Path) -> io::Result<Self> {
        let name = format!("prmm-{}.whiteboard{VERSION}", rustix::process::geteuid().as_raw());
        let chosen = (dir != Path::new(DEFAULT_DIR)).then(|| open(&dir.join(&name)).ok());
        Self::claim(
            chosen.flatten().map_or_else(|| open(&PathBuf::from("/dev/shm").join(&name)), Ok)?,
            SLOTS,
        )
    }

    /// A whiteboard that nobody else sees, for when none can be shared.
    pub fn alone() -> io::Result<Self> {
        Self::claim(Board::sealed()?.1, 1)
    }

    fn claim(file: OwnedFd, slots: usize) -> io::Result<Self> {
        let board = Board::open(&file, slots)?;
        let file = Descriptor::new(file)?;
        let index = (0..slots).find(|&index| lock(&file, libc::F_SETLK, index).is_ok());
        let index = index.ok_or_else(|| io::Error::other("the whiteboard is full"))?;
        let slot = &board.slots()[index];
        slot.write_report(&Report::default());
        slot.write_advice(&Advice::default());
        slot.owner.store(std::process::id().into(), Release);
        board.header().high_water.fetch_max(index as u64 + 1, Relaxed);
        let private = Self { board, file, index, turns: 0, waiting_on: None };
        // The slot's last owner may have died with the flag, and would now look alive.
        private.end_turn();
        Ok(private)
    }

    pub fn board(&self) -> &Board {
        &self.board
    }

    pub fn index(&self) -> usize {
        self.index
    }

    pub fn slot(&self) -> &Slot {
        &self.board.slots()[self.index]
    }

    /// False if the host has closed the file, which gives up the slot.
    pub fn is_held(&self) -> bool {
        self.file.get().is_ok()
    }

    /// The other living participants' slots, with their indices.
    pub fn peers(&self) -> impl Iterator<Item = (usize, &Slot)> {
        let used =
            self.board.slots().iter().take(self.board.header().high_water.load(Relaxed) as usize);
        used.enumerate()
            .filter(|&(index, slot)| slot.owner.load(Acquire) != 0 && is_taken(&self.file, index))
    }

    /// Takes the collecting flag, unless a living process has it.
    pub fn try_begin_turn(&mut self, now: Duration) -> bool {
        self.turns += 1;
        let token = self.turns << 16 | (self.index as u64 + 1);
        self.board.header().collecting.try_take(token, |holder| {
            let since =
                self.waiting_on.filter(|&(seen, _)| seen == holder).map_or(now, |(_, since)| since);
            self.waiting_on = Some((holder, since));
            now.saturating_sub(since) > LONGEST_TURN || !is_taken(&self.file, slot_of(holder))
        })
    }

    /// Frees the flag if this slot has it.
    pub fn end_turn(&self) {
        let flag = &self.board.header().collecting;
        if let Some(holder) = flag.holder().filter(|&holder| slot_of(holder) == self.index) {
            flag.release(holder);
        }
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        if self.is_held() {
            self.end_turn();
            self.slot().owner.store(0, Release);
        }
    }
}

fn slot_of(token: u64) -> usize {
    usize::from((token as u16).wrapping_sub(1))
}

/// Opens or makes the file, and refuses one that another user could have planted or could write.
fn open(path: &Path) -> io::Result<OwnedFd> {
    let flags =
        OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let file = fs::open(path, flags, Mode::RUSR | Mode::WUSR)?;
    let status = fs::fstat(&file)?;
    let is_file =
        FileType::from_raw_mode(status.st_mode) == FileType::RegularFile && status.st_nlink == 1;
    if !is_file
        || status.st_uid != rustix::process::geteuid().as_raw()
        || status.st_mode & 0o077 != 0
    {
        return Err(io::Error::other(format!("{} is not this user's alone", path.display())));
    }
    // With its pages allocated now, a full file system is an error here and not a SIGBUS later.
    fs::fallocate(&file, FallocateFlags::empty(), 0, whiteboard::size_with(SLOTS) as u64)?;
    Ok(file)
}

/// Sets or tests the lock on slot `index`, and gives the lock type that the kernel leaves.
fn lock(file: &Descriptor, command: libc::c_int, index: usize) -> io::Result<libc::c_short> {
    let (l_type, l_whence) = (libc::F_WRLCK as libc::c_short, libc::SEEK_SET as libc::c_short);
    let mut range =
        libc::flock { l_type, l_whence, l_start: index as libc::off_t, l_len: 1, l_pid: 0 };
    // SAFETY: both commands take a pointer to a `flock`, and this one is valid to write.
    match unsafe { libc::fcntl(file.get()?.as_raw_fd(), command, &raw mut range) } {
        0 => Ok(range.l_type),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether another process holds slot `index`.
fn is_taken(file: &Descriptor, index: usize) -> bool {
    lock(file, libc::F_GETLK, index).is_ok_and(|kind| kind != libc::F_UNLCK as libc::c_short)
}
