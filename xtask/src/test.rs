//! `cargo xtask test`: installs what is missing, and runs every test.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{self, Run, command, root};
use crate::{dotnet, package, privileged, suites, workloads};

/// The end-to-end tests that can share the machine wait for much of their time.
const THREADS: u32 = 3;
/// The tests of the default members that need no root and no runtime.
pub const UNIT_TESTS: &str = "--lib --bins --test documented --test layout --test limits \
                              --test segq_against_lru --test whiteboard_loom";
const HYBRID_TESTS: &str = "--test heap_properties --test programs --test command_line";

/// Builds with `cargo`, and gives the program that it made for the target `name`.
pub fn built_test(cargo: &mut Command, name: &str) -> Result<PathBuf> {
    let messages = cargo.args(["--no-run", "--message-format=json-render-diagnostics"]).read()?;
    let messages =
        messages.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let mut programs = messages
        .filter(|message| message["target"]["name"] == name)
        .filter_map(|message| Some(message["executable"].as_str()?.into()));
    programs.next().with_context(|| format!("cargo built no test {name}"))
}

/// With `filters`, only the end-to-end tests that they name.
pub fn run(filters: &[String]) -> Result<()> {
    workloads::prepare()?;
    shell::install(&["chromium", "runc", "tmux"])?;
    // Installing this one would start a server.
    let prometheus = shell::unpack("prometheus")?.join("usr/bin");
    // The memory pressure protocol came with systemd 254.
    let systemd = format!("usr/lib/{}-linux-gnu/libsystemd.so.0", std::env::consts::ARCH);
    let systemd = suites::unpack("bookworm-backports", "libsystemd0")?.join(systemd);
    std::fs::copy(systemd, workloads::dir().join("libsystemd.so"))?;
    // Alpine's programs have packed relocations, which came with musl 1.2.4.
    let musl = format!("usr/lib/{}-linux-musl/libc.so", std::env::consts::ARCH);
    std::fs::copy(suites::unpack("trixie", "musl")?.join(musl), workloads::dir().join("musl.so"))?;
    command("cargo build --workspace").run()?;
    if filters.is_empty() {
        command(&format!("cargo test --workspace {UNIT_TESTS} {HYBRID_TESTS}")).run()?;
        command("cargo test --workspace --doc").run()?;
        for go in [PathBuf::from("go"), workloads::current_go()] {
            Command::new(go)
                .args(["test", "./..."])
                .env_remove("GOROOT")
                .current_dir(root().join("prmm-client/adapters/go"))
                .run()?;
        }
        command("cargo build --workspace").run()?;
    }
    package::link_statically("debug")?;
    let skipped = if dotnet::can_be_had() { None } else { Some("--skip=dotnet::") };
    skipped.inspect(|_| {
        shell::announce("Skipping", "the tests named dotnet::, for want of micromamba")
    });
    let tests = built_test(&mut command("cargo test --workspace --test e2e"), "e2e")?;
    let path = std::env::join_paths(
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).chain([prometheus]),
    )?;
    let mut privileged = privileged::command_for("env");
    privileged
        .arg(format!("PATH={}", path.display()))
        .arg(tests)
        .arg(format!("--test-threads={THREADS}"))
        .args(skipped)
        .args(filters)
        .run()
}
