//! Unpacks packages from Debian's backports, without adding that source to this machine.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::shell::{self, Run, command};

/// As [`shell::unpack`], from the mirror that this machine has its release from.
pub fn unpack(package: &str) -> Result<PathBuf> {
    let dir = shell::target_dir().join("debian/backports");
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
        let mirrors = command("apt-get indextargets --no-release-info --format $(REPO_URI)")
            .arg("Release: bookworm")
            .read()?;
        let mirror = mirrors.lines().next().context("this needs Debian 12's package sources")?;
        fs::create_dir_all(lists.join("partial"))?;
        fs::write(sources, format!("deb {mirror} bookworm-backports main\n"))?;
        command("apt-get update -qq").args(&options).run()?;
    }
    shell::unpack_with(package, &dir, &options)
}
