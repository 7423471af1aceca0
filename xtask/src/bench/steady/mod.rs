//! Heaps that run for long, as a service's do: work, pauses and memory against the best fixed setting.

pub mod requests;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::{Heap, Running};

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::{Program, Scene, Stage, forced_collections, under_prmm};

/// Fixed settings to try, in percent of the memory that is always there.
const SWEEP: [u64; 3] = [86, 74, 62];
/// A program that works flat out is given orders of about this length.
const ORDER: Duration = Duration::from_millis(500);

#[derive(Args, Debug)]
pub struct Flags {
    /// As for the other scenarios; with --rate, of tomcat-g1, node and go-current
    #[arg(long, value_delimiter = ',', default_value = "g1,serial,go-current,node")]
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
    /// The seconds of work before those that count
    #[arg(long, default_value_t = 8)]
    warm_up: u32,
    /// The seconds that count
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    seconds: u32,
    /// The fixed setting in MiB, instead of the best of a sweep
    #[arg(long)]
    fixed: Option<u64>,
    /// Of stock, auto, alone, whole (no room is kept for neighbours), cramm, thresholds, selfish,
    /// communal and leadered
    #[arg(long, value_delimiter = ',', default_value = "auto,alone")]
    variants: Vec<String>,
}

/// A run that ended well.
#[derive(Clone, Copy, Debug)]
struct Figures {
    /// Units or requests, a second.
    work: f64,
    /// Of requests.
    p99_ms: Option<f64>,
    stall_ms: f64,
    forced: f64,
    peak_mib: Option<f64>,
}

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
            let latencies = requests::send(ready.parse()?, rate, seconds)?;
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

    /// `None` if anything was killed.
    fn run(&self, program: &Program, heap: &Heap, seconds: u32) -> Result<Option<Figures>> {
        let scene = Scene::set(&self.stage(), heap)?;
        let mut process = scene.start(program, heap)?;
        let mut measure = || -> Result<Figures> {
            let ready = process.expect("ready")?;
            anyhow::ensure!(self.rate.is_none() || !ready.is_empty(), "it is no service");
            process.work(self.live, 1)?;
            self.drive(&mut process, &ready, self.warm_up)?;
            let forced = |process: &Running| forced_collections(&process.stderr());
            let before = forced(&process);
            let (work, p99_ms, stall_ms) = self.drive(&mut process, &ready, seconds)?;
            let peak_mib = scene.cgroup.peak_bytes().map(|bytes| (bytes / MIB) as f64);
            Ok(Figures { work, p99_ms, stall_ms, forced: forced(&process) - before, peak_mib })
        };
        let figures = measure();
        keep_log(program, &process)?;
        if scene.cgroup.oom_kills()? > 0 {
            return Ok(None);
        }
        figures.map(Some).with_context(|| format!("{} failed", program.name))
    }

    /// The setting that survives a short run and does best in it; the smallest if none does. One
    /// run is noisy, so a smaller heap has to beat a larger by a tenth.
    fn best_fixed_mib(&self, program: &Program) -> Result<u64> {
        let sizes = SWEEP.map(|percent| self.room_mib() * percent / 100);
        let mut best = (0.0, sizes[SWEEP.len() - 1]);
        for mib in sizes {
            let figures = self.run(program, &Heap::Fixed(mib), self.seconds.div_ceil(4))?;
            eprintln!("{} with a fixed {mib} MiB: {figures:.1?}", program.name);
            let score = figures.map(|run| run.p99_ms.map_or(run.work, f64::recip));
            best = score.filter(|&score| score > 1.1 * best.0).map_or(best, |score| (score, mib));
        }
        Ok(best.1)
    }
}

/// Saves a run's standard error, which has prmm's decisions and any log of the collector's.
fn keep_log(program: &Program, process: &Running) -> Result<()> {
    let dir = crate::shell::target_dir().join("bench/logs");
    std::fs::create_dir_all(&dir)?;
    let name = format!("{}-{}.log", program.name, process.pid());
    Ok(std::fs::write(dir.join(name), process.stderr())?)
}

fn row(
    program: &str,
    label: &str,
    runs: &[Option<Figures>],
    fixed: &[Option<Figures>],
) -> [Cell; 9] {
    let ended = || runs.iter().flatten();
    let pairs = runs
        .iter()
        .zip(fixed)
        .filter_map(|(own, fixed)| Some(own.as_ref()?.work / fixed.as_ref()?.work));
    [
        program.into(),
        label.into(),
        Cell::runs(ended().map(|run| run.work), 0),
        Cell::Runs(Spread::of(pairs), 2),
        Cell::runs(ended().filter_map(|run| run.p99_ms), 1),
        Cell::runs(ended().map(|run| run.stall_ms), 0),
        Cell::runs(ended().map(|run| run.forced), 0),
        Cell::median(ended().filter_map(|run| run.peak_mib), 0),
        (runs.len() - ended().count()).to_string().into(),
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
            "÷ fixed",
            "99th percentile ms",
            "longest stall ms",
            "forced collections",
            "peak MiB",
            "runs with a kill",
        ],
    );
    for program in &flags.programs {
        let mib = flags.fixed.map_or_else(|| flags.best_fixed_mib(program), Ok)?;
        let variant = |name: &String| match name.as_str() {
            "stock" => Ok((name.clone(), Heap::Stock)),
            "whole" => {
                let flags = format!("--verbose --min {limit_mib}M");
                Ok(("prmm, --min at the limit".into(), Heap::Prmm(flags)))
            }
            _ => under_prmm(name),
        };
        let fixed = (format!("fixed, {mib} MiB"), Heap::Fixed(mib));
        let others = flags.variants.iter().map(variant);
        let variants = [Ok(fixed)].into_iter().chain(others).collect::<Result<Vec<_>>>()?;
        let results = super::interleaved(runs, &variants, |(_, heap)| {
            flags.run(program, heap, flags.seconds)
        })?;
        for ((label, _), own) in variants.iter().zip(&results) {
            table.row(row(&program.name, label, own, &results[0]));
        }
    }
    table.publish()
}
