//! Runs other programs, and installs the ones that are missing.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// The workspace's root.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is in the workspace")
}

/// Cargo's target folder.
pub fn target_dir() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// A command that starts in the workspace's root. `line` is split at spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).current_dir(root());
    // Cargo sets these for xtask itself. Build scripts watch them, and would rebuild needlessly.
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A command that runs as root, through sudo if need be, with `PATH` and `PRMM_*` kept.
pub fn as_root(program: impl AsRef<std::ffi::OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let kept = std::env::vars().filter(|(name, _)| name == "PATH" || name.starts_with("PRMM_"));
    let mut sudo = Command::new("sudo");
    sudo.arg("env").args(kept.map(|(name, value)| format!("{name}={value}"))).arg(program);
    sudo
}

/// Ways to run a command that fail if it does.
pub trait Run {
    fn run(&mut self) -> Result<()>;
    /// Its standard output, trimmed.
    fn read(&mut self) -> Result<String>;
    /// Runs it quietly, and says whether it succeeded.
    fn works(&mut self) -> bool;
}

fn words(command: &Command) -> String {
    let all = std::iter::once(command.get_program()).chain(command.get_args());
    all.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status =
            self.status().with_context(|| format!("cannot run {:?}", self.get_program()))?;
        ensure!(status.success(), "`{}` failed: {status}", words(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("cannot run {:?}", self.get_program()))?;
        ensure!(output.status.success(), "`{}` failed: {}", words(self), output.status);
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    fn works(&mut self) -> bool {
        self.output().is_ok_and(|output| output.status.success())
    }
}

/// Names a step that takes a while and prints nothing, in line with Cargo's own.
pub fn announce(verb: &str, what: &str) {
    eprintln!("{verb:>12} {what}");
}

/// Installs those of these Debian packages that are missing.
pub fn install(packages: &[&str]) -> Result<()> {
    if std::env::var_os("PRMM_NO_INSTALL").is_some() {
        return Ok(());
    }
    ensure!(
        command("apt-get --version").works(),
        "this is not Debian or Ubuntu; install the equivalents of these yourself, and set \
         PRMM_NO_INSTALL=1: {}",
        packages.join(" ")
    );
    let is_installed = |package: &&str| {
        let status =
            command("dpkg-query --show --showformat=${db:Status-Status}").arg(package).output();
        status.is_ok_and(|status| status.stdout == b"installed")
    };
    let missing: Vec<&str> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if !missing.is_empty() {
        announce("Installing", &missing.join(" "));
        as_root("apt-get").args(["update", "-qq"]).run()?;
        let install = [
            "DEBIAN_FRONTEND=noninteractive",
            "apt-get",
            "install",
            "-qqy",
            "--no-install-recommends",
        ];
        as_root("env").args(install).args(missing).stdout(Stdio::null()).run()?;
    }
    Ok(())
}

/// Downloads a Debian package and unpacks it under the target folder, without installing it.
pub fn unpack(package: &str) -> Result<PathBuf> {
    unpack_with(package, &target_dir().join("debian"), &[])
}

/// As [`unpack`], under `parent` and with these options for apt.
pub fn unpack_with(package: &str, parent: &Path, options: &[String]) -> Result<PathBuf> {
    let dir = parent.join(package);
    if !dir.exists() {
        announce("Unpacking", package);
        std::fs::create_dir_all(parent)?;
        let scratch = tempfile::tempdir_in(parent)?;
        let download = || {
            command("apt-get download -qq")
                .args(options)
                .arg(package)
                .current_dir(scratch.path())
                .works()
        };
        if !download() {
            as_root("apt-get").args(["update", "-qq"]).run()?;
            ensure!(download(), "cannot download Debian's {package}; this needs Debian 12");
        }
        let archive = scratch.path().read_dir()?.next().context("apt downloaded nothing")??.path();
        command("dpkg-deb --raw-extract").args([archive, scratch.path().join("tree")]).run()?;
        std::fs::rename(scratch.path().join("tree"), &dir)?;
    }
    Ok(dir)
}
