//! The machine that the tests run on, and the programs that they start.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use tempfile::TempDir;

/// The prefix of every cgroup and file that the harness makes. The maker's PID follows it.
pub(crate) const PREFIX: &str = "prmm-test-";

/// A program of the workspace, built beside the running test or xtask.
pub fn program(name: &str) -> PathBuf {
    let beside = || {
        let own = std::env::current_exe().unwrap_or_default();
        own.ancestors()
            .skip(1)
            .find(|dir| !dir.ends_with("deps"))
            .unwrap_or(Path::new("."))
            .to_owned()
    };
    std::env::var_os("PRMM_TEST_BIN").map_or_else(beside, PathBuf::from).join(name)
}

/// The sources of the workloads for other runtimes.
pub fn workloads_dir() -> PathBuf {
    std::env::var_os("PRMM_TEST_WORKLOADS")
        .map_or(concat!(env!("CARGO_MANIFEST_DIR"), "/workloads").into(), PathBuf::from)
}

fn with_arguments(name: &str, arguments: &str) -> Command {
    let mut command = Command::new(program(name));
    // Unless a test names a directory, a real agent on this machine must stay out of reach.
    command.args(arguments.split_whitespace()).env("PRMM_DIR", "/nonexistent/prmm");
    command
}

/// `prmm`, with arguments that are split at spaces.
pub fn prmm(arguments: &str) -> Command {
    with_arguments("prmm", arguments)
}

/// The workload program, with arguments that are split at spaces.
pub fn workload(arguments: &str) -> Command {
    with_arguments("workload", arguments)
}

/// A directory on a disk, which every user can enter.
pub fn scratch_dir() -> Result<TempDir> {
    let readable = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    let prefix = format!("{PREFIX}{}-", std::process::id());
    Ok(tempfile::Builder::new().prefix(&prefix).permissions(readable).tempdir_in(scratch_root())?)
}

fn scratch_root() -> &'static Path {
    Path::new("/var/tmp")
}

/// `seconds`, times `PRMM_TEST_PATIENCE`, which is more than 1 under emulation.
pub fn patience(seconds: f64) -> Duration {
    let factor = std::env::var("PRMM_TEST_PATIENCE").ok().and_then(|text| text.parse().ok());
    Duration::from_secs_f64(seconds * factor.unwrap_or(1.0))
}

/// How often to repeat a test that chance bears on: `PRMM_TEST_ROUNDS`, or else `usual`.
pub fn rounds(usual: usize) -> Result<usize> {
    Ok(std::env::var("PRMM_TEST_ROUNDS").map_or(Ok(usual), |text| text.parse())?)
}

/// Seconds to wait for what must happen, where how soon is not what is tested. Only a failure
/// takes this long.
pub const IN_TIME: f64 = 30.0;

/// Tries `attempt` until it succeeds, and gives the error of one that began after `seconds`.
pub fn eventually<T>(seconds: f64, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + patience(seconds);
    let mut rest = Duration::from_millis(2);
    loop {
        let is_last = Instant::now() > deadline;
        match attempt() {
            Err(error) if is_last => {
                return Err(error.context(format!("still so after {seconds} s")));
            }
            Err(_) => std::thread::sleep(rest),
            done => return done,
        }
        rest = (2 * rest).min(Duration::from_millis(50));
    }
}

/// The entries of `dir` that a harness made in a process that is now dead.
pub(crate) fn leftovers(dir: &Path) -> Vec<PathBuf> {
    let is_orphan = |name: &str| {
        let maker =
            name.strip_prefix(PREFIX).and_then(|rest| rest.split('-').next()?.parse::<u32>().ok());
        maker.is_some_and(|pid| !Path::new(&format!("/proc/{pid}")).exists())
    };
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_str().is_some_and(is_orphan))
        .map(|entry| entry.path())
        .collect()
}

/// Removes the cgroups, swap and files of runs that were killed before they could.
pub(crate) fn remove_leftovers() {
    crate::quota::remove_leftovers();
    crate::cgroup::remove_leftovers();
    for dir in leftovers(scratch_root()) {
        crate::swap::turn_off(&dir.join(crate::swap::FILE));
        let _ = std::fs::remove_dir_all(dir);
    }
}
