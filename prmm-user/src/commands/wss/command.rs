//! A command that is run to be measured.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{Signal, pidfd_send_signal};

use crate::commands::CannotRun;
use crate::monitor::{Id, Monitor};
use crate::process::Process;

/// How long its processes have to end by themselves once they are asked to, and then once they are killed.
const GRACE: Duration = Duration::from_secs(5);

pub struct Command {
    child: Child,
    pub service: Id,
}

impl Command {
    /// If it `samples`, so is each of the command's larger processes.
    pub fn start(monitor: &mut Monitor, words: &[OsString], samples: bool) -> Result<Self> {
        let (program, arguments) = words.split_first().context("the command is empty")?;
        let mut child = None;
        let service = monitor.open_spawned(samples, || {
            let started = std::process::Command::new(program).args(arguments).spawn();
            Ok(child.insert(started.map_err(|error| CannotRun(program.clone(), error))?).id())
        })?;
        Ok(Self { child: child.context("it was just started")?, service })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Gives the status to exit with. With `ends_all`, whatever is left of the command is ended, and that
    /// is no failure. Otherwise its first process has ended, and any others are left to run.
    pub fn finish(&mut self, monitor: &Monitor, ends_all: bool) -> Result<u8> {
        let status = if ends_all { self.child.try_wait()? } else { Some(self.child.wait()?) };
        if ends_all {
            self.end(monitor)?;
        }
        let code =
            status.map(|status| status.code().or(status.signal().map(|signal| 128 + signal)));
        Ok(code.map_or(0, |code| code.unwrap_or(1) as u8))
    }

    /// Those that it starts as it cleans up are not asked to end, but have no more time than it has.
    fn end(&mut self, monitor: &Monitor) -> Result<()> {
        let (asked, mut signal) = (Instant::now(), Some(Signal::TERM));
        while asked.elapsed() < 2 * GRACE {
            let first = self.child.try_wait()?.is_none().then(|| self.pid());
            let mut pids = monitor.pids_in(self.service);
            pids.extend(first.filter(|pid| !pids.contains(pid)));
            if pids.is_empty() {
                break;
            }
            if let Some(signal) = signal {
                // A PID that has been used again is no longer in the tree.
                let opened = pids.into_iter().filter_map(|pid| Process::open(pid).ok());
                let own = opened.filter(|process| {
                    Some(process.pid) == first || monitor.is_in_a_tree(process.pid)
                });
                own.for_each(|process| _ = pidfd_send_signal(&process, signal));
            }
            std::thread::sleep(Duration::from_millis(20));
            signal = (asked.elapsed() > GRACE).then_some(Signal::KILL);
        }
        Ok(())
    }
}
