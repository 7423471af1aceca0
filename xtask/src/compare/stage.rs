//! Runs a command once, in a fresh cgroup without swap, and notes all that is compared.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, program, scratch_dir};
use regex_lite::Regex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use tempfile::TempDir;

use super::surroundings::Surroundings;
use super::{output, pauses};
use crate::shell::Run;

/// A command, and what it runs in.
#[derive(Debug)]
pub struct Recipe {
    pub name: String,
    pub words: Vec<OsString>,
    pub setting: Setting,
    pub surroundings: Surroundings,
    pub masks: Vec<Regex>,
}

#[derive(Debug)]
pub enum Setting {
    /// The user's own folder, and this process's environment.
    Users(PathBuf),
    /// Only these variables, and an empty folder that a line of shell first fills.
    Fresh { variables: Vec<(&'static str, OsString)>, setup: &'static str },
}

impl Recipe {
    pub fn of_command(words: &[OsString], dir: &Path) -> Self {
        let setting = Setting::Users(dir.into());
        Self {
            name: "command".into(),
            words: words.into(),
            setting,
            surroundings: Surroundings::Bare,
            masks: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Plain,
    Agent,
    NoAgent,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Agent => "prmm, agent",
            Self::NoAgent => "prmm, no agent",
        }
    }

    /// The words that go before a command.
    pub fn prefix(self, agent: Option<&Agent>) -> Result<Vec<OsString>> {
        let flags = match self {
            Self::Plain => return Ok(Vec::new()),
            Self::Agent => vec!["--dir".into(), agent.context("there is no agent")?.dir().into()],
            Self::NoAgent => vec!["--no-agent".into()],
        };
        Ok([vec![program("prmm").into(), "run".into()], flags, vec!["--".into()]].concat())
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// `None` if it had not ended in time.
    pub status: Option<ExitStatus>,
    pub stdout: String,
    pub stderr: String,
    pub kills: u64,
    pub peak_mib: f64,
    pub seconds: f64,
}

impl Outcome {
    pub fn ending(&self) -> String {
        self.status.map_or(format!("no end in {:.0} s", self.seconds), |status| status.to_string())
    }

    /// Whether it gave the result of `reference`, with no kill.
    pub fn matches(&self, reference: &Self) -> bool {
        (self.kills, self.status, &self.stdout, &self.stderr)
            == (0, reference.status, &reference.stdout, &reference.stderr)
    }

    /// How it does not.
    pub fn differences(&self, reference: &Self) -> Vec<String> {
        let kills = (self.kills > 0).then(|| format!("OOM kills: {}", self.kills));
        let status = (self.status != reference.status)
            .then(|| format!("{}, against {}", self.ending(), reference.ending()));
        kills
            .into_iter()
            .chain(status)
            .chain(output::differing_lines("stdout", &reference.stdout, &self.stdout))
            .chain(output::differing_lines("stderr", &reference.stderr, &self.stderr))
            .collect()
    }
}

/// Where one recipe's runs take place. All have the same paths, so that none needs a mask.
pub struct Stage<'a> {
    recipe: &'a Recipe,
    dir: TempDir,
    agent: Option<Agent>,
}

impl<'a> Stage<'a> {
    pub fn new(recipe: &'a Recipe, modes: &[Mode]) -> Result<Self> {
        let agent = modes.contains(&Mode::Agent).then(|| Agent::start("")).transpose()?;
        Ok(Self { recipe, dir: scratch_dir()?, agent })
    }

    /// A file's pages are charged to the cgroup that reads them first, so this reads what later
    /// runs will. Gives the seconds that a job's collectors paused meanwhile, if it can tell.
    pub fn warm_up(&mut self, deadline: Duration) -> Result<Option<f64>> {
        if self.agent.is_some() {
            let prefix = Mode::NoAgent.prefix(None)?;
            Command::new(&prefix[0]).args(&prefix[1..]).arg("true").run()?;
        }
        let logs = self.dir.path().join("pauses");
        fs::create_dir(&logs)?;
        let mut command = self.command(&self.recipe.words);
        if matches!(self.recipe.setting, Setting::Fresh { .. }) {
            command.envs(pauses::variables(&logs, Default::default()));
        }
        self.observe(command, None, deadline)?;
        pauses::seconds(&logs)
    }

    pub fn run(
        &mut self,
        mode: Mode,
        limit_mib: Option<u64>,
        deadline: Duration,
    ) -> Result<Outcome> {
        let Recipe { surroundings, words, .. } = self.recipe;
        let words =
            [surroundings.prefix(), mode.prefix(self.agent.as_ref())?, words.clone()].concat();
        let outcome = self.observe(self.command(&words), limit_mib, deadline)?;
        if let Some(Agent { process, .. }) = &mut self.agent {
            ensure!(process.is_alive(), "the agent ended: {}", process.stderr());
        }
        Ok(outcome)
    }

    fn home(&self) -> PathBuf {
        self.dir.path().join("home")
    }

    fn command(&self, words: &[OsString]) -> Command {
        let mut command = Command::new(&words[0]);
        match &self.recipe.setting {
            Setting::Users(dir) => command.current_dir(dir),
            Setting::Fresh { variables, .. } => command
                .current_dir(self.home())
                .env_clear()
                .env("HOME", self.home())
                .envs(variables.iter().cloned()),
        };
        // A real agent on this machine must stay out of reach.
        command.args(&words[1..]).env("PRMM_DIR", "/nonexistent/prmm").stdin(Stdio::null());
        command
    }

    fn observe(
        &self,
        command: Command,
        limit_mib: Option<u64>,
        deadline: Duration,
    ) -> Result<Outcome> {
        if let Setting::Fresh { setup, .. } = self.recipe.setting {
            if self.home().exists() {
                fs::remove_dir_all(self.home())?;
            }
            fs::create_dir(self.home())?;
            self.command(&["sh", "-ec", setup].map(OsString::from)).run()?;
        }
        let cgroup = Cgroup::new()?;
        cgroup.write(if cgroup.is_v2() { "memory.swap.max" } else { "memory.swappiness" }, 0)?;
        limit_mib.map(|mib| cgroup.set_limit(mib * MIB)).transpose()?;
        let streams = ["stdout", "stderr"].map(|name| self.dir.path().join(name));
        let quota = self.recipe.surroundings.cores().map(|it| cgroup.throttle(it)).transpose()?;
        let mut command = cgroup.enclose(command)?;
        if let Some(quota) = &quota {
            command = quota.enclose(command)?;
        }
        command.stdout(File::create(&streams[0])?).stderr(File::create(&streams[1])?);

        let start = Instant::now();
        let mut child =
            command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()))?;
        let end = pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?;
        let ended = poll(&mut [PollFd::new(&end, PollFlags::IN)], Some(&deadline.try_into()?))? > 0;
        let seconds = start.elapsed().as_secs_f64();
        if !ended {
            child.kill()?;
        }
        let status = Some(child.wait()?).filter(|_| ended);
        let kills = cgroup.oom_kills()?;
        let peak_bytes =
            cgroup.peak_bytes().context("this kernel does not keep a cgroup's peak")?;
        // This ends what the command left behind, which could still be writing.
        drop((quota, cgroup));
        let read = |path| fs::read(path).map(|bytes| output::masked(&bytes, &self.recipe.masks));
        Ok(Outcome {
            status,
            stdout: read(&streams[0])?,
            stderr: read(&streams[1])?,
            kills,
            peak_mib: peak_bytes as f64 / MIB as f64,
            seconds,
        })
    }
}
