//! Cross-builds for arm64 from Debian's packages, without adding the architecture to this machine.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{self, Run, command};

const TARGET: &str = "aarch64-unknown-linux-gnu";
/// Where Debian's cross toolchain keeps arm64's C library.
pub const LIBRARIES: &str = "/usr/aarch64-linux-gnu/lib";

fn dir() -> PathBuf {
    shell::target_dir().join("arm64")
}

/// Unpacks one of Debian's arm64 packages, by way of package lists of our own.
pub fn unpack(package: &str) -> Result<PathBuf> {
    let lists = dir().join("lists");
    let options = [
        "APT::Architecture=arm64",
        "APT::Architectures=arm64",
        "Dir::State::status=/dev/null",
        "Dir::Cache::pkgcache=",
        "Dir::Cache::srcpkgcache=",
        &format!("Dir::State::Lists={}", lists.display()),
    ];
    let options = options.map(|option| format!("-o{option}"));
    if !lists.exists() {
        fs::create_dir_all(lists.join("partial"))?;
        command("apt-get update -qq").args(&options).run()?;
    }
    shell::unpack_with(package, &dir(), &options)
}

/// Cargo, for the program and its tests, with Debian's compiler and its arm64 standard library.
pub fn cargo(line: &str) -> Result<Command> {
    shell::install(&[
        "gcc-aarch64-linux-gnu",
        "libc6-dev-arm64-cross",
        "qemu-system-arm",
        "rustc-web",
    ])?;
    let sysroot = unpack("libstd-rust-web-dev")?.join("usr");
    // A wrapper and not RUSTFLAGS, since the build of the adapters must get it too.
    let rustc = dir().join("rustc");
    let script = format!(
        "#!/bin/sh\ncase \"$*\" in *'--target {TARGET}'*) set -- --sysroot '{}' \"$@\" ;; esac\nexec /usr/bin/rustc \"$@\"\n",
        sysroot.display()
    );
    if fs::read_to_string(&rustc).ok().as_ref() != Some(&script) {
        fs::write(&rustc, script)?;
        command("chmod +x").arg(&rustc).run()?;
    }
    let mut cargo = command(&format!(
        "cargo {line} --package prmm-user --package prmm-tests --target {TARGET}"
    ));
    cargo
        .env("RUSTC", rustc)
        .env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc")
        .env("CARGO_TARGET_DIR", dir().join("build"));
    Ok(cargo)
}
