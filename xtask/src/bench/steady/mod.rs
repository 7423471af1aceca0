//! Heaps that run for long, as a service's do: work, pauses and memory against one usual flag.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::{Heap, Running};

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::{
    Program, Scene, Stage, cpu_seconds, forced_collections, holds_said, keep_log, under_prmm,
};

/// A program that works flat out is given orders of about this length.
const ORDER: Duration = Duration::from_millis(500);

#[derive(Args, Debug)]
pub struct Flags {
    /// As for the other scenarios; with --rate, of tomcat-g1, node and go-current
    #[arg(long, value_delimiter = ',', default_value = "g1,serial,parallel,node,go-current-stock")]
    programs: Vec<Program>,
    /// The live data in MiB
    #[arg(long, default_value_t = 150)]
    live: u64,
    /// Send this many requests a second, instead of working flat out
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    rate: Option<u32>,
    /// The MiB that are always there [default: 600 for 150 live, and about 5,000 for 1,500]
    #[arg(long)]
    room: Option<u64>,
    /// Add this many MiB to the limit, and a neighbour that takes them at 200 a second, holds them
    /// for 5 s, and is away for 5
    #[arg(long, num_args = 0..=1, default_missing_value = "400")]
    neighbour: Option<u64>,
    /// The seconds of work before those that count. Stalls, collections and holds count from the start
    #[arg(long, default_value_t = 8)]
    warm_up: u32,
    /// The seconds that count
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: u32,
    /// Of default (no flag and no prmm), auto, alone, cramm, thresholds, selfish, communal and leadered
    #[arg(long, value_delimiter = ',', default_value = "default,auto,alone")]
    variants: Vec<String>,
}

/// A run that ended well. Only the work and the percentile leave out start-up and warm-up.
#[derive(Clone, Copy, Debug)]
struct Figures {
    /// Units or requests, a second.
    work: f64,
    /// Of requests.
    p99_ms: Option<f64>,
    stall_ms: f64,
    forced: f64,
    holds: f64,
    cpu_seconds: f64,
    peak_mib: Option<f64>,
}

/// A run's figures, or in a word or two why it has none.
type Outcome = Result<Figures, &'static str>;

/// What the JVM and Node say when a heap is at its maximum.
const EXHAUSTED: [&str; 2] = ["OutOfMemoryError", "heap out of memory"];

impl Flags {
    fn room_mib(&self) -> u64 {
        self.room.unwrap_or(self.live * 13 / 4 + 113)
    }

    fn stage(&self) -> Stage {
        let grow = |mib| format!("grow --size {mib}M --rate 200M --away 5s --hold 5s");
        Stage {
            limit_mib: Some(self.room_mib() + self.neighbour.unwrap_or(0)),
            neighbour: self.neighbour.map(grow),
            ..Stage::default()
        }
    }

    /// The work a second, the 99th percentile and the longest stall.
    fn drive(
        &self,
        process: &mut Running,
        ready: &str,
        seconds: u32,
    ) -> Result<(f64, Option<f64>, f64)> {
        let began = Instant::now();
        if let Some(rate) = self.rate {
            let latencies = super::requests::send(ready.parse()?, rate, seconds)?;
            let at = |percent: usize| {
                latencies.get((latencies.len() * percent / 100).saturating_sub(1)).copied()
            };
            let work = latencies.len() as f64 / began.elapsed().as_secs_f64();
            return Ok((work, at(99), at(100).unwrap_or(0.0)));
        }
        let (mut done, mut stall_ms) = (0, 0);
        while began.elapsed().as_secs() < seconds.into() {
            let units =
                1 + (done as f64 * ORDER.div_duration_f64(began.elapsed().max(ORDER))) as u64;
            stall_ms = process.work(self.live, units)?.longest_pause_ms.max(stall_ms);
            done += units;
        }
        Ok((done as f64 / began.elapsed().as_secs_f64(), None, stall_ms as f64))
    }

    fn run(&self, program: &Program, heap: &Heap) -> Result<Outcome> {
        let scene = Scene::set(&self.stage(), heap)?;
        let mut process = scene.start(program, heap)?;
        let mut measure = || -> Result<Figures> {
            let ready = process.expect("ready")?;
            anyhow::ensure!(self.rate.is_none() || !ready.is_empty(), "it is no service");
            let building_ms = process.work(self.live, 1)?.longest_pause_ms as f64;
            let (.., warming_ms) = self.drive(&mut process, &ready, self.warm_up)?;
            let (work, p99_ms, stall_ms) = self.drive(&mut process, &ready, self.seconds)?;
            Ok(Figures {
                work,
                p99_ms,
                stall_ms: stall_ms.max(warming_ms).max(building_ms),
                forced: forced_collections(&process.stderr()),
                holds: holds_said(&process.stderr()),
                cpu_seconds: cpu_seconds(&process)?,
                peak_mib: scene.cgroup.peak_bytes().map(|bytes| (bytes / MIB) as f64),
            })
        };
        let figures = measure();
        keep_log(program, &process)?;
        if scene.cgroup.oom_kills()? > 0 {
            return Ok(Err("killed"));
        }
        let error = match figures {
            Ok(figures) => return Ok(Ok(figures)),
            Err(error) => error,
        };
        let said = format!("{error:#} {}", process.stderr());
        match EXHAUSTED.into_iter().find(|words| said.contains(words)) {
            Some(words) => Ok(Err(words)),
            // A default heap that barely holds the live data may collect without end instead.
            None if *heap == Heap::Stock => Ok(Err("no answer")),
            None => Err(error).with_context(|| format!("{} failed", program.name)),
        }
    }
}

/// As in `1 killed, 2 OutOfMemoryError`.
fn failures(runs: &[Outcome]) -> String {
    let mut reasons: Vec<_> = runs.iter().filter_map(|run| run.err()).collect();
    reasons.sort_unstable();
    let counted = reasons.chunk_by(|a, b| a == b).map(|same| format!("{} {}", same.len(), same[0]));
    if reasons.is_empty() { "0".into() } else { counted.collect::<Vec<_>>().join(", ") }
}

fn row(program: &str, label: &str, runs: &[Outcome], baseline: &[Outcome]) -> [Cell; 12] {
    let ended = || runs.iter().flatten();
    let ratios = |figure: fn(Figures) -> f64| {
        let pairs = runs.iter().zip(baseline);
        let each = pairs.filter_map(|(own, base)| Some(figure(own.ok()?) / figure(base.ok()?)));
        Cell::Runs(Spread::of(each.filter(|ratio| ratio.is_finite())), 2)
    };
    [
        program.into(),
        label.into(),
        Cell::runs(ended().map(|run| run.work), 0),
        ratios(|run| run.work),
        Cell::runs(ended().filter_map(|run| run.p99_ms), 1),
        Cell::runs(ended().map(|run| run.stall_ms), 0),
        ratios(|run| run.stall_ms),
        Cell::runs(ended().map(|run| run.forced), 0),
        Cell::runs(ended().map(|run| run.holds), 0),
        Cell::median(ended().map(|run| run.cpu_seconds), 1),
        Cell::median(ended().filter_map(|run| run.peak_mib), 0),
        failures(runs).into(),
    ]
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let limit_mib = flags.stage().limit_mib.unwrap_or(0);
    let pace = flags.rate.map_or("flat out".into(), |rate| format!("{rate} requests a second"));
    let beside = if flags.neighbour.is_some() { ", beside a neighbour" } else { "" };
    let mut table = Table::new(
        format!("Steady: {} MiB live in {limit_mib}, {pace}{beside}", flags.live),
        &[
            "program",
            "heap",
            "work a second",
            "work ÷ one flag",
            "99th percentile ms",
            "longest stall ms",
            "stall ÷ one flag",
            "forced collections",
            "holds",
            "CPU seconds",
            "peak MiB",
            "failed runs",
        ],
    );
    for program in &flags.programs {
        let variant = |name: &String| match name.as_str() {
            "default" => Ok((name.clone(), Heap::Stock)),
            _ => under_prmm(name),
        };
        let flag = program.runtime.one_flag(limit_mib);
        let label = flag.unwrap_or_else(|| "default, for want of a flag".into());
        let baseline = (label, Heap::OneFlag { limit_mib });
        let others = flags.variants.iter().map(variant);
        let variants = [Ok(baseline)].into_iter().chain(others).collect::<Result<Vec<_>>>()?;
        let results = super::interleaved(runs, &variants, |(label, heap)| {
            let outcome = flags.run(program, heap)?;
            eprintln!("{}, {label}: {outcome:.1?}", program.name);
            Ok(outcome)
        })?;
        for ((label, _), own) in variants.iter().zip(&results) {
            table.row(row(&program.name, label, own, &results[0]));
        }
    }
    table.publish()
}
