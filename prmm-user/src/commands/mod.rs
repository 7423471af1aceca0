//! The command line.

mod agent;
mod attach;
mod doctor;
mod env;
mod files;
mod flags;
mod hook;
mod report;
mod run;
mod settings;
mod shrink;
mod status;
mod top;
mod trace;
mod wss;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::view::text::printable;

/// A memory advisor for garbage-collected programs
#[derive(Parser, Debug)]
#[command(name = "prmm", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand, Debug)]
enum Command {
    /// Load the probes and serve the whiteboard
    Agent(agent::Flags),
    /// Measure how much memory a service needs; needs no running agent
    Wss(wss::Flags),
    /// Show what the running agent has published
    Status(status::Flags),
    /// Run a command, with any garbage-collected runtime in it as a participant
    Run(run::Flags),
    /// Print the variables by which programs take part with their commands unchanged
    Env(env::Flags),
    /// Have a JVM that is already running take part
    Attach(attach::Flags),
    /// Have a cgroup's participants get under a size, so that its limit can be lowered
    Shrink(shrink::Flags),
    /// Watch memory live, or play a recording
    Top(top::Flags),
    /// Print a line for each event, and record them
    Trace(trace::Flags),
    /// Turn a recording into an HTML page that says what to set
    Report(report::Flags),
    /// Check this host and say how to mend what is wrong, or say whether a program takes part
    Doctor(doctor::Flags),
    /// Write the manual pages, completions and adapters under a prefix
    #[command(hide = true)]
    Files(files::Flags),
    /// The OCI hook of `prmm env --format cdi`
    #[command(hide = true)]
    Hook(hook::Flags),
    /// The agent's helper, which sets OOM scores
    #[command(hide = true)]
    Scores,
}

/// A command that could not be started. The exit status is a shell's.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {}: {}", .0.display(), .1)]
struct CannotRun(OsString, io::Error);

/// Standard output has been closed, as by `head`. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ClosedPipe;

fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
        written => anyhow::Context::context(written, "cannot write to standard output"),
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    let filter = env_logger::Env::new().filter_or("PRMM_LOG", "info,aya=error,aya_obj=error");
    env_logger::Builder::from_env(filter)
        .format(|out, record| writeln!(out, "prmm: {}", record.args()))
        .init();
    let done = |result: Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match Cli::parse().command {
        Command::Agent(flags) => done(agent::run(flags)),
        Command::Wss(flags) => wss::run(&flags),
        Command::Status(flags) => done(status::run(&flags)),
        Command::Top(flags) => done(top::run(&flags)),
        Command::Trace(flags) => done(trace::run(&flags)),
        Command::Report(flags) => done(report::run(&flags)),
        Command::Doctor(flags) => doctor::run(&flags),
        Command::Files(flags) => done(files::run(&flags)),
        Command::Env(flags) => done(env::run(&flags)),
        Command::Attach(flags) => done(attach::run(&flags)),
        Command::Shrink(flags) => done(shrink::run(&flags)),
        Command::Hook(flags) => done(hook::run(&flags)),
        Command::Scores => done(crate::agent::victims::scorer::serve()),
        Command::Run(flags) => run::run(&flags).map(|never| match never {}),
    };
    result.unwrap_or_else(|error| {
        if error.is::<ClosedPipe>() {
            return ExitCode::SUCCESS;
        }
        // With standard error closed too, there is nobody to tell.
        let _ = writeln!(io::stderr(), "prmm: {}", printable(&format!("{error:#}")));
        match error.downcast_ref::<CannotRun>() {
            Some(CannotRun(_, cause)) => {
                ExitCode::from(if cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
            }
            None => ExitCode::FAILURE,
        }
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_a_variable() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            for flag in command.get_arguments().filter(|flag| !flag.is_positional()) {
                let expected =
                    format!("PRMM_{}", flag.get_long().unwrap().to_uppercase().replace('-', "_"));
                assert_eq!(flag.get_env(), Some(expected.as_ref()));
            }
        }
    }
}
