//! Builds the probes into the object that is committed.

#[path = "../../prmm-user/build/probe_sources.rs"]
mod probe_sources;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use probe_sources::{OBJECT, STAMP};

use crate::shell::{self, Run, command, root};

const TARGET: &str = "bpfel-unknown-none";
const LLVM: &str = "/usr/lib/llvm-22/bin";

/// A compiler that can build `core` for BPF, or has it built.
enum Compiler {
    /// rustup's nightly, with `rust-src`.
    Nightly,
    /// Debian's, which ships the BPF target.
    Debian,
}

impl Compiler {
    /// Finds one, and installs what is missing.
    fn prepare(prefer_debian: bool) -> Result<Self> {
        let components = command("rustup component list --installed --toolchain nightly").output();
        let has_source =
            components.is_ok_and(|list| String::from_utf8_lossy(&list.stdout).contains("rust-src"));
        let compiler = if has_source && !prefer_debian { Self::Nightly } else { Self::Debian };
        if let Self::Debian = compiler {
            shell::install(&[
                "rustc-web",
                "rust-web-clippy",
                "libstd-rust-web-dev-bpf",
                "llvm-22",
            ])?;
        }
        if !command("bpf-linker --version").works() {
            shell::install(&["llvm-22-dev", "libpolly-22-dev", "libzstd-dev"])?;
            command(
                "cargo install bpf-linker@0.13.0 --no-default-features --features llvm-22 --locked",
            )
            .env("PATH", path_with_llvm()?)
            // LLVM does its work, so optimising it would only make the build longer.
            .envs([("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"), ("CARGO_PROFILE_RELEASE_LTO", "off")])
            .run()?;
        }
        Ok(compiler)
    }

    fn version(&self) -> Result<String> {
        match self {
            Self::Nightly => command("rustup run nightly rustc --version").read(),
            Self::Debian => command("/usr/bin/rustc --version").read(),
        }
    }

    fn cargo(&self, subcommand: &str) -> Result<Command> {
        let arguments =
            format!("{subcommand} --package prmm-ebpf --target {TARGET} --profile ebpf");
        let mut cargo = match self {
            Self::Nightly => {
                command(&format!("rustup run nightly cargo {arguments} -Zbuild-std=core"))
            }
            Self::Debian => command(&format!("cargo {arguments}")),
        };
        if let Self::Debian = self {
            cargo.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
        }
        // The architecture chooses only bindings that the probes do not use. The remapping keeps
        // this machine's paths out of the object.
        let mut flags = [
            "--cfg=bpf_target_arch=\"x86_64\"",
            "-Ctarget-cpu=v3",
            "-Cdebuginfo=2",
            "-Clink-arg=--btf",
        ]
        .map(String::from)
        .to_vec();
        let home = env::var_os("CARGO_HOME")
            .map_or_else(|| env::home_dir().unwrap_or_default().join(".cargo"), PathBuf::from);
        let registries =
            fs::read_dir(home.join("registry/src"))?.flatten().map(|entry| entry.path());
        flags.extend(
            registries.map(|registry| format!("--remap-path-prefix={}=crates", registry.display())),
        );
        flags.push(format!("--remap-path-prefix={}=.", root().display()));
        flags.push("--remap-path-prefix=/usr/src=rust".into());
        cargo
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            .env("CARGO_TARGET_DIR", build_dir());
        Ok(cargo)
    }

    fn build(&self) -> Result<Vec<u8>> {
        self.cargo("rustc --crate-type cdylib")?.run()?;
        let (built, stripped) =
            (build_dir().join(TARGET).join("ebpf/libprmm_ebpf.so"), build_dir().join("probes.o"));
        command("llvm-objcopy --strip-debug")
            .args([&built, &stripped])
            .env("PATH", path_with_llvm()?)
            .run()?;
        Ok(fs::read(stripped)?)
    }
}

fn build_dir() -> PathBuf {
    shell::target_dir().join("probes")
}

fn path_with_llvm() -> Result<std::ffi::OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths(std::iter::once(Path::new(LLVM).to_owned()).chain(env::split_paths(&path)))?)
}

/// Renews the committed object.
pub fn renew() -> Result<()> {
    let compiler = Compiler::prepare(false)?;
    fs::write(root().join(OBJECT), compiler.build()?)?;
    fs::write(
        root().join(STAMP),
        format!("{}\n{}\n", probe_sources::hash(root())?, compiler.version()?),
    )?;
    Ok(())
}

/// Fails unless the sources give the committed object, byte for byte.
pub fn check() -> Result<()> {
    let stamp = fs::read_to_string(root().join(STAMP))?;
    let compiler = Compiler::prepare(!stamp.contains("nightly"))?;
    ensure!(
        compiler.build()? == fs::read(root().join(OBJECT))?,
        "{OBJECT}, built by {}, is not what {} makes of the sources; renew it with `cargo xtask build-ebpf`",
        stamp.lines().last().unwrap_or_default(),
        compiler.version()?
    );
    Ok(())
}

/// Runs clippy on the probes, for their own target.
pub fn lint() -> Result<()> {
    let mut check = Compiler::prepare(true)?.cargo("check")?;
    check
        .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver")
        .env("CLIPPY_ARGS", "-Dwarnings__CLIPPY_HACKERY__")
        .run()
}
