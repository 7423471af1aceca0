//! Memory cgroups below this process's own, on v1 or v2.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, bail, ensure};
use prmm_budget::cgroup::{Mounts, Placement, Version};
use prmm_budget::kernel_file::field;
use rustix::process::{Pid, Signal, kill_process};

use crate::host::{PREFIX, eventually, leftovers};

/// On v2 a cgroup cannot hold both processes and limited children, so the runner moves to this leaf.
const RUNNER: &str = "prmm-runner";

/// A cgroup that is emptied and removed when this is dropped.
pub struct Cgroup {
    dir: PathBuf,
    version: Version,
}

fn own() -> Result<(PathBuf, Version)> {
    let Placement::In(own) = Mounts::read()?.locate(&fs::read("/proc/self/cgroup")?) else {
        bail!("no memory cgroup is mounted")
    };
    let dir = if own.dir.ends_with(RUNNER) {
        own.dir.parent().context("the runner has a parent")?.to_owned()
    } else {
        own.dir
    };
    Ok((dir, own.version))
}

pub(crate) fn write(path: PathBuf, value: impl ToString) -> Result<()> {
    let value = value.to_string();
    fs::write(&path, &value).with_context(|| format!("cannot write {value} to {}", path.display()))
}

pub(crate) fn members(dir: &Path) -> Vec<i32> {
    fs::read_to_string(dir.join("cgroup.procs"))
        .unwrap_or_default()
        .lines()
        .filter_map(|line| line.parse().ok())
        .collect()
}

/// Makes a cgroup with a name that the sweep for leftovers knows.
pub(crate) fn make_below(parent: &Path) -> Result<PathBuf> {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let count = COUNT.fetch_add(1, Ordering::Relaxed);
    let dir = parent.join(format!("{PREFIX}{}-{count}", std::process::id()));
    fs::create_dir(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    Ok(dir)
}

fn enable_memory_below(dir: &Path) -> Result<()> {
    if write(dir.join("cgroup.subtree_control"), "+memory").is_ok() {
        return Ok(());
    }
    ensure!(
        std::env::var_os("PRMM_TEST_DELEGATED").is_some(),
        "on cgroup v2 this needs a cgroup of its own, which `cargo xtask` gets from systemd-run"
    );
    fs::create_dir_all(dir.join(RUNNER))?;
    members(dir)
        .into_iter()
        .try_for_each(|pid| write(dir.join(RUNNER).join("cgroup.procs"), pid))?;
    write(dir.join("cgroup.subtree_control"), "+memory")
}

impl Cgroup {
    /// One with no limit, whose processes may swap.
    pub fn new() -> Result<Self> {
        let (dir, version) = own()?;
        Self::below(&dir, version)
    }

    /// One with a limit. Unless it `may_swap`, a process that passes the limit is killed.
    pub fn limited(bytes: u64, may_swap: bool) -> Result<Self> {
        let cgroup = Self::new()?;
        if !may_swap {
            cgroup.write(cgroup.pick("memory.swappiness", "memory.swap.max"), 0)?;
        }
        cgroup.set_limit(bytes)?;
        Ok(cgroup)
    }

    /// A cgroup below this one, which must be dropped first.
    pub fn child(&self) -> Result<Self> {
        Self::below(&self.dir, self.version)
    }

    fn below(parent: &Path, version: Version) -> Result<Self> {
        if version == Version::V2 {
            enable_memory_below(parent)?;
        }
        Ok(Self { dir: make_below(parent)?, version })
    }

    /// Whether it has the v2 interface.
    pub fn is_v2(&self) -> bool {
        self.version == Version::V2
    }

    fn pick<'a>(&self, v1: &'a str, v2: &'a str) -> &'a str {
        if self.is_v2() { v2 } else { v1 }
    }

    /// Its directory.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Writes one of its files.
    pub fn write(&self, file: &str, value: impl ToString) -> Result<()> {
        write(self.dir.join(file), value)
    }

    /// Sets the hard limit. On v1 this fails if the cgroup holds more and cannot swap it out.
    pub fn set_limit(&self, bytes: u64) -> Result<()> {
        self.write(self.pick("memory.limit_in_bytes", "memory.max"), bytes)
    }

    fn number(&self, file: &str) -> Option<u64> {
        fs::read_to_string(self.dir.join(file)).ok()?.trim().parse().ok()
    }

    /// What is charged to it.
    pub fn used_bytes(&self) -> Option<u64> {
        self.number(self.pick("memory.usage_in_bytes", "memory.current"))
    }

    /// The most that has been.
    pub fn peak_bytes(&self) -> Option<u64> {
        self.number(self.pick("memory.max_usage_in_bytes", "memory.peak"))
    }

    /// Its anonymous and shared memory that is resident, with that of the cgroups below it.
    pub fn private_bytes(&self) -> Option<u64> {
        let text = fs::read(self.dir.join("memory.stat")).ok()?;
        let keys = [self.pick("total_rss", "anon"), self.pick("total_shmem", "shmem")];
        keys.into_iter().map(|key| field(&text, key)).sum()
    }

    /// The processes in it that the OOM killer has killed.
    pub fn oom_kills(&self) -> Result<u64> {
        let text = fs::read(self.dir.join(self.pick("memory.oom_control", "memory.events")))?;
        field(&text, "oom_kill").context("the cgroup has no count of OOM kills")
    }

    /// The pages that were evicted from it and then needed again.
    pub fn refaults(&self) -> Result<u64> {
        let text = fs::read(self.dir.join("memory.stat"))?;
        let kinds =
            ["workingset_refault_anon", "workingset_refault_file"].map(|key| field(&text, key));
        kinds.into_iter().sum::<Option<u64>>().context("the cgroup has no count of refaults")
    }

    /// Moves a process in.
    pub fn adopt(&self, pid: u32) -> Result<()> {
        self.write("cgroup.procs", pid)
    }

    /// Makes `command` start inside.
    pub fn enclose(&self, command: Command) -> Result<Command> {
        enclose(&self.dir, command)
    }
}

pub(crate) fn enclose(dir: &Path, mut command: Command) -> Result<Command> {
    let procs = File::options().write(true).open(dir.join("cgroup.procs"))?;
    // SAFETY: between fork and exec the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(move || (&procs).write_all(b"0")) };
    Ok(command)
}

pub(crate) fn remove(dir: &Path) {
    for entry in
        fs::read_dir(dir).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir())
    {
        remove(&entry.path());
    }
    let emptied = eventually(20.0, || {
        members(dir)
            .into_iter()
            .filter_map(Pid::from_raw)
            .for_each(|pid| _ = kill_process(pid, Signal::KILL));
        Ok(fs::remove_dir(dir)?)
    });
    if let (Err(error), true) = (emptied, dir.exists()) {
        eprintln!("cannot remove {}: {error:#}", dir.display());
    }
}

pub(crate) fn remove_leftovers() {
    own().into_iter().flat_map(|(dir, _)| leftovers(&dir)).for_each(|dir| remove(&dir));
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove(&self.dir);
    }
}
