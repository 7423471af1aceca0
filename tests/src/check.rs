//! Checks that several tests make.

use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use serde_json::Value;

use crate::{Agent, Running, patience, prmm};

/// As `anyhow::ensure!`, but it gives the result and does not return it.
#[macro_export]
macro_rules! holds {
    ($($condition_and_message:tt)*) => {
        (|| -> anyhow::Result<()> {
            anyhow::ensure!($($condition_and_message)*);
            Ok(())
        })()
    };
}

/// The user `nobody`.
pub const NOBODY: u32 = 65534;

/// A size in JSON, in MiB; an error while it is unknown.
pub fn mib(process: &Value, field: &str) -> Result<f64> {
    Ok(process[field].as_f64().with_context(|| format!("{field} is unknown in {process}"))?
        / MIB as f64)
}

/// Fails unless `value` is in the range.
pub fn within(what: &str, value: f64, low: f64, high: f64) -> Result<()> {
    ensure!((low..=high).contains(&value), "{what} is {value:.1}, not {low:.1} to {high:.1}");
    Ok(())
}

/// The promised accuracy: 5% of the truth, or 1% of RSS if that is more. The program's own code and
/// libraries, which it shares and so counts as using, come on top of the pages that it touches.
pub fn wss_is(process: &Value, truth_mib: f64) -> Result<()> {
    let error = (truth_mib * 0.05).max(mib(process, "rss_bytes")? * 0.01);
    within("WSS in MiB", mib(process, "wss_bytes")?, truth_mib - error, truth_mib + error + 4.5)
}

/// Fails unless `text` has every part.
pub fn has_all(text: &str, parts: &[&str]) -> Result<()> {
    parts.iter().try_for_each(|part| {
        ensure!(text.contains(part), "{part:?} is not in:\n{text}");
        Ok(())
    })
}

/// What the `participant` workload has been told.
pub fn state(participant: &mut Running) -> Result<Value> {
    Ok(serde_json::from_str(&participant.ask("state")?)?)
}

/// Fails unless that workload is, or is not, advised by an agent.
pub fn has_agent(participant: &mut Running, expected: bool) -> Result<()> {
    let state = state(participant)?;
    ensure!(state["agent"] == expected, "{state}");
    Ok(())
}

/// Fails unless the agent has that figure in the range.
pub fn figure_is(agent: &Agent, pid: u32, field: &str, low_mib: f64, high_mib: f64) -> Result<()> {
    within(field, mib(&agent.process(pid)?, field)?, low_mib, high_mib)
}

/// `prmm wss --json`, for the default five seconds unless under emulation.
pub fn measure(pid: u32) -> Result<Value> {
    let command = prmm(&format!("wss --json --duration {}ms {pid}", patience(5.0).as_millis()));
    Ok(serde_json::from_str(&printed(command)?)?)
}

/// The output of a command, which must succeed.
pub fn printed(mut command: Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The command must fail with one line, which has each of `words`.
pub fn fails_saying(mut command: Command, words: &[&str]) -> Result<Output> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(!output.status.success() && said.lines().count() == 1, "{}: {said}", output.status);
    has_all(&said, words)?;
    Ok(output)
}

/// `command`, as another user. The program is opened first, as its folder may be closed to them.
pub fn as_user(uid: u32, command: &Command) -> Result<Command> {
    use std::os::fd::AsRawFd;
    use std::os::unix::process::CommandExt;
    let program = std::fs::File::open(command.get_program())?;
    let mut other = Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()));
    other
        .args(command.get_args())
        .envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    other.uid(uid).gid(uid).current_dir("/");
    // SAFETY: the closure does nothing. It is here to keep the program open until the exec.
    unsafe { other.pre_exec(move || Ok(()).inspect(|()| _ = &program)) };
    Ok(other)
}
