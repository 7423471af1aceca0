//! Whether the curve predicts, and the [`advice`] suits: services that we did not write, under real limits.

mod advice;
mod plot;
pub mod run;
pub mod subjects;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use prmm_client::units::MIB;
use prmm_tests::Swap;
use run::Run;
use serde_json::Value;
use subjects::{Prepared, Subject};

use super::heaps::Swapping;
use super::stats::Spread;
use super::table::{Cell, Table, output_dir};

/// The slowdown that a working set allows by default, in percent.
const TOLERANCE: f64 = 5.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    Advice,
    Curve,
}

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(long, value_delimiter = ',', default_value = "advice,curve")]
    parts: Vec<Part>,
    /// Those to advise on [default: all]
    #[arg(long, value_delimiter = ',')]
    services: Vec<advice::Service>,
    /// Those whose curves to try
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "postgres,sqlite,lucene,gunicorn,make,redis,h2"
    )]
    programs: Vec<Subject>,
    #[arg(long, value_delimiter = ',', default_value = "off,on")]
    swap: Vec<Swapping>,
    /// In percent of the WSS, from the highest down
    #[arg(long, value_delimiter = ',', default_value = "110,100,90,75")]
    limits: Vec<u64>,
}

/// The curve's slowdown at `bytes`, in percent, on the line between its nearest points. A kill is
/// infinite, and other sizes under the curve are unknown.
fn predicted(figures: &Value, bytes: u64) -> Option<f64> {
    if Some(bytes) < figures["least_bytes"].as_u64() {
        return Some(f64::INFINITY);
    }
    let point = |point: &Value| point["bytes"].as_f64().zip(point["slowdown"].as_f64());
    let curve: Vec<(f64, f64)> = figures["curve"].as_array()?.iter().filter_map(point).collect();
    let above = curve.partition_point(|&(size, _)| size < bytes as f64);
    let (low, high) = (
        curve.get(above.checked_sub(1).or((curve.first()?.0 == bytes as f64).then_some(0))?)?,
        curve.get(above).or(curve.last())?,
    );
    let along = if high.0 > low.0 { (bytes as f64 - low.0) / (high.0 - low.0) } else { 0.0 };
    Some(100.0 * (low.1 + along * (high.1 - low.1)))
}

/// How much slower each run was than the run with no limit in its round, in percent.
fn slowdown(limited: &[Run], free: &[Run]) -> Option<Spread> {
    let rounds = limited.iter().zip(free);
    Spread::of(rounds.map(|(limited, free)| 100.0 * (limited.stretch() / free.stretch() - 1.0)))
}

/// A predicted and a measured slowdown.
type Point = (f64, f64);

/// Publishes a program's runs. Gives its row of the summary, and a point for each limit.
fn try_limits(
    program: &Prepared,
    has_swap: bool,
    flags: &Flags,
    runs: usize,
) -> Result<(Vec<Cell>, Vec<Point>)> {
    let name = format!("{:?}, {}", program.subject, if has_swap { "with swap" } else { "no swap" });
    let (figures, (advised_bytes, usual)) = (run::measured(program)?, run::advised(program)?);
    eprintln!("{figures}");
    let wss_bytes = figures["wss_bytes"].as_u64().with_context(|| format!("{name} has no WSS"))?;
    let sizes = flags.limits.iter().map(|percent| wss_bytes * percent / 100);
    let limits: Vec<Option<u64>> =
        [None, Some(advised_bytes)].into_iter().chain(sizes.map(Some)).collect();
    let results =
        super::interleaved(runs, &limits, |&limit| run::limited(program, limit, has_swap))?;

    let columns = ["limit", "MiB", "predicted, %", "measured, %", "unfinished"];
    let mut table = Table::new(format!("Prediction: {name}"), &columns);
    let mib = |bytes: Option<u64>| Cell::Number(bytes.map(|bytes| bytes as f64 / MIB as f64), 0);
    let labels = flags.limits.iter().map(|percent| format!("{percent}% of the WSS"));
    let (mut least, mut all_passed, mut points) = (None, true, Vec::new());
    for (at, label) in (1..).zip(["advised".into()].into_iter().chain(labels)) {
        let measured = slowdown(&results[at], &results[0]).context("no runs")?;
        let predicted = limits[at].and_then(|bytes| predicted(&figures, bytes));
        if at > 1 {
            all_passed &= measured.median < TOLERANCE;
            least = if all_passed { limits[at] } else { least };
            points.extend(predicted.map(|predicted| (predicted, measured.median)));
        }
        let endings: Vec<_> = results[at].iter().filter_map(|run| run.cut_short).collect();
        table.row([
            label.into(),
            mib(limits[at]),
            Cell::Number(predicted, 0),
            Cell::Runs(Some(measured), 0),
            endings.join(", ").into(),
        ]);
    }
    table.publish()?;
    let sizes = [least, Some(wss_bytes), Some(advised_bytes)].into_iter().chain(usual.map(Some));
    Ok(([name.into()].into_iter().chain(sizes.map(mib)).collect(), points))
}

pub fn prepare(flags: &Flags) -> Result<()> {
    flags.parts.iter().try_for_each(|part| match part {
        Part::Advice => advice::install(),
        Part::Curve => subjects::install(),
    })
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    flags.parts.iter().try_for_each(|part| match part {
        Part::Advice => advice::run(&flags.services, runs),
        Part::Curve => try_curves(flags, runs),
    })
}

fn try_curves(flags: &Flags, runs: usize) -> Result<()> {
    let columns = [
        "program",
        "least limit under 5%",
        "prmm's WSS",
        "advised limit",
        "RSS",
        "PSS",
        "Kubernetes",
    ];
    let (mut summary, mut points) = (Table::new("Prediction: sizes in MiB", &columns), Vec::new());
    for &subject in &flags.programs {
        let program = Prepared::new(subject)?;
        for &swapping in &flags.swap {
            let swap = (swapping == Swapping::On).then(|| Swap::on(2048 * MIB)).transpose()?;
            let (row, own) = try_limits(&program, swap.is_some(), flags, runs)?;
            points.extend(
                own.into_iter().map(|(predicted, measured)| (subject, predicted, measured)),
            );
            summary.row(row);
        }
    }
    std::fs::write(output_dir()?.join("prediction.svg"), plot::draw(&points)?)?;
    summary.publish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_curve_is_read_between_its_points_and_is_flat_above_them() {
        let curve = [(100, 0.5), (200, 0.25)]
            .map(|(bytes, slowdown)| serde_json::json!({"bytes": bytes, "slowdown": slowdown}));
        let at = |bytes| predicted(&serde_json::json!({"curve": curve, "least_bytes": 40}), bytes);
        assert_eq!([100, 150, 200, 900].map(at), [50.0, 37.5, 25.0, 25.0].map(Some));
        assert_eq!([30, 50].map(at), [Some(f64::INFINITY), None]);
    }
}
