//! Stops other processes, in such a way that the kernel resumes them if this one dies or stalls.
//!
//! Each has a pipe, on which the kernel is told to send it `SIGCONT` when anything happens. That
//! names the process itself and not its number. This process's death closes the pipe. If it only
//! stalls, a watchdog writes to it: a child that shares this memory and these descriptors, and that
//! exists only while someone is stopped, or is about to be.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32};

use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, Signal, kill_process};
use rustix::time::Timespec;

/// A holder that has shown no sign of life for this long has stalled. A CPU quota's period is at most
/// a second.
const STALL: Timespec = Timespec { tv_sec: 1, tv_nsec: 100_000_000 };
/// Each takes two of the host's descriptors, and most hosts may have 1,024.
const MOST_STOPPED: usize = 64;
/// From `asm-generic/fcntl.h`.
const F_SETSIG: c_int = 10;

/// What the watchdog uses.
struct Kennel {
    is_alive: AtomicBool,
    /// The pipes' ends to write to, or -1.
    pipes: [AtomicI32; MOST_STOPPED],
    stack: std::cell::UnsafeCell<[u128; 1024]>,
}

/// The processes that are stopped. They run again when this is dropped.
pub struct Stops {
    pipes: BTreeMap<i32, (OwnedFd, OwnedFd)>,
    kennel: Box<Kennel>,
    watchdog: Option<Pid>,
}

/// It has no thread-local storage of its own, so it makes only calls that leave `errno` alone.
extern "C" fn watch(kennel: *mut c_void) -> c_int {
    // SAFETY: the box is dropped only after this child has been reaped.
    let kennel = unsafe { &*kennel.cast::<Kennel>() };
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    while kennel.is_alive.swap(false, Relaxed) {
        let _ = rustix::thread::nanosleep(&STALL);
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
            stack: [0; _].into(),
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
        self.watchdog.take_if(|&mut pid| reap(pid, libc::WNOHANG));
        if self.watchdog.is_some() {
            return;
        }
        let kennel = &raw const *self.kennel;
        // SAFETY: no other child uses the stack, and `watch` keeps to its own rule. With no signal for
        // its end, the child is none that the host's `wait` could find.
        let pid = unsafe {
            let top = self.kennel.stack.get().add(1);
            libc::clone(
                watch,
                top.cast(),
                libc::CLONE_VM | libc::CLONE_FILES,
                kennel as *mut c_void,
            )
        };
        self.watchdog = Pid::from_raw(pid.max(0));
        // Ctrl-Z stops a whole group.
        self.watchdog.inspect(|&pid| _ = rustix::process::setpgid(Some(pid), Some(pid)));
    }
}

/// Whether the child has gone.
fn reap(pid: Pid, flags: c_int) -> bool {
    loop {
        // SAFETY: a null status is allowed.
        let found =
            unsafe { libc::waitpid(pid.as_raw_pid(), std::ptr::null_mut(), flags | libc::__WALL) };
        if found >= 0 || io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            return found != 0;
        }
    }
}

impl Drop for Stops {
    fn drop(&mut self) {
        // Closing would do, but for a forked child that has the pipes too.
        self.pipes.values().for_each(|(_, writer)| _ = rustix::io::write(writer, &[0]));
        if let Some(pid) = self.watchdog.filter(|&pid| !reap(pid, libc::WNOHANG)) {
            let _ = kill_process(pid, Signal::KILL);
            reap(pid, 0);
        }
    }
}
