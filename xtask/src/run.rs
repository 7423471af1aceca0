//! `cargo xtask run`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};

use crate::shell::{self, Run, command};

/// Only these load probes.
const NEED_ROOT: [&str; 3] = ["agent", "wss", "doctor"];

/// With no arguments: starts an agent, unless one is running, and shows `top` until the user quits.
pub fn run(arguments: &[OsString]) -> Result<()> {
    command("cargo build --release --package prmm-user").run()?;
    let prmm = shell::target_dir().join("release/prmm");
    if let Some(first) = arguments.first() {
        let mut command = if NEED_ROOT.iter().any(|name| first == name) {
            shell::as_root(&prmm)
        } else {
            Command::new(&prmm)
        };
        bail!(command.args(arguments).exec());
    }
    if !shell::is_root() {
        command("sudo --validate").run()?;
    }
    let answers = || Command::new(&prmm).arg("status").works();
    let mut agent = None;
    if !answers() {
        // The agent lasts until this end of its pipe closes, however this process ends.
        let script = r#"PRMM_LOG="${PRMM_LOG:-warn}" "$0" agent & agent=$!; exec 3<&0; { read -r _ <&3; kill $agent 2>/dev/null; } & wait $agent"#;
        let started = agent.insert(
            shell::as_root("sh")
                .args(["-c", script])
                .arg(&prmm)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .spawn()?,
        );
        while !answers() {
            if let Some(status) = started.try_wait()? {
                bail!("the agent did not start ({status}); `cargo xtask run -- doctor` says more");
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    let shown = shell::as_root(&prmm).arg("top").run();
    agent.map(|mut agent| agent.wait()).transpose()?;
    shown
}
