//! Whether the curve predicts: programs that we did not write, under real limits with swap.

mod plot;
mod run;
mod subjects;

use anyhow::{Context, Result};
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::Swap;
use run::Run;
use serde_json::Value;
use subjects::{Inputs, Subject};

use super::stats::Spread;
use super::table::{Cell, Table, output_dir};
use crate::shell;

/// The slowdown that a working set allows by default, in percent.
const TOLERANCE: f64 = 5.0;
/// What `prmm wss` takes a major fault to cost until it has timed one.
const DEFAULT_FAULT_NS: f64 = 100_000.0;

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(long, value_delimiter = ',', default_value = "h2,redis,sort,go-compile")]
    programs: Vec<Subject>,
    /// In percent of the WSS, from the highest down
    #[arg(long, value_delimiter = ',', default_value = "115,100,92,85,70")]
    limits: Vec<u64>,
}

pub fn prepare() -> Result<()> {
    // `redis-tools` has the server's program too, under another name, and starts no service.
    shell::install(&["redis-tools"])
}

/// The curve's slowdown at `bytes`, in percent, on the line between its nearest points.
fn predicted(figures: &Value, bytes: u64) -> Option<f64> {
    let point = |point: &Value| point["bytes"].as_f64().zip(point["slowdown"].as_f64());
    let curve: Vec<(f64, f64)> = figures["curve"].as_array()?.iter().filter_map(point).collect();
    let above = curve.partition_point(|&(size, _)| size < bytes as f64);
    let (low, high) = (curve.get(above.saturating_sub(1))?, curve.get(above).or(curve.last())?);
    let along = if high.0 > low.0 { (bytes as f64 - low.0) / (high.0 - low.0) } else { 0.0 };
    Some(100.0 * (low.1 + along * (high.1 - low.1)))
}

/// How much more of `cost` each run had than the run with no limit in its round, in percent.
fn more(limited: &[Run], free: &[Run], cost: fn(&Run) -> f64) -> Option<Spread> {
    let rounds = limited.iter().zip(free);
    Spread::of(rounds.map(|(limited, free)| 100.0 * (cost(limited) / cost(free) - 1.0)))
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let (inputs, _swap) = (Inputs::new()?, Swap::on(2048 * MIB)?);
    let columns =
        ["program", "peak MiB", "WSS, MiB", "µs a fault", "least limit under 5%, % of WSS"];
    let (mut summary, mut points) = (Table::new("Prediction: least limits", &columns), Vec::new());
    for &subject in &flags.programs {
        let (first, figures) = run::measured(subject, &inputs)?;
        let wss_bytes =
            figures["wss_bytes"].as_u64().with_context(|| format!("{subject:?} has no WSS"))?;
        let fault_ns = figures["major_fault_cost_ns"].as_f64().unwrap_or(DEFAULT_FAULT_NS);
        let sizes = flags.limits.iter().map(|percent| wss_bytes * percent / 100);
        let limits: Vec<Option<u64>> = [None].into_iter().chain(sizes.map(Some)).collect();
        let results = super::interleaved(runs, &limits, |&limit| {
            run::limited(subject, &inputs, limit, first.seconds)
        })?;

        let columns = [
            "limit, % of WSS",
            "predicted, %",
            "measured, %",
            "by the clock alone, %",
            "pages read back, LRU",
            "pages read back, Linux",
            "unfinished",
        ];
        let mut table = Table::new(format!("Prediction: {subject:?}"), &columns);
        let (mut least, mut all_passed) = (None, true);
        for (&percent, limited) in flags.limits.iter().zip(&results[1..]) {
            let measured = more(limited, &results[0], Run::stretch).context("no runs")?;
            let predicted = predicted(&figures, wss_bytes * percent / 100);
            all_passed &= measured.median < TOLERANCE;
            least = if all_passed { Some(percent as f64) } else { least };
            points.extend(predicted.map(|predicted| (subject, predicted, measured.median)));
            table.row([
                percent.to_string().into(),
                Cell::Number(predicted, 0),
                Cell::Runs(Some(measured), 0),
                Cell::Runs(more(limited, &results[0], Run::clock), 0),
                Cell::Number(
                    predicted.map(|percent| first.misses_at(percent / 100.0, fault_ns)),
                    0,
                ),
                Cell::median(limited.iter().map(|run| run.refaults), 0),
                limited
                    .iter()
                    .filter_map(|run| run.cut_short)
                    .collect::<Vec<_>>()
                    .join(", ")
                    .into(),
            ]);
        }
        table.publish()?;
        let mib = |bytes: Option<u64>| Cell::Number(bytes.map(|bytes| (bytes / MIB) as f64), 0);
        summary.row([
            format!("{subject:?}").into(),
            mib(first.peak_bytes),
            mib(Some(wss_bytes)),
            Cell::Number(Some(fault_ns / 1e3), 0),
            Cell::Number(least, 0),
        ]);
    }
    std::fs::write(output_dir()?.join("prediction.svg"), plot::draw(&points)?)?;
    summary.publish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_curve_is_read_between_its_points_and_is_flat_beyond_them() {
        let curve = [(100, 0.5), (200, 0.25)]
            .map(|(bytes, slowdown)| serde_json::json!({"bytes": bytes, "slowdown": slowdown}));
        let at = |bytes| predicted(&serde_json::json!({"curve": curve}), bytes).unwrap();
        assert_eq!([50, 100, 150, 200, 900].map(at), [50.0, 50.0, 37.5, 25.0, 25.0]);
    }
}
