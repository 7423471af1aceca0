//! Unpacks packages from other suites of Debian's, without adding those sources to this machine.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::shell::{self, Run, command};

/// The mirror that this machine has its release from.
pub fn mirror() -> Result<String> {
    let mirrors = command("apt-get indextargets --no-release-info --format $(REPO_URI)")
        .arg("Release: bookworm")
        .read()?;
    Ok(mirrors.lines().next().context("this needs Debian 12's package sources")?.into())
}

/// As [`shell::unpack`].
pub fn unpack(suite: &str, package: &str) -> Result<PathBuf> {
    let dir = shell::target_dir().join("debian").join(suite);
    let (sources, lists) = (dir.join("sources.list"), dir.join("lists"));
    let options = [
        "Dir::Etc::SourceParts=-",
        "Dir::State::status=/dev/null",
        "Dir::Cache::pkgcache=",
        "Dir::Cache::srcpkgcache=",
        &format!("Dir::Etc::SourceList={}", sources.display()),
        &format!("Dir::State::Lists={}", lists.display()),
    ];
    let options = options.map(|option| format!("-o{option}"));
    if !dir.join(package).exists() {
        fs::create_dir_all(lists.join("partial"))?;
        fs::write(sources, format!("deb {} {suite} main\n", mirror()?))?;
        command("apt-get update -qq").args(&options).run()?;
    }
    shell::unpack_with(package, &dir, &options)
}
