//! The hybrid heap, on the programs in `prmm-hybrid/benchmarks`, with the tables of its paper.

mod disk;
mod plot;

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use disk::SlowDisk;
use prmm_client::units::MIB;
use prmm_tests::{Heap, Swap, program, scratch_dir};
use serde_json::{Value, json};

use super::interleaved;
use super::table::{Cell, Table};
use super::trial::{Scene, Stage};
use crate::shell::{self, Run, command, root};

/// A run beside the neighbour is stopped after this long, and counts as having taken that.
const TIMEOUT_SECONDS: f64 = 90.0;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    /// A quantum of 1 ms, against stopping the world
    Pauses,
    /// Quanta of 2, 100 and 1,000 words
    Work,
    /// With the analysis, without, with private heaps, and on Erlang/OTP
    Messages,
    /// Policies against fixed heaps, beside a neighbour that comes and goes
    Neighbour,
    /// `cramm` against the oversized heap, where swap is slow to read
    SlowDisk,
}

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(long, value_delimiter = ',', default_value = "pauses,work,messages,neighbour,slow-disk")]
    parts: Vec<Part>,
    #[arg(long, value_delimiter = ',', default_value = "worker,msort_q,ring,server")]
    programs: Vec<String>,
    /// The slow disks' reads a second: a common network volume's, and the disk's in the CRAMM paper
    #[arg(long, value_delimiter = ',', default_value = "3000,100")]
    reads: Vec<u32>,
}

/// A label, and the program's flags; or with none, Erlang/OTP.
type Variant = (&'static str, Option<&'static str>);

/// Where a program runs.
#[derive(Default)]
struct Place {
    stage: Stage,
    disk: Option<SlowDisk>,
}

pub fn prepare() -> Result<()> {
    shell::install(&["erlang-base"])?;
    command("cargo build --release --package prmm-hybrid").run()
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    const STOPPED: Variant = ("stop-the-world", Some("--pauses --mode stop-the-world"));
    flags.parts.iter().try_for_each(|part| match part {
        Part::Pauses => {
            pauses("Hybrid heap, time quantum", &[STOPPED, ("1 ms", Some("--pauses"))], flags, runs)
        }
        Part::Work => {
            let variants = [
                STOPPED,
                ("1,000 words", Some("--pauses --quantum 8000")),
                ("100 words", Some("--pauses --quantum 800")),
                ("2 words", Some("--pauses --quantum 16")),
            ];
            pauses("Hybrid heap, work quanta", &variants, flags, runs)
        }
        Part::Messages => messages(flags, runs),
        Part::Neighbour => neighbour(None, runs),
        Part::SlowDisk => flags.reads.iter().try_for_each(|&reads| neighbour(Some(reads), runs)),
    })
}

fn source(name: &str) -> std::path::PathBuf {
    root().join(format!("prmm-hybrid/benchmarks/{name}.erl"))
}

/// Gives the run's statistics, with what it printed and the pages that it read back.
fn on_hybrid(name: &str, flags: &str, Place { stage, disk }: &Place) -> Result<Value> {
    let (scene, dir) = (Scene::set(stage, &Heap::Prmm(String::new()))?, scratch_dir()?);
    let path = program("prmm-hybrid");
    let (mut hybrid, file) = (
        disk.as_ref().map_or_else(|| Command::new(&path), |disk| disk.command(&path)),
        dir.path().join("stats"),
    );
    hybrid.args(flags.split_whitespace()).arg("--stats").arg(&file).arg(source(name));
    hybrid.envs(stage.neighbour.as_ref().map(|_| ("ERL_COMPILER_OPTIONS", "[{d, 'LONG'}]")));
    let mut running = scene.start_command(hybrid)?;
    let mut stats = match running.finish(TIMEOUT_SECONDS) {
        Ok(status) => {
            ensure!(status.success(), "{name} {flags} ended with {status}: {}", running.stderr());
            serde_json::from_slice(&fs::read(file)?)?
        }
        Err(_) if stage.neighbour.is_some() => {
            json!({"seconds": TIMEOUT_SECONDS, "is_stopped": true})
        }
        Err(error) => return Err(error),
    };
    stats["printed"] = running.stdout().trim().into();
    stats["refaults"] = scene.cgroup.refaults().ok().into();
    Ok(stats)
}

/// With one scheduler, as the hybrid has. Its time too is that of `main/0` alone.
fn on_otp(name: &str) -> Result<Value> {
    let script = format!(
        r#"{{ok, M, Code}} = compile:file({:?}, [binary]), code:load_binary(M, "", Code),
        {{Time, _}} = timer:tc(fun M:main/0), {{ok, Status}} = file:read_file("/proc/self/status"),
        io:format("~w ~s", [Time, tl(string:split(Status, "VmHWM:"))]), halt()."#,
        source(name)
    );
    let output = command("erl +S 1 -noshell -eval").arg(script).read()?;
    let mut words = output.split_whitespace();
    let printed = words.next();
    let mut number =
        || words.next().and_then(|word| word.parse::<f64>().ok()).context("OTP gave no figure");
    Ok(json!({"printed": printed, "seconds": number()? / 1e6, "peak_bytes": number()? * 1024.0}))
}

/// Each variant's runs, which must all have printed the same.
fn compare(
    name: &str,
    variants: &[Variant],
    place: &Place,
    runs: usize,
) -> Result<Vec<Vec<Value>>> {
    let run = |(_, flags): &Variant| {
        flags.map_or_else(|| on_otp(name), |flags| on_hybrid(name, flags, place))
    };
    let results = interleaved(runs, variants, run)?;
    let mut printed: Vec<_> = results
        .iter()
        .flatten()
        .filter(|run| run["is_stopped"] != true)
        .map(|run| &run["printed"])
        .collect();
    printed.dedup();
    ensure!(printed.len() == 1, "{name} printed {printed:?}");
    Ok(results)
}

/// A figure of each run that has it, divided by `unit`.
fn each<'a>(runs: &'a [Value], pointer: &'a str, unit: f64) -> impl Iterator<Item = f64> + 'a {
    runs.iter().filter_map(move |run| Some(run.pointer(pointer)?.as_f64()? / unit))
}

fn time_ratio(runs: &[Value], base: &[Value]) -> Cell {
    Cell::runs(
        each(runs, "/seconds", 1.0).zip(each(base, "/seconds", 1.0)).map(|(own, base)| own / base),
        2,
    )
}

fn pauses(title: &str, variants: &[Variant], flags: &Flags, runs: usize) -> Result<()> {
    let columns = [
        "program",
        "collector",
        "time ÷ the first's",
        "mutator, ms",
        "local, ms",
        "message area, ms",
        "cycles",
        "markings",
        "peak MiB",
    ];
    let mut times = Table::new(format!("{title}: times"), &columns);
    let columns = [
        "program",
        "collector",
        "longest",
        "99.9%",
        "mean",
        "geometric mean",
        "pauses",
        "longest local",
        "longest for the budget",
    ];
    let mut lengths = Table::new(format!("{title}: pauses in µs"), &columns);
    let mut plots = Vec::new();
    for name in &flags.programs {
        let results = compare(name, variants, &Place::default(), runs)?;
        for (&(label, _), runs) in variants.iter().zip(&results) {
            let median =
                |pointer, unit, decimals| Cell::median(each(runs, pointer, unit), decimals);
            let figure = |run: &Value, kind: &str, name: &str| run["pauses"][kind][name].as_f64();
            let paused = |run| {
                ["local", "shared", "budget"]
                    .iter()
                    .map(|kind| figure(run, kind, "total_us"))
                    .sum::<Option<f64>>()
            };
            let mutator = runs
                .iter()
                .filter_map(|run| Some(run["seconds"].as_f64()? * 1e3 - paused(run)? / 1e3));
            let mean = runs.iter().filter_map(|run| {
                Some(figure(run, "shared", "total_us")? / figure(run, "shared", "count")?)
            });
            times.row([
                name.into(),
                label.into(),
                time_ratio(runs, &results[0]),
                Cell::median(mutator, 0),
                median("/pauses/local/total_us", 1e3, 0),
                median("/pauses/shared/total_us", 1e3, 0),
                median("/cycles", 1.0, 0),
                median("/markings", 1.0, 0),
                median("/peak_bytes", MIB as f64, 0),
            ]);
            lengths.row([
                name.into(),
                label.into(),
                Cell::runs(each(runs, "/pauses/shared/max_us", 1.0), 0),
                Cell::runs(each(runs, "/pauses/shared/p999_us", 1.0), 0),
                Cell::median(mean, 1),
                median("/pauses/shared/geometric_mean_us", 1.0, 1),
                median("/steps", 1.0, 0),
                median("/pauses/local/max_us", 1.0, 0),
                median("/pauses/budget/max_us", 1.0, 0),
            ]);
            let shares = runs.first().and_then(|run| run["pauses"]["utilisation"].as_array());
            plots.push((
                format!("{name}, {label}"),
                shares.into_iter().flatten().filter_map(Value::as_f64).collect(),
            ));
        }
    }
    plot::utilisation(title, &plots, variants.len())?;
    times.publish().and_then(|()| lengths.publish())
}

fn messages(flags: &Flags, runs: usize) -> Result<()> {
    let variants = [
        ("hybrid", Some("")),
        ("no analysis", Some("--no-analysis")),
        ("private", Some("--mode private")),
        ("OTP", None),
    ];
    let columns = [
        "program",
        "heap",
        "time ÷ the hybrid's",
        "seconds",
        "words copied",
        "untested sends",
        "messages",
        "processes",
        "peak MiB",
    ];
    let mut table = Table::new("Hybrid heap, messages", &columns);
    for name in &flags.programs {
        let results = compare(name, &variants, &Place::default(), runs)?;
        for (&(label, _), runs) in variants.iter().zip(&results) {
            let count = |pointer| Cell::median(each(runs, pointer, 1.0), 0);
            table.row([
                name.into(),
                label.into(),
                time_ratio(runs, &results[0]),
                Cell::median(each(runs, "/seconds", 1.0), 2),
                count("/copied_words"),
                count("/untested_messages"),
                count("/messages"),
                count("/processes"),
                Cell::median(each(runs, "/peak_bytes", MIB as f64), 0),
            ]);
        }
    }
    table.publish()
}

/// The server has about 100 MiB live. The limit is 720 MiB, of which the neighbour locks 400 for two
/// seconds in every five.
fn neighbour(reads: Option<u32>, runs: usize) -> Result<()> {
    let disk = reads.map(SlowDisk::new).transpose()?;
    let _swap = Swap::on(2048 * MIB)?;
    let neighbour = Some("grow --size 400M --rate 200M --away 1s --hold 2s --lock".into());
    let stage = Stage { limit_mib: Some(720), swap: true, neighbour, ..Stage::default() };
    let variants = [
        ("oversized, 1,080 MiB", Some("--pauses --heap 1080M")),
        ("prmm cramm", Some("--pauses --policy cramm")),
        ("fixed, 280 MiB", Some("--pauses --heap 280M")),
        ("prmm auto", Some("--pauses --policy auto")),
        ("prmm thresholds", Some("--pauses --policy thresholds")),
        ("prmm poor-richard", Some("--pauses --policy poor-richard")),
    ];
    let columns = [
        "heap",
        "time ÷ the oversized's",
        "seconds",
        "stopped",
        "refaults",
        "longest step, µs",
        "peak MiB",
    ];
    let slowed = reads.map_or(String::new(), |reads| format!(", {reads} reads a second"));
    let mut table = Table::new(format!("Hybrid heap, neighbour{slowed}"), &columns);
    let variants = if reads.is_some() { &variants[..2] } else { &variants };
    let results = compare("server", variants, &Place { stage, disk }, runs)?;
    for (&(label, _), runs) in variants.iter().zip(&results) {
        table.row([
            label.into(),
            time_ratio(runs, &results[0]),
            Cell::runs(each(runs, "/seconds", 1.0), 1),
            runs.iter().filter(|run| run["is_stopped"] == true).count().to_string().into(),
            Cell::median(each(runs, "/refaults", 1.0), 0),
            Cell::median(each(runs, "/pauses/shared/max_us", 1.0), 0),
            Cell::median(each(runs, "/peak_bytes", MIB as f64), 0),
        ]);
    }
    table.publish()
}
