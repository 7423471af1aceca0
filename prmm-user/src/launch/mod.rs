//! `prmm run`: prepares a command so that whichever runtimes it starts take part.

mod pressure;
pub mod program;
pub mod unpack;

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use prmm_adapters::additions::Launch;
use prmm_budget::cgroup::Mounts;
use prmm_budget::limit::Survey;

/// The command with the adapters added, and a line for each addition. `dir` is the agent's, if one
/// may be used.
pub fn prepare(
    program: &OsStr,
    arguments: &[OsString],
    dir: Option<&Path>,
) -> Result<(Command, Vec<String>)> {
    let adapters = unpack::adapters()?;
    let mut survey = Survey::read()?;
    let placement = Mounts::read()?.locate(&std::fs::read("/proc/self/cgroup").unwrap_or_default());
    // If the limit is not visible, the participant itself says so.
    let over = survey.chain(&placement).map_or(vec![0], |chain| chain.limits);
    let limits = || over.iter().map(|&index| &survey.limits[index]);
    let path = program::find(program);
    ensure!(
        path.as_deref().is_none_or(program::takes_preload),
        "the adapters need a 64-bit program that uses glibc"
    );
    let is_java = path
        .as_ref()
        .and_then(|path| path.canonicalize().ok())
        .is_some_and(|path| path.ends_with("bin/java"));
    let texts: Vec<String> =
        arguments.iter().map(|argument| argument.to_string_lossy().into_owned()).collect();
    let launch = Launch {
        adapters: &adapters,
        variable: &|name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()),
        java_arguments: is_java.then_some(&texts),
        socket: None,
        machine_bytes: survey.limits[0].limit_bytes,
        limit_bytes: limits().map(|limit| limit.limit_bytes).min().unwrap_or(0),
        available_bytes: limits().map(|limit| limit.available_bytes(0)).min().unwrap_or(0),
    };
    let additions = launch.additions();
    let mut command = Command::new(program);
    command
        .args(&additions.arguments)
        .args(arguments)
        .envs(dir.map(pressure::variables).unwrap_or_default())
        .envs(additions.variables.iter().map(|(name, value, _)| (name, value)));
    let variables =
        additions.variables.iter().map(|(name, _, new)| format!("added to {name}: {new}"));
    Ok((
        command,
        variables
            .chain(
                additions.arguments.iter().map(|argument| format!("added the argument {argument}")),
            )
            .collect(),
    ))
}
