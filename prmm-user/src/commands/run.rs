//! `prmm run`.

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::FalseyValueParser;
use prmm_client::options::{parse_part, parse_weight};
use prmm_client::pacing::Quantum;
use prmm_client::policy::PolicyKind;
use prmm_client::strategy::Strategy;
use prmm_client::units::parse_size;

use super::flags::Dir;
use crate::launch;

#[derive(Args, Debug)]
pub struct Flags {
    /// How the heap is sized: auto, cramm, thresholds or poor-richard [default: auto]
    #[arg(long, env = "PRMM_POLICY")]
    policy: Option<PolicyKind>,
    /// Who collects under pressure: selfish, communal or leadered [default: the agent's, or leadered]
    #[arg(long, env = "PRMM_STRATEGY")]
    strategy: Option<Strategy>,
    /// Multiplies its share of the memory above the floors; from 0.01 to 100 [default: 1]
    #[arg(long, env = "PRMM_WEIGHT", value_parser = parse_weight)]
    weight: Option<f64>,
    /// Under `leadered`, the participant with the lowest collects first [default: 0]
    #[arg(long, env = "PRMM_PRIORITY", allow_negative_numbers = true)]
    priority: Option<i64>,
    /// Its least budget, once every participant's live data fits
    #[arg(long, env = "PRMM_MIN", value_parser = parse_size, value_name = "SIZE")]
    min: Option<u64>,
    /// Its greatest budget; above the limit, it also gives a JVM room for the limit to rise
    #[arg(long, env = "PRMM_MAX", value_parser = parse_size, value_name = "SIZE")]
    max: Option<u64>,
    /// The heap stops growing once collection is this share of run time [default: 4%]
    #[arg(long, env = "PRMM_GC_SHARE", value_parser = parse_part, value_name = "PERCENT")]
    gc_share: Option<f64>,
    /// Forced collections leave the program this share of any second [default: 50%]
    #[arg(long, env = "PRMM_MIN_UTILISATION", value_parser = parse_part, value_name = "PERCENT")]
    min_utilisation: Option<f64>,
    /// One step of a collector that works in steps: a time, or a size [default: 5ms]
    #[arg(long, env = "PRMM_QUANTUM", value_name = "TIME|SIZE")]
    quantum: Option<Quantum>,
    /// Do not join the agent, even if there is one
    #[arg(long, env = "PRMM_NO_AGENT", value_parser = FalseyValueParser::new())]
    no_agent: bool,
    /// Say what was added to the command, and why each decision was taken
    #[arg(long, short, env = "PRMM_VERBOSE", value_parser = FalseyValueParser::new())]
    verbose: bool,
    #[command(flatten)]
    dir: Dir,
    /// The command
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Flags {
    /// The settings, as the variables that the client library reads.
    fn variables(&self) -> impl Iterator<Item = (&'static str, String)> {
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|value| value.to_string())
        }
        let quantum = self.quantum.map(|quantum| match quantum {
            Quantum::Time(time) => format!("{}ns", time.as_nanos()),
            Quantum::Work(bytes) => bytes.to_string(),
        });
        let all = [
            ("PRMM_POLICY", text(self.policy)),
            ("PRMM_STRATEGY", text(self.strategy)),
            ("PRMM_WEIGHT", text(self.weight)),
            ("PRMM_PRIORITY", text(self.priority)),
            ("PRMM_MIN", text(self.min)),
            ("PRMM_MAX", text(self.max)),
            ("PRMM_GC_SHARE", text(self.gc_share)),
            ("PRMM_MIN_UTILISATION", text(self.min_utilisation)),
            ("PRMM_QUANTUM", quantum),
            ("PRMM_NO_AGENT", text(self.no_agent.then_some(1))),
            ("PRMM_VERBOSE", text(self.verbose.then_some(1))),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

/// Becomes the command, so its PID, signals, streams and exit status are the command's own.
pub fn run(flags: &Flags) -> Result<Infallible> {
    ensure!(
        flags.min.zip(flags.max).is_none_or(|(min, max)| min <= max),
        "--min is more than --max"
    );
    let (program, arguments) = flags.command.split_first().context("give a command")?;
    let dir = std::path::absolute(&flags.dir.dir)?;
    let explain = |line: String| flags.verbose.then(|| log::info!("{line}"));
    let added = launch::variables(program).unwrap_or_else(|error| {
        explain(format!("the command runs without prmm: {error:#}"));
        Vec::new()
    });
    let mut command = Command::new(program);
    let pressure = if flags.no_agent { Vec::new() } else { launch::pressure::variables(&dir) };
    for (name, value) in added.into_iter().chain(pressure) {
        explain(format!("added to {name}: {}", value.display()));
        command.env(name, value);
    }
    launch::inheritance::restore_for(command.args(arguments));
    let error = command.env("PRMM_DIR", &dir).envs(flags.variables()).exec();
    Err(super::CannotRun(program.clone(), error).into())
}
