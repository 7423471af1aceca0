//! The keeper: a process of the same user's, which lasts as long as the Go program that it sizes.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{DumpableBehavior, Pid, PidfdFlags};

use super::build::Build;
use super::controller::Controller;
use super::process::Process;
use super::steering::{End, Steering};
use crate::joining::{self, explain, left_alone};

const POLL: Duration = Duration::from_millis(20);
/// How long a program has to begin, and then its runtime to start.
const PATIENCE: Duration = Duration::from_secs(5);
/// A program that waits for its keeper is noticed within this many polls.
const POLLS_A_LOOK: u32 = 25;

struct Keeper {
    process: Process,
    pidfd: OwnedFd,
    /// Readable at `SIGTERM`. Other signals that reach a whole group or unit are the program's.
    terminated: OwnedFd,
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
    let pid = std::env::args().nth(1).and_then(|word| word.parse().ok());
    let Some(pid) = pid else { return eprintln!("prmm-keeper is started by prmm") };
    // SAFETY: nothing here has yet opened a file.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    // It can read the program's secrets, even after the program has shut others out.
    let _ = rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable);
    if let Some(keeper) = Keeper::new(pid) {
        while keeper.keep().unwrap_or_else(|reason| {
            left_alone("go", &reason);
            false
        }) {}
    }
}

impl Keeper {
    fn new(pid: u32) -> Option<Self> {
        let pidfd = rustix::process::pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty());
        let pidfd = pidfd.ok()?;
        let is_verbose = joining::speak_for(pid, pidfd.try_clone().ok()?);
        // SAFETY: the set is valid to write, the new descriptor is ours, and those that are replaced
        // are the standard streams, whose readers must see their end when the program closes them.
        let terminated = unsafe {
            for stream in 0..3 - i32::from(is_verbose) {
                libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&pidfd), stream);
            }
            let mut signals = std::mem::zeroed();
            libc::sigfillset(&raw mut signals);
            libc::sigprocmask(libc::SIG_SETMASK, &raw const signals, std::ptr::null_mut());
            libc::sigemptyset(&raw mut signals);
            libc::sigaddset(&raw mut signals, libc::SIGTERM);
            let file = libc::signalfd(-1, &raw const signals, 0);
            (file >= 0).then(|| OwnedFd::from_raw_fd(file))?
        };
        Some(Self { process: Process { pid }, pidfd, terminated })
    }

    /// False if the program has ended meanwhile, or the keeper is to.
    fn rest(&self, time: Duration) -> bool {
        let mut files = [self.pidfd.as_fd(), self.terminated.as_fd()]
            .map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
        !matches!(poll(&mut files, Timespec::try_from(time).ok().as_ref()), Ok(1..))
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
        for turn in 1.. {
            match steering.step(&self.process) {
                Err(End::Gone) => return true,
                Err(End::Taken) => return false,
                Ok(())
                    if turn % u64::from(POLLS_A_LOOK) == 0 && self.process.waits_for_keeper() =>
                {
                    explain("go no longer takes part: it waits for all of its children");
                    break;
                }
                Ok(()) if self.rest(POLL) => {}
                Ok(()) => break,
            }
        }
        steering.leave();
        false
    }
}
