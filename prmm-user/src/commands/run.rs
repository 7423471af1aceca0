//! `prmm run`.

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;
use prmm_common::protocol::SOCKET_NAME;

use super::settings::Settings;
use crate::{launch, protection};

#[derive(Args, Debug)]
pub struct Flags {
    #[command(flatten)]
    settings: Settings,
    /// Have the kernel kill it last, if what is under its limit does not fit
    #[arg(long, env = "PRMM_PROTECT", value_parser = clap::builder::FalseyValueParser::new())]
    protect: bool,
    /// The command
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

fn protect_self(dir: &Path) -> Result<()> {
    let marked = protection::mark().context("it cannot be marked for the agent");
    protection::lower_score().or_else(|_| {
        let remedy = "that takes CAP_SYS_RESOURCE, or a running agent";
        marked.and_then(|()| UnixStream::connect(dir.join(SOCKET_NAME)).map(drop).context(remedy))
    })
}

/// Becomes the command, so its PID, signals, streams and exit status are the command's own.
pub fn run(Flags { settings, protect, command }: &Flags) -> Result<Infallible> {
    let chosen = settings.variables()?.into_iter().map(|(name, value)| (name, value.into()));
    let (program, arguments) = command.split_first().context("give a command")?;
    let (dir, file) = (std::path::absolute(&settings.dir.dir)?, launch::program::find(program));
    let explain = |line: String| settings.verbose.then(|| log::info!("{line}"));
    if let Some(Err(error)) = protect.then(|| protect_self(&dir)) {
        log::warn!("the command is not protected: {error:#}");
    }
    let adapters = launch::adapters_for(file.as_deref()).unwrap_or_else(|error| {
        explain(format!("the command runs without prmm: {error:#}"));
        None
    });
    let mut added = adapters.as_deref().map(launch::variables).unwrap_or_default();
    if let Some(reason) = file.as_deref().and_then(prmm_adapters::outside::refuses_preload) {
        added.retain(|&(name, _)| name != "LD_PRELOAD");
        explain(reason.into());
    }
    added.extend(if settings.no_agent { Vec::new() } else { launch::pressure::variables(&dir) });
    for (name, value) in &added {
        explain(format!("added to {name}: {}", value.display()));
    }
    for (name, value) in added.into_iter().chain([("PRMM_DIR", dir.into())]).chain(chosen) {
        // SAFETY: this command has no other thread.
        unsafe { std::env::set_var(name, value) };
    }
    if let Some((file, adapters)) = file.zip(adapters) {
        prmm_adapters::outside::prepare(&file, &adapters).map(explain);
    }
    let mut command = Command::new(program);
    launch::inheritance::restore_for(command.args(arguments));
    Err(super::CannotRun(program.clone(), command.exec()).into())
}
