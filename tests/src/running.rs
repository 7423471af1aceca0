//! A child process that can be talked to, and that dies with its handle.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

use crate::check::has_all;
use crate::{IN_TIME, eventually, patience};

type Lines = Arc<Mutex<Vec<String>>>;

/// A running child. Its standard output and error are collected by the line.
pub struct Running {
    child: Child,
    stdout: Lines,
    stderr: Lines,
    readers: Vec<JoinHandle<()>>,
    /// The lines of standard output that [`Running::expect`] has not yet passed.
    unread: Receiver<String>,
}

fn locked(lines: &Lines) -> MutexGuard<'_, Vec<String>> {
    lines.lock().unwrap_or_else(PoisonError::into_inner)
}

fn collect(from: impl Read + Send + 'static) -> (Lines, Receiver<String>, JoinHandle<()>) {
    let (lines, (sender, receiver)) = (Lines::default(), mpsc::channel());
    let shared = lines.clone();
    let read = move || {
        for line in BufReader::new(from).split(b'\n').map_while(Result::ok) {
            let line = String::from_utf8_lossy(&line).into_owned();
            locked(&shared).push(line.clone());
            let _ = sender.send(line);
        }
    };
    (lines, receiver, std::thread::spawn(read))
}

impl Running {
    /// Starts `command`. It is killed if the calling thread ends first.
    pub fn start(mut command: Command) -> Result<Self> {
        // SAFETY: between fork and exec the closure makes one system call.
        unsafe {
            command.pre_exec(|| {
                Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)
            })
        };
        let spawned =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.with_context(|| format!("cannot start {:?}", command.get_program()))?;
        let (stdout, unread, first) = collect(child.stdout.take().context("stdout is piped")?);
        let (stderr, _, second) = collect(child.stderr.take().context("stderr is piped")?);
        Ok(Self { child, stdout, stderr, readers: vec![first, second], unread })
    }

    /// Starts a workload, and waits until it says that it is ready.
    pub fn ready(command: Command) -> Result<Self> {
        let mut running = Self::start(command)?;
        running.expect("ready")?;
        Ok(running)
    }

    /// Its PID.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Waits for the next line that starts with `word`, and gives the rest of it.
    pub fn expect(&mut self, word: &str) -> Result<String> {
        self.expect_within(word, 60.0)
    }

    /// As [`Running::expect`], for at most `seconds`.
    pub fn expect_within(&mut self, word: &str, seconds: f64) -> Result<String> {
        let deadline = Instant::now() + patience(seconds);
        while let Ok(line) =
            self.unread.recv_timeout(deadline.saturating_duration_since(Instant::now()))
        {
            if let Some(rest) = line.strip_prefix(word) {
                return Ok(rest.trim().to_owned());
            }
        }
        // If it has ended, its last words may still be on their way.
        std::thread::sleep(Duration::from_millis(50));
        bail!("it never said {word:?}; it said:\n{}\n{}", self.stdout(), self.stderr())
    }

    /// Waits until its standard error has every part, and gives all of it so far.
    pub fn expect_on_stderr(&self, parts: &[&str]) -> Result<String> {
        eventually(IN_TIME, || has_all(&self.stderr(), parts)).map(|()| self.stderr())
    }

    /// Sends a line.
    pub fn tell(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.child.stdin.as_mut().context("its input is closed")?, "{line}")?)
    }

    /// Sends a line, and waits for the answer, which starts with the line's first word.
    pub fn ask(&mut self, line: &str) -> Result<String> {
        self.tell(line)?;
        self.expect(line.split(' ').next().unwrap_or(line))
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Whether it has yet to end.
    pub fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Closes its input and waits up to `seconds` for it to end.
    pub fn finish(&mut self, seconds: f64) -> Result<ExitStatus> {
        drop(self.child.stdin.take());
        let status = eventually(seconds, || self.child.try_wait()?.context("it has not ended"))?;
        // A process that it left behind can keep the pipes open, so the wait for them is short.
        let _ = eventually(3.0, || {
            self.readers.iter().all(JoinHandle::is_finished).then_some(()).context("open")
        });
        Ok(status)
    }

    /// All of its standard output so far. Until it has finished, what it has written may be missing.
    pub fn stdout(&self) -> String {
        locked(&self.stdout).join("\n")
    }

    /// All of its standard error so far, likewise.
    pub fn stderr(&self) -> String {
        locked(&self.stderr).join("\n")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // Participants inherit the variable, and then explain themselves.
        if std::env::var_os("PRMM_VERBOSE").is_some() {
            eprintln!("{}", self.stderr());
        }
    }
}
