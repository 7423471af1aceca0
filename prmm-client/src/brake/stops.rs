//! Stops other processes, in such a way that the kernel resumes them if this one dies or stalls.
//!
//! Each has a pipe, on which the kernel is told to send it `SIGCONT` when anything happens. That
//! names the process itself and not its number. This process's death closes the pipe. If it only
//! stalls, a watchdog writes to it: a [`Helper`] that
//! exists only while someone is stopped, or is about to be.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Duration;

use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, Signal, kill_process};

use super::helper::Helper;
use crate::task::Task;

/// A holder that has shown no sign of life for this long has stalled. A CPU quota's period is at most
/// a second.
pub const STALL: Duration = Duration::from_millis(1100);
/// Each takes two of the host's descriptors, and most hosts may have 1,024.
pub const MOST_STOPPED: usize = 64;
/// From `asm-generic/fcntl.h`.
const F_SETSIG: c_int = 10;

/// What the watchdog uses.
struct Kennel {
    is_alive: AtomicBool,
    /// The pipes' ends to write to, or -1.
    pipes: [AtomicI32; MOST_STOPPED],
}

/// The processes that are stopped. They run again when this is dropped.
pub struct Stops {
    watchdog: Option<Helper>,
    pipes: BTreeMap<i32, (OwnedFd, OwnedFd)>,
    kennel: Box<Kennel>,
}

extern "C" fn watch(kennel: &Kennel) -> c_int {
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    while kennel.is_alive.swap(false, Relaxed) {
        let _ = STALL.try_into().map(|time| rustix::thread::nanosleep(&time));
    }
    for pipe in kennel.pipes.iter().map(|pipe| pipe.load(Acquire)).filter(|&pipe| pipe >= 0) {
        // SAFETY: the pipes are closed only after this child has been reaped.
        let _ = rustix::io::write(unsafe { BorrowedFd::borrow_raw(pipe) }, &[0]);
    }
    0
}

fn resumes(end: &OwnedFd, pid: i32) -> io::Result<()> {
    let flags = libc::O_ASYNC | libc::O_NONBLOCK;
    for (command, value) in
        [(libc::F_SETOWN, pid), (F_SETSIG, libc::SIGCONT), (libc::F_SETFL, flags)]
    {
        // SAFETY: each of these commands takes an integer.
        if unsafe { libc::fcntl(end.as_raw_fd(), command, value) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

impl Default for Stops {
    fn default() -> Self {
        let kennel = Kennel {
            is_alive: AtomicBool::new(true),
            pipes: [const { AtomicI32::new(-1) }; MOST_STOPPED],
        };
        Self { pipes: BTreeMap::new(), kennel: Box::new(kennel), watchdog: None }
    }
}

impl Stops {
    /// Stops a process, or stops it again. The calling thread must have its signals blocked.
    pub fn stop(&mut self, pid: i32) -> io::Result<()> {
        let target = Pid::from_raw(pid.max(0)).ok_or(io::ErrorKind::InvalidInput)?;
        if !self.pipes.contains_key(&pid) {
            let place =
                self.kennel.pipes.get(self.pipes.len()).ok_or(io::ErrorKind::QuotaExceeded)?;
            // Whichever end closes first signals through the other.
            let (reader, writer) = pipe_with(PipeFlags::CLOEXEC)?;
            resumes(&reader, pid).and_then(|()| resumes(&writer, pid))?;
            place.store(writer.as_raw_fd(), Release);
            self.pipes.insert(pid, (reader, writer));
        }
        self.keep_on();
        Ok(kill_process(target, Signal::STOP)?)
    }

    /// Shows that the holder has not stalled. Call it at each look.
    pub fn keep_on(&mut self) {
        if !self.pipes.is_empty() {
            self.stand_by();
        }
    }

    /// The same, but with the watchdog started ahead of the first stop.
    pub fn stand_by(&mut self) {
        self.kennel.is_alive.store(true, Relaxed);
        self.watchdog.take_if(Helper::has_ended);
        if self.watchdog.is_none() {
            // SAFETY: the box is dropped after the watchdog.
            self.watchdog = unsafe { Helper::start(watch, &*self.kennel, 16) };
        }
    }

    /// The threads that run on in spite of their stop, as they do until a system call ends.
    pub(super) fn running(&self) -> impl Iterator<Item = Task> {
        self.pipes.keys().flat_map(|&pid| Task::process(pid).threads()).filter(Task::is_running)
    }
}

impl Drop for Stops {
    fn drop(&mut self) {
        // Closing would do, but for a forked child that has the pipes too.
        self.pipes.values().for_each(|(_, writer)| _ = rustix::io::write(writer, &[0]));
    }
}
