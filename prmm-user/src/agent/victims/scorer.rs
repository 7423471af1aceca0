//! A second process, which writes OOM scores for the agent and puts them back however that ends.
//!
//! It alone keeps the capability to open other users' files. It takes lines of a PID, that process's own score, and
//! the score that it is to have.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use rustix::fs::{OFlags, fcntl_setfl};

use crate::privilege;

pub struct Scorer(Child);

impl Scorer {
    /// Call this before the agent gives up its capabilities.
    pub fn start() -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("prmm").arg("scores").stdin(Stdio::piped()).stdout(Stdio::null());
        let child = command.spawn().context("cannot start the process that sets OOM scores")?;
        fcntl_setfl(child.stdin.as_ref().context("its input is piped")?, OFlags::NONBLOCK)?;
        Ok(Self(child))
    }

    /// Says whether the order was taken.
    pub fn set(&mut self, pid: u32, own: i32, score: i32) -> bool {
        let line = format!("{pid} {own} {score}\n");
        self.0.stdin.as_mut().is_some_and(|pipe| pipe.write_all(line.as_bytes()).is_ok())
    }
}

impl Drop for Scorer {
    /// Waiting closes the pipe.
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// A process's score, which is its own again when this is dropped. The file stays with that one process.
struct Raised {
    file: File,
    own: i32,
    written: i32,
}

impl Raised {
    fn open(pid: i32, own: i32, written: i32) -> Option<Self> {
        let path = format!("/proc/{pid}/oom_score_adj");
        Some(Self { file: File::options().read(true).write(true).open(path).ok()?, own, written })
    }

    /// A score that someone else has set meanwhile stays.
    fn write(&mut self, score: i32) -> Option<()> {
        let mut text = [0; 16];
        let length = self.file.read_at(&mut text, 0).ok()?;
        let found: i32 = str::from_utf8(&text[..length]).ok()?.trim().parse().ok()?;
        [self.own, self.written].contains(&found).then_some(())?;
        self.written = score;
        self.file.write_all(score.to_string().as_bytes()).ok()
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        self.write(self.own);
    }
}

/// The whole of `prmm scores`.
pub fn serve() -> Result<()> {
    let _ = rustix::thread::set_name(c"prmm-scores");
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: no handler is installed. It ends with its input, just after the agent.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    privilege::drop_to_scoring()?;
    let mut raised = HashMap::new();
    for line in std::io::stdin().lines().map_while(Result::ok) {
        let words: Vec<i32> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
        let [pid, own, score] = words[..] else { continue };
        let entry = raised.remove(&pid).or_else(|| Raised::open(pid, own, score));
        if let Some(mut entry) = entry.filter(|_| score > own) {
            entry.write(score);
            raised.insert(pid, entry);
        }
    }
    Ok(())
}
