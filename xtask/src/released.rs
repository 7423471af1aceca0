//! `cargo xtask released`: checks that today's sources keep the released commit's interface.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{self, Run, command, root};
use crate::test::built_test;
use crate::{privileged, workloads};

const COMMIT: &str = "8a52d796d9e70e1570dcaa97c7007312af958190";
/// The crates that it published.
const CRATES: [&str; 3] = ["prmm-common", "prmm-client", "prmm-user"];
/// It must read the JSON of this toolchain's rustdoc.
const SEMVER_CHECKS: &str = "0.51.0";
const EXAMPLE: &str = "build --locked --package prmm-client --example advice";

/// Where the tests look for the commit's sources, and for the programs that are built from them.
fn dir() -> PathBuf {
    workloads::dir().join("released")
}

/// The workspace at the released commit, or today's.
struct Tree {
    root: PathBuf,
    target: PathBuf,
}

impl Tree {
    fn released() -> Result<Self> {
        let tree = Self { root: dir().join("source"), target: dir().join("target") };
        if !tree.root.exists() {
            fs::create_dir_all(dir())?;
            let scratch = tempfile::tempdir_in(dir())?;
            let archive = dir().join("source.tar");
            command("git archive --output")
                .arg(&archive)
                .arg(COMMIT)
                .run()
                .context("this needs a clone with the whole history")?;
            command("tar -xf").arg(archive).current_dir(scratch.path()).run()?;
            fs::rename(scratch.keep(), &tree.root)?;
        }
        Ok(tree)
    }

    fn cargo(&self, line: &str) -> Command {
        let mut cargo = command(&format!("cargo {line}"));
        cargo.current_dir(&self.root).env("CARGO_TARGET_DIR", &self.target);
        cargo
    }

    /// Describes each crate in JSON. cargo-semver-checks could, but would not keep to `Cargo.lock`,
    /// and would build every dependency again for each crate.
    fn document(&self) -> Result<()> {
        // Only rustdoc gets this variable, as build scripts watch it.
        let rustdoc = dir().join("rustdoc");
        let flags = "-Zunstable-options --output-format=json --document-private-items \
                     --document-hidden-items --cap-lints=allow";
        fs::write(&rustdoc, "#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc \"$@\"\n")?;
        command("chmod +x").arg(&rustdoc).run()?;
        self.cargo("doc --locked --no-deps --lib --all-features")
            .args(CRATES.map(|name| format!("--package={name}")))
            .env("RUSTDOC", rustdoc)
            .env("RUSTDOCFLAGS", flags)
            .run()
    }

    fn description(&self, name: &str) -> PathBuf {
        self.target.join(format!("doc/{}.json", name.replace('-', "_")))
    }

    /// Each as `crate/feature`. Rustdoc does not describe these.
    fn features(&self) -> Result<Vec<String>> {
        let metadata = self.cargo("metadata --no-deps --format-version 1").read()?;
        let metadata: Value = serde_json::from_str(&metadata)?;
        let mut found = Vec::new();
        for package in metadata["packages"].as_array().context("cargo listed no packages")? {
            let name = package["name"].as_str().filter(|name| CRATES.contains(name));
            if let Some((name, features)) = name.zip(package["features"].as_object()) {
                found.extend(features.keys().map(|feature| format!("{name}/{feature}")));
            }
        }
        Ok(found)
    }
}

pub fn run() -> Result<()> {
    let (released, today) =
        (Tree::released()?, Tree { root: root().into(), target: shell::target_dir() });
    rust(&released, &today)?;
    clients(&released)
}

/// The part of [`run`] that reads none of today's sources.
pub fn install() -> Result<()> {
    let released = Tree::released()?;
    install_semver_checks()?;
    released.document()?;
    released.cargo(EXAMPLE).run()
}

/// Unoptimised, it takes far less time to build than it then loses.
fn install_semver_checks() -> Result<PathBuf> {
    let prefix = shell::target_dir().join("tools");
    command("cargo install --locked cargo-semver-checks --version")
        .args([SEMVER_CHECKS.as_ref(), Path::new("--root"), &prefix])
        .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
        .env("CARGO_PROFILE_RELEASE_LTO", "off")
        .env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16")
        .env_remove("CARGO_TARGET_DIR")
        .run()?;
    Ok(prefix.join("bin/cargo-semver-checks"))
}

fn rust(released: &Tree, today: &Tree) -> Result<()> {
    let features = today.features()?;
    for feature in released.features()? {
        ensure!(features.contains(&feature), "the released feature {feature} is gone");
    }
    let checker = install_semver_checks()?;
    released.document()?;
    today.document()?;
    let is_broken = |name: &&str| {
        shell::announce("Comparing", name);
        // A minor release may add, and may break nothing, whatever its version number says.
        let mut check = Command::new(&checker);
        check.args(["semver-checks", "--release-type", "minor"]);
        check.arg("--baseline-rustdoc").arg(released.description(name));
        check.arg("--current-rustdoc").arg(today.description(name)).run().is_err()
    };
    let broken: Vec<&str> = CRATES.into_iter().filter(is_broken).collect();
    ensure!(broken.is_empty(), "the released interface of {} is not kept", broken.join(" and "));
    Ok(())
}

/// Builds the commit's clients, and has `tests/e2e/released.rs` run them.
fn clients(released: &Tree) -> Result<()> {
    workloads::prepare()?;
    released.cargo(EXAMPLE).run()?;
    command("go build -buildvcs=false -tags prmm -o")
        .arg(dir().join("service"))
        .env("CGO_ENABLED", "0")
        .env_remove("GOROOT")
        .current_dir(released.root.join("tests/workloads/go"))
        .run()?;
    command("cargo build --workspace").run()?;
    let tests = built_test(&mut command("cargo test --workspace --test released"), "released")?;
    privileged::command_for(tests).arg("--test-threads=1").run()
}
