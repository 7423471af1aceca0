//! An agent with a directory of its own.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{IN_TIME, Running, eventually, holds, patience, prmm, scratch_dir};

/// The time between ticks, when no event brings one forward.
const TICK_SECONDS: f64 = 0.25;

/// A running `prmm agent`.
pub struct Agent {
    /// The agent's process.
    pub process: Running,
    dir: TempDir,
}

impl Agent {
    /// Starts one with these arguments, and waits until it answers.
    pub fn start(arguments: &str) -> Result<Self> {
        Self::start_as(prmm(&format!("agent {arguments}")))
    }

    /// Starts `command`, which runs an agent in some way of its own, and waits until it answers.
    pub fn start_as(mut command: Command) -> Result<Self> {
        let dir = scratch_dir()?;
        command.env("PRMM_DIR", dir.path());
        let mut agent = Self { process: Running::start(command)?, dir };
        agent.wait_until_it_answers()?;
        Ok(agent)
    }

    /// Starts another in the same directory, killing this one if it is alive.
    pub fn restart(&mut self) -> Result<()> {
        self.restart_without_waiting()?;
        self.wait_until_it_answers()
    }

    /// As [`Agent::restart`], but returns while the new one is still loading.
    pub fn restart_without_waiting(&mut self) -> Result<()> {
        if self.process.is_alive() {
            self.process.signal(rustix::process::Signal::KILL)?;
        }
        self.process.finish(IN_TIME)?;
        self.process = Running::start(self.reach(prmm("agent")))?;
        Ok(())
    }

    fn wait_until_it_answers(&mut self) -> Result<()> {
        // The kernel checks the probes in a quarter of a second, and under emulation in up to a minute.
        let answered = eventually(3.0 * IN_TIME, || {
            if self.process.is_alive() { self.status().map(|_| true) } else { Ok(false) }
        });
        ensure!(answered?, "the agent ended: {}", self.process.stderr());
        Ok(())
    }

    /// Its `PRMM_DIR`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Points `command` at this agent.
    pub fn reach(&self, mut command: Command) -> Command {
        command.env("PRMM_DIR", self.dir());
        command
    }

    /// `prmm status --json`.
    pub fn status(&self) -> Result<Value> {
        let output = self.reach(prmm("status --json")).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Waits for the end of a tick that began after this call.
    pub fn tick(&self) -> Result<()> {
        // The agent answers only between ticks.
        let time = || self.status()?["time_ms"].as_u64().context("the status has no time");
        let before = time()?;
        eventually(IN_TIME, || holds!(time()? != before, "the agent does not tick"))
    }

    /// Fails unless `check` holds within the time of `ticks`. On a busy machine that is however long
    /// the agent takes over them.
    pub fn within_ticks(&self, ticks: u32, check: impl Fn() -> Result<()>) -> Result<()> {
        let (deadline, mut seen) = (Instant::now() + patience(TICK_SECONDS) * ticks, 0);
        loop {
            self.tick()?;
            seen += 1;
            let is_last = seen >= ticks && Instant::now() > deadline;
            match check() {
                Err(_) if !is_last => {}
                verdict => return verdict.with_context(|| format!("still so after {seen} ticks")),
            }
        }
    }

    /// Starts `prmm trace`, and waits until it would miss no event and can be interrupted.
    pub fn trace(&self, flags: &str) -> Result<Running> {
        let trace = Running::start(self.reach(prmm(&format!("trace {flags}"))))?;
        // It catches SIGINT only once the agent has accepted it.
        eventually(IN_TIME, || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", trace.pid()))?;
            let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:"));
            let caught = u64::from_str_radix(caught.unwrap_or_default().trim(), 16)?;
            holds!(caught & (1 << (libc::SIGINT - 1)) != 0, "no trace: {}", trace.stderr())
        })?;
        // Events tell of changes since a tick that listed every process.
        self.tick()?;
        Ok(trace)
    }

    /// One process of the status.
    pub fn process(&self, pid: u32) -> Result<Value> {
        let status = self.status()?;
        let found = status["processes"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|process| process["pid"] == pid);
        found.cloned().with_context(|| format!("process {pid} is not in the status"))
    }

    /// One figure of one process; an error while it is unknown.
    pub fn figure(&self, pid: u32, field: &str) -> Result<u64> {
        let process = self.process(pid)?;
        process[field].as_u64().with_context(|| format!("{field} is unknown: {}", process["notes"]))
    }
}
