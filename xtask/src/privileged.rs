//! Runs the tests, the benchmarks and the demo as root, in a cgroup that they may divide.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::shell::{self, Run, command};

/// Set in the copy of xtask that does the work.
const INNER: &str = "PRMM_XTASK_INNER";

/// A command that runs `program` as root. Under systemd it gets a scope of its own, since on
/// cgroup v2 only a cgroup that has been delegated may have limited children.
pub fn command_for(program: impl AsRef<OsStr>) -> Command {
    let mut wrapped = shell::as_root("env");
    if Path::new("/run/systemd/system").exists() {
        wrapped.args([
            "PRMM_TEST_DELEGATED=1",
            "systemd-run",
            "--quiet",
            "--scope",
            "--property=Delegate=yes",
            "--property=OOMPolicy=continue",
        ]);
    }
    wrapped.arg(program).current_dir(shell::root());
    wrapped
}

/// Builds `prmm` and the workloads for release, and then does `work` in a privileged copy of this
/// program that has the same arguments.
pub fn with_release_build(
    prepare: impl FnOnce() -> Result<()>,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    if std::env::var_os(INNER).is_some() {
        return work();
    }
    command("cargo build --release --package prmm-user --package prmm-tests").run()?;
    prepare()?;
    let mut inner = command_for("env");
    inner
        .arg(format!("{INNER}=1"))
        .arg(format!("PRMM_TEST_BIN={}", shell::target_dir().join("release").display()));
    inner.arg(std::env::current_exe()?).args(std::env::args_os().skip(1)).run()
}
