//! `prmm-hybrid FILE.erl...`

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Parser;
use prmm_client::Options;
use prmm_client::pacing::Quantum;
use prmm_client::policy::PolicyKind;
use prmm_client::units::parse_size;
use prmm_hybrid::heap::{Mode, Size};
use prmm_hybrid::{Compiled, Settings, Sizing};

/// Runs an Erlang program on the hybrid heap, under prmm's budget.
///
/// It reads the PRMM_* variables, so `prmm run` can give it any of its settings.
#[derive(Parser)]
#[command(version)]
struct Flags {
    /// The program's modules. It runs main/0 of the first
    #[arg(required = true, value_name = "FILE.erl")]
    files: Vec<PathBuf>,
    /// How messages are kept and collected
    #[arg(long, value_enum, default_value_t)]
    mode: Mode,
    /// How much one step collects: a time, or a size of live data. A word is 8 bytes
    #[arg(long, env = "PRMM_QUANTUM", default_value = "1ms")]
    quantum: Quantum,
    /// The heap policy: auto, cramm, thresholds or poor-richard
    #[arg(long)]
    policy: Option<PolicyKind>,
    /// Fix the message area's size, and take no part in prmm
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "policy")]
    heap: Option<u64>,
    /// Fix the nursery's size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    nursery: Option<u64>,
    /// Make every object in a local heap, and copy it when it is first sent
    #[arg(long)]
    no_analysis: bool,
    /// Check the heap's invariants between steps, which is slow
    #[arg(long)]
    verify: bool,
    /// Write the run's time and counts to this file, as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Time each pause too
    #[arg(long, requires = "stats")]
    pauses: bool,
}

fn main() -> ExitCode {
    run(Flags::parse())
        .map_or_else(|error| (say(&format!("{error:#}")), ExitCode::from(2)).1, ExitCode::from)
}

fn say(message: &str) {
    _ = writeln!(io::stderr(), "prmm-hybrid: {message}");
}

fn run(flags: Flags) -> Result<u8> {
    let mut options = Options::from_env("hybrid")?;
    options.log.sink = Some(Arc::new(say));
    options.policy = flags.policy.unwrap_or(options.policy);
    let settings = Settings {
        mode: flags.mode,
        quantum: flags.quantum,
        sizing: flags
            .heap
            .map_or(Sizing::Budget(options.into()), |bytes| Sizing::Fixed(Size::Exactly(bytes))),
        nursery_words: flags.nursery.map(|bytes| bytes as usize / 8),
        analyses: !flags.no_analysis,
        verifies: flags.verify,
        times_pauses: flags.pauses,
    };
    let compiled = Compiled::new(&flags.files)?;
    let create = |path: &PathBuf| {
        File::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    let stats = flags.stats.as_ref().map(create).transpose()?;
    let ending = prmm_hybrid::run(&compiled, &settings, &mut BufWriter::new(io::stdout().lock()))?;
    if let Some(mut file) = stats {
        let json = serde_json::to_string(&ending.statistics)?;
        writeln!(file, "{json}").context("cannot write the statistics")?;
    }
    Ok(ending.status)
}
