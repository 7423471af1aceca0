//! The keeper: a process of the same user's, which lasts as long as the Go program that it sizes.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{DumpableBehavior, Pid, PidfdFlags};

use super::build::Build;
use super::controller::Controller;
use super::process::Process;
use super::steering::{End, Pace, Steering};
use super::undo;
use crate::joining::{self, explain, left_alone};
use crate::rest::{self, Waits};

const POLL: Duration = Duration::from_millis(20);
/// While goals are being lowered. A program allocates a few MiB in this time.
const CLOSE_POLL: Duration = Duration::from_millis(4);
/// How long a program has to begin, and then its runtime to start.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often it looks whether the program waits for it.
const LOOK: Duration = Duration::from_millis(500);

struct Keeper {
    process: Process,
    pidfd: OwnedFd,
    /// Readable at `SIGTERM`. Other signals that reach a whole group or unit are the program's.
    terminated: OwnedFd,
    /// Readable at an [`rest::Alarm`].
    alarmed: OwnedFd,
}

fn signal_file(signal: libc::c_int) -> Option<OwnedFd> {
    // SAFETY: the set is valid to read, and the new descriptor is ours.
    unsafe {
        let file = libc::signalfd(-1, &rest::only(signal), libc::SFD_NONBLOCK | libc::SFD_CLOEXEC);
        (file >= 0).then(|| OwnedFd::from_raw_fd(file))
    }
}

/// A hook starts a keeper as root, which Yama would not let in otherwise, and names the program's user.
fn become_user() -> bool {
    let ids: Vec<u32> = std::env::args().skip(2).filter_map(|word| word.parse().ok()).collect();
    let [uid, gid] = ids[..] else { return true };
    // SAFETY: these only change this process's ids.
    rustix::process::getuid().as_raw() == uid
        || unsafe {
            libc::setgroups(0, std::ptr::null()) == 0
                && libc::setgid(gid) == 0
                && libc::setuid(uid) == 0
        }
}

/// The whole of `prmm-keeper PID [UID GID]`.
pub fn main() {
    // It can read the program's secrets, even after the program has shut others out.
    let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    if std::env::args_os()
        .next()
        .is_some_and(|name| name.as_encoded_bytes() == undo::NAME.to_bytes())
    {
        undo::main();
        return;
    }
    let pid = std::env::args().nth(1).and_then(|word| word.parse().ok());
    let Some(pid) = pid else { return eprintln!("prmm-keeper is started by prmm") };
    // SAFETY: nothing here has yet opened a file.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    let Some(keeper) = Keeper::new(pid) else { return };
    while keeper.keep().unwrap_or_else(|reason| {
        left_alone("go", &reason);
        false
    }) {}
    // A program that has adopted it, as PID 1 does, would be left with a zombie.
    while keeper.process.has_adopted_keeper()
        && !keeper.process.waits_for_keeper()
        && keeper.rest(LOOK)
    {}
}

impl Keeper {
    fn new(pid: u32) -> Option<Self> {
        let pidfd = rustix::process::pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty());
        let pidfd = pidfd.ok()?;
        let is_verbose = joining::speak_for(pid, pidfd.try_clone().ok()?);
        // SAFETY: the set is valid to write, and the descriptors that are replaced are the standard
        // streams, whose readers must see their end when the program closes them.
        unsafe {
            for stream in 0..3 - i32::from(is_verbose) {
                libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&pidfd), stream);
            }
            let mut signals = std::mem::zeroed();
            libc::sigfillset(&raw mut signals);
            libc::sigprocmask(libc::SIG_SETMASK, &raw const signals, std::ptr::null_mut());
        }
        let (terminated, alarmed) = (signal_file(libc::SIGTERM)?, signal_file(rest::SIGNAL)?);
        Some(Self { process: Process { pid }, pidfd, terminated, alarmed })
    }

    /// False if the program has ended meanwhile, or the keeper is to.
    fn rest(&self, time: Duration) -> bool {
        let mut files =
            [&self.alarmed, &self.pidfd, &self.terminated].map(|it| PollFd::new(it, PollFlags::IN));
        let _ = poll(&mut files, Timespec::try_from(time).ok().as_ref());
        let [is_alarmed, has_ended, is_to_end] = files.map(|file| !file.revents().is_empty());
        if has_ended {
            // Whoever waited for the program may be about to remove their cgroup.
            // SAFETY: all that it holds is given up as it would be after a kill.
            unsafe { libc::_exit(0) };
        }
        is_alarmed.then(|| rustix::io::read(&self.alarmed, &mut [0; 128]));
        !is_to_end
    }

    /// Tries until `attempt` gives something. It is `None` if the program has ended, and an error
    /// is the last attempt's.
    fn until<T>(&self, attempt: impl Fn() -> Result<T, String>) -> Result<Option<T>, String> {
        let (began, mut rest) = (Instant::now(), Duration::from_micros(500));
        while self.rest(rest) {
            match attempt() {
                Err(_) if began.elapsed() < PATIENCE && !self.process.waits_for_keeper() => {}
                result => return result.map(Some),
            }
            rest = (2 * rest).min(10 * POLL);
        }
        Ok(None)
    }

    /// Keeps the process's present image, or the one that it is about to become. Says whether to
    /// go on to its next.
    fn keep(&self) -> Result<bool, String> {
        if !self.process.is_at(self.pidfd.as_fd()) {
            return Err("/proc is not of its PID namespace".into());
        }
        let is_go = || {
            let program = self.process.program().ok_or("its file cannot be read")?;
            let build = Build::of(&program).ok_or("it is not, or no longer, a Go program")?;
            Ok((program, build))
        };
        let Some((program, build)) = self.until(is_go)? else { return Ok(false) };
        if build.has_module {
            return Ok(false);
        }
        build.check()?;
        // A program may shut others out as it starts, but may also have yet to let this keeper in.
        let early = self.process.memory();
        // Most programs that are short have ended by then.
        if !self.rest(POLL / 2) {
            return Ok(false);
        }
        let memory = early.or_else(|_| self.process.memory());
        let memory = memory.map_err(|error| format!("its memory may not be written ({error})"))?;
        if !become_user() {
            return Err("its user cannot be assumed".into());
        }
        let found = self.until(|| {
            let pages = self.process.zeroed_pages(&program).unwrap_or_default();
            let controller = Controller::find(&memory, pages.into_iter());
            let is_replaced = || std::os::unix::fs::FileExt::read_at(&memory, &mut [0], 0).is_ok();
            (controller.is_some() || is_replaced())
                .then_some(controller)
                .ok_or("the place of its memory limit cannot be shown for certain".into())
        });
        match found? {
            Some(Some(controller)) => {
                Ok(Steering::new(controller).is_some_and(|it| self.steer(it)))
            }
            replaced => Ok(replaced.is_some()),
        }
    }

    fn steer(&self, mut steering: Steering) -> bool {
        let (mut looked_at, mut waits) = (Instant::now(), Waits::of(self.process.pid));
        loop {
            let (time, _alarm) = match steering.step(&self.process) {
                Err(End::Gone) => return true,
                Err(End::Taken) => return false,
                Ok(Pace { is_close, may_wait }) => {
                    waits.next(if is_close { CLOSE_POLL } else { POLL }, may_wait)
                }
            };
            if !self.rest(time) {
                return false;
            }
            if looked_at.elapsed() >= LOOK {
                looked_at = Instant::now();
                if self.process.waits_for_keeper() {
                    explain("go no longer takes part: it waits for all of its children");
                    return false;
                }
            }
        }
    }
}
