//! Heap sizing: prmm against stock defaults, an oversized heap and the best fixed setting.

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use prmm_client::units::MIB;
use prmm_tests::{Heap, Runtime, Swap};

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::{self, Outcome, Program, Stage};

/// The neighbour that comes and goes, and the one that has gone cold, take this much.
const NEIGHBOUR_MIB: u64 = 400;
/// Fixed settings to try, in percent of the memory that is always there.
const SWEEP: [u64; 4] = [86, 74, 62, 50];
/// Programs that peak at different times may do best with more than their share.
const SHARED_SWEEP: [u64; 4] = [160, 135, 110, 86];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// No limit
    Plenty,
    /// A steady limit
    Tight,
    /// Pressure comes and goes
    Neighbour,
    /// All of the programs under one limit, peaking at different times
    Shared,
    /// A neighbour holds memory that it does not use
    Cold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Swapping {
    On,
    Off,
}

#[derive(Args, Debug)]
pub struct Flags {
    /// Such as guile, ecl, go, go-current, node, erlang, mono, g1, z-21, h2-serial, xalan-g1, javac-g1
    #[arg(long, value_delimiter = ',', default_value = "guile")]
    pub programs: Vec<Program>,
    #[arg(long, value_delimiter = ',', default_value = "on,off")]
    swap: Vec<Swapping>,
    /// Of stock, oversized, fixed, go90, auto, alone, cramm, thresholds, selfish, communal, leadered.
    /// The last three are poor-richard's strategies, and `alone` is auto with no agent
    #[arg(long, value_delimiter = ',', default_value = "stock,oversized,fixed,auto")]
    variants: Vec<String>,
    /// Do this many times the usual work
    #[arg(long, default_value_t = 1.0)]
    length: f64,
    /// The live data in MiB, for the programs that take it as an order
    #[arg(long, default_value_t = 100)]
    live: u64,
    /// Stop a run after this many seconds, and count it as that long
    #[arg(long, default_value_t = 40.0)]
    timeout: f64,
    /// Keep a recording of each run that has an agent, for `prmm report`
    #[arg(long)]
    record: bool,
}

impl Scenario {
    /// The stage, and the memory that each program can count on there.
    fn stage(self, programs: &[Program]) -> (Stage, u64) {
        let tight = programs.iter().map(|program| program.tight_mib).max().unwrap_or(0);
        let limited = |mib| Stage { limit_mib: Some(mib), ..Stage::default() };
        match self {
            Self::Plenty => (Stage::default(), 4 * tight),
            Self::Tight => (limited(tight), tight),
            Self::Neighbour => {
                let neighbour =
                    format!("grow --size {NEIGHBOUR_MIB}M --rate 200M --away 1s --hold 2s --lock");
                (Stage { neighbour: Some(neighbour), ..limited(tight + NEIGHBOUR_MIB) }, tight)
            }
            Self::Shared => {
                let limit = programs.iter().map(|program| program.tight_mib).sum::<u64>() * 3 / 5;
                (limited(limit), limit / programs.len() as u64)
            }
            Self::Cold => {
                let neighbour = format!("touch --size {NEIGHBOUR_MIB}M --hot 8M --rest 5ms");
                (
                    Stage {
                        neighbour: Some(neighbour),
                        head_start_seconds: 7,
                        ..limited(tight / 2 + NEIGHBOUR_MIB)
                    },
                    tight / 2,
                )
            }
        }
    }
}

/// The fastest fixed setting that finishes, by one run of each; the smallest if none does.
fn sweep(stage: &Stage, programs: &[Program], room_mib: u64) -> Result<u64> {
    let percents = if programs.len() > 1 { SHARED_SWEEP } else { SWEEP };
    let mut best = (f64::MAX, room_mib * percents[3] / 100);
    for mib in percents.map(|percent| room_mib * percent / 100) {
        let outcome = trial::run(
            &Stage { timeout_seconds: stage.timeout_seconds.min(best.0), ..stage.clone() },
            programs,
            &Heap::Fixed(mib),
        )?;
        let finished = outcome.is_timed() && !outcome.timed_out;
        let how = if finished { "finished in" } else { "had not finished at" };
        eprintln!("a fixed {mib} MiB {how} {:.1} s", outcome.seconds);
        if finished && outcome.seconds < best.0 {
            best = (outcome.seconds, mib);
        }
    }
    Ok(best.1)
}

fn variant(
    name: &str,
    stage: &Stage,
    programs: &[Program],
    room_mib: u64,
) -> Result<Option<(String, Heap)>> {
    let limit_mib = stage.limit_mib.unwrap_or(room_mib);
    Ok(Some(match name {
        "stock" => ("stock".into(), Heap::Stock),
        "oversized" | "fixed"
            if programs.iter().all(|program| program.runtime == Runtime::Erlang) =>
        {
            return Ok(None);
        }
        "oversized" => {
            (format!("oversized, {} MiB", limit_mib * 3 / 2), Heap::Fixed(limit_mib * 3 / 2))
        }
        "fixed" => sweep(stage, programs, room_mib)
            .map(|mib| (format!("best fixed, {mib} MiB"), Heap::Fixed(mib)))?,
        "go90" if programs.iter().all(|program| matches!(program.runtime, Runtime::Go { .. })) => {
            ("GOMEMLIMIT at 90%".into(), Heap::OneFlag { limit_mib })
        }
        "go90" => return Ok(None),
        _ => trial::under_prmm(name)?,
    }))
}

fn row(label: &str, outcomes: &[Outcome], reference: Option<&Vec<Outcome>>) -> [Cell; 10] {
    let timed = || outcomes.iter().filter(|outcome| outcome.is_timed());
    // Runs of one round are neighbours in time, so their ratio is less noisy than that of medians.
    let pairs = outcomes
        .iter()
        .zip(reference.into_iter().flatten())
        .filter(|(own, other)| own.is_timed() && other.is_timed());
    let count = |test: fn(&&Outcome) -> bool| outcomes.iter().filter(test).count();
    let endings = [
        (count(|outcome| outcome.oom_kills > 0), "killed"),
        (count(|outcome| outcome.is_timed() && outcome.timed_out), "stopped"),
        (count(|outcome| outcome.oom_kills == 0 && !outcome.is_timed()), "failed"),
    ];
    let endings: Vec<String> = endings
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, how)| format!("{count} {how}"))
        .collect();
    [
        label.into(),
        Cell::runs(timed().map(|outcome| outcome.seconds), 2),
        Cell::Runs(Spread::of(pairs.map(|(own, auto)| auto.seconds / own.seconds)), 2),
        Cell::median(timed().map(|outcome| outcome.cpu_seconds), 1),
        Cell::median(timed().map(|outcome| outcome.major_faults), 0),
        Cell::median(timed().filter_map(|outcome| outcome.peak_mib), 0),
        Cell::median(timed().filter_map(|outcome| outcome.longest_pause_ms), 0),
        Cell::median(timed().map(|outcome| outcome.forced_collections), 0),
        Cell::Number(Some(outcomes.iter().map(|outcome| outcome.oom_kills as f64).sum()), 0),
        endings.join(", ").into(),
    ]
}

fn compare(
    scenario: Scenario,
    programs: &[Program],
    swap: bool,
    flags: &Flags,
    runs: usize,
) -> Result<()> {
    let (stage, room_mib) = scenario.stage(programs);
    let stage = Stage { swap, timeout_seconds: flags.timeout, record: flags.record, ..stage };
    let variants = flags.variants.iter().map(|name| variant(name, &stage, programs, room_mib));
    let variants: Vec<_> = variants.filter_map(Result::transpose).collect::<Result<_>>()?;
    let outcomes =
        super::interleaved(runs, &variants, |(_, heap)| trial::run(&stage, programs, heap))?;
    let mut checksums = outcomes.iter().flatten().filter_map(|outcome| outcome.checksums.as_ref());
    let first = checksums.next();
    ensure!(checksums.all(|other| Some(other) == first), "the runs did not all compute the same");

    let names: Vec<&str> = programs.iter().map(|program| program.name.as_str()).collect();
    let limit = stage.limit_mib.map_or(String::new(), |mib| format!(" in {mib} MiB"));
    let title = format!(
        "{scenario:?}: {}{limit}, {}",
        names.join(" + "),
        if swap { "with swap" } else { "no swap" }
    );
    let mut table = Table::new(
        title,
        &[
            "heap",
            "seconds",
            "auto ÷ this",
            "CPU seconds",
            "major faults",
            "peak MiB",
            "longest pause ms",
            "forced collections",
            "OOM kills",
            "unfinished",
        ],
    );
    let auto =
        variants.iter().position(|(label, _)| label == "prmm auto").map(|index| &outcomes[index]);
    variants
        .iter()
        .zip(&outcomes)
        .for_each(|((label, _), outcomes)| table.row(row(label, outcomes, auto)));
    table.publish()
}

pub fn run(scenario: Scenario, flags: &Flags, runs: usize) -> Result<()> {
    let mut programs = flags.programs.clone();
    for program in &mut programs {
        program.live_mib = program.live_mib * flags.live / 100;
        program.units = (program.units as f64 * flags.length).ceil() as u64;
    }
    let groups: Vec<Vec<Program>> = match (scenario, &programs[..]) {
        (Scenario::Shared, [one]) => vec![vec![one.clone(); 3]],
        (Scenario::Shared, several) => vec![several.to_vec()],
        (_, each) => each.iter().map(|program| vec![program.clone()]).collect(),
    };
    for &swapping in &flags.swap {
        let swap = (swapping == Swapping::On).then(|| Swap::on(4096 * MIB)).transpose()?;
        groups
            .iter()
            .try_for_each(|programs| compare(scenario, programs, swap.is_some(), flags, runs))?;
    }
    Ok(())
}
