//! `cargo xtask test`: installs what is missing, and runs every test.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::{self, Run, command, root};
use crate::{backports, privileged, workloads};

/// The end-to-end tests that can share the machine wait for much of their time.
const THREADS: u32 = 3;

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
    let systemd = backports::unpack("libsystemd0")?.join(systemd);
    std::fs::copy(systemd, workloads::dir().join("libsystemd.so"))?;
    command("cargo build --workspace").run()?;
    if filters.is_empty() {
        command("cargo test --workspace --lib --bins --test layout --test limits --test segq_against_lru --test whiteboard_loom").run()?;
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
    let tests = built_test(&mut command("cargo test --workspace --test e2e"), "e2e")?;
    let path = std::env::join_paths(
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).chain([prometheus]),
    )?;
    let mut privileged = privileged::command_for("env");
    privileged
        .arg(format!("PATH={}", path.display()))
        .arg(tests)
        .arg(format!("--test-threads={THREADS}"))
        .args(filters)
        .run()
}
