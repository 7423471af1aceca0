//! A real build: Ant with forked JVMs, beside tsc, under one limit with no swap.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use prmm_tests::scratch_dir;

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::forced_collections;
use crate::compare::stage::{Mode, Outcome, Setting, Stage};
use crate::compare::{inputs, jobs, pauses};

/// Fixed settings to try for every heap, in percent of the limit.
const SWEEP: [u64; 4] = [50, 35, 25, 18];
const DEADLINE: Duration = Duration::from_secs(600);

#[derive(Args, Debug)]
pub struct Flags {
    /// The limit in MiB
    #[arg(long, default_value_t = 384)]
    limit: u64,
    /// How many times each run builds
    #[arg(long, default_value_t = 3)]
    builds: u32,
    /// Every heap's maximum in MiB, instead of the best of a sweep
    #[arg(long)]
    fixed: Option<u64>,
}

struct Figures {
    outcome: Outcome,
    longest_pause_ms: Option<f64>,
}

impl Figures {
    fn has_finished(&self) -> bool {
        self.outcome.kills == 0 && self.outcome.status.is_some_and(|status| status.success())
    }
}

pub fn prepare() -> Result<()> {
    inputs::prepare(&[jobs::BUILD_JOB])
}

impl Flags {
    fn run(&self, mode: Mode, fixed_mib: Option<u64>, limit_mib: Option<u64>) -> Result<Figures> {
        let (mut recipe, logs) = (jobs::BUILD_JOB.recipe()?, scratch_dir()?);
        if let Setting::Fresh { variables, .. } = &mut recipe.setting {
            let sizes =
                fixed_mib.map(|mib| [format!("-Xmx{mib}m"), format!("--max-old-space-size={mib}")]);
            variables.extend(pauses::variables(logs.path(), sizes.unwrap_or_default()));
            variables.push(("ROUNDS", self.builds.to_string().into()));
            variables.push(("PRMM_VERBOSE", "1".into()));
        }
        let outcome = Stage::new(&recipe, &[mode])?.run(mode, limit_mib, DEADLINE)?;
        let longest_pause_ms = pauses::each_ms(logs.path())?.into_iter().flatten().reduce(f64::max);
        Ok(Figures { outcome, longest_pause_ms })
    }

    /// The setting that finishes soonest; the smallest if none finishes.
    fn best_fixed_mib(&self) -> Result<u64> {
        let sizes = SWEEP.map(|percent| self.limit * percent / 100);
        let mut best = (f64::MAX, sizes[SWEEP.len() - 1]);
        for mib in sizes {
            let run = Self { builds: 1, ..*self }.run(Mode::Plain, Some(mib), Some(self.limit))?;
            let Outcome { seconds, kills, .. } = run.outcome;
            eprintln!("a fixed {mib} MiB: {}, {kills} kills, {seconds:.1} s", run.outcome.ending());
            if run.has_finished() && seconds < best.0 {
                best = (seconds, mib);
            }
        }
        Ok(best.1)
    }
}

fn row(label: &str, runs: &[Figures], fixed: &[Figures]) -> [Cell; 7] {
    let finished = || runs.iter().filter(|run| run.has_finished());
    let pairs =
        runs.iter().zip(fixed).filter(|(own, fixed)| own.has_finished() && fixed.has_finished());
    let ratios = pairs.map(|(own, fixed)| own.outcome.seconds / fixed.outcome.seconds);
    [
        label.into(),
        Cell::runs(finished().map(|run| run.outcome.seconds), 1),
        Cell::Runs(Spread::of(ratios), 2),
        Cell::runs(finished().filter_map(|run| run.longest_pause_ms), 0),
        Cell::runs(finished().map(|run| forced_collections(&run.outcome.stderr)), 0),
        Cell::median(finished().map(|run| run.outcome.peak_mib), 0),
        (runs.len() - finished().count()).to_string().into(),
    ]
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    // This also reads the programs' files, so that no later cgroup is charged for them.
    let reference = Flags { builds: 1, ..*flags }.run(Mode::NoAgent, None, None)?;
    ensure!(reference.has_finished(), "it fails with no limit: {}", reference.outcome.stderr);
    let mib = flags.fixed.map_or_else(|| flags.best_fixed_mib(), Ok)?;
    let variants = [
        (format!("fixed, {mib} MiB each"), Mode::Plain, Some(mib)),
        ("stock".into(), Mode::Plain, None),
        (Mode::Agent.name().into(), Mode::Agent, None),
        (Mode::NoAgent.name().into(), Mode::NoAgent, None),
    ];
    let results = super::interleaved(runs, &variants, |&(_, mode, fixed_mib)| {
        let run = flags.run(mode, fixed_mib, Some(flags.limit))?;
        ensure!(
            !run.has_finished() || run.outcome.stdout == reference.outcome.stdout,
            "the runs did not all build the same"
        );
        Ok(run)
    })?;
    let mut table = Table::new(
        format!("Build: Ant and tsc in {} MiB", flags.limit),
        &[
            "heaps",
            "seconds",
            "÷ fixed",
            "longest pause ms",
            "forced collections",
            "peak MiB",
            "runs that failed",
        ],
    );
    for ((label, ..), own) in variants.iter().zip(&results) {
        table.row(row(label, own, &results[0]));
    }
    table.publish()
}
