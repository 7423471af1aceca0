//! `prmm wss`: how much memory a process needs, and what less would cost.

use std::fmt::Write;

use prmm_client::units::show_duration;

use super::table;
use super::text::{self, nanoseconds, percent, printable, size};
use crate::model::DEFAULT_FAULT_COST;
use crate::model::snapshot::{CostSource, CurvePoint, Process};

const BAR_COLUMNS: f64 = 36.0;
const MOST_ROWS: usize = 10;

pub(super) fn figure_line(label: &str, bytes: Option<u64>, remark: &str) -> String {
    let figure = bytes.map_or("unknown".into(), size);
    format!("  {label:<10}{figure:>9}   {remark}").trim_end().to_owned() + "\n"
}

pub fn report(process: &Process, tolerance: f64) -> String {
    let mut out = format!("{} (PID {})\n\n", printable(&process.comm), process.pid);
    let mut line =
        |label: &str, bytes: Option<u64>, remark: &str| out += &figure_line(label, bytes, remark);
    line(
        "WSS",
        process.wss_bytes,
        &format!("the least that keeps paging under {} of CPU time", percent(tolerance)),
    );
    if let Some(peak) = process
        .peak_wss_bytes
        .filter(|&peak| process.wss_bytes.is_none_or(|now| peak > now + now / 10))
    {
        line("peak WSS", Some(peak), "the most at any time in this measurement");
    }
    line("RSS", Some(process.rss_bytes).filter(|&bytes| bytes > 0), "resident");
    if process.swap_bytes > 0 {
        line("swapped", Some(process.swap_bytes), "");
    }
    line("available", process.available_bytes, "what it could have without making others page");
    if let Some((curve, wss_bytes)) =
        process.curve.as_ref().zip(process.wss_bytes).filter(|(curve, _)| !curve.is_empty())
    {
        out += &format!(
            "\n       with  slowdown  (below the WSS: rough)\n{}",
            chart(curve, wss_bytes)
        );
    }
    let cost = nanoseconds(process.major_fault_cost_ns);
    let _ = match process.major_fault_cost_source {
        CostSource::Process => writeln!(
            out,
            "\nA major fault takes {cost}, as measured on this process, which has had {}.",
            process.major_faults
        ),
        CostSource::Machine => {
            writeln!(out, "\nA major fault takes {cost}, as measured on this machine.")
        }
        CostSource::Default => writeln!(
            out,
            "\nToo few major faults were seen to time them, so one is assumed to take {}, the default.",
            show_duration(DEFAULT_FAULT_COST)
        ),
    };
    table::notes(process).iter().fold(out, |out, note| out + "Note: " + &printable(note) + ".\n")
}

/// The points most worth a row, largest first: the working set's, those nearest to parts of it, and
/// those nearest to parts of the whole.
pub fn chosen(curve: &[CurvePoint], wss_bytes: u64, rows: usize) -> Vec<CurvePoint> {
    let whole = curve.iter().map(|point| point.bytes).max().unwrap_or(0);
    let goals = [
        (wss_bytes, 100),
        (wss_bytes, 90),
        (wss_bytes, 50),
        (whole, 100),
        (wss_bytes, 75),
        (wss_bytes, 25),
        (wss_bytes, 110),
        (whole, 50),
        (whole, 75),
        (whole, 25),
    ];
    let mut points: Vec<CurvePoint> = Vec::new();
    for goal in goals.map(|(bytes, percent)| bytes / 100 * percent + bytes % 100) {
        let nearest = curve.iter().min_by_key(|point| point.bytes.abs_diff(goal));
        points.extend(
            nearest.filter(|new| {
                points.iter().all(|old| old.bytes.abs_diff(new.bytes) > new.bytes / 16)
            }),
        );
    }
    points.truncate(rows);
    points.sort_by_key(|point| std::cmp::Reverse(point.bytes));
    points
}

/// A bar's length from 0 to 1. Slowdowns run from a percent to a thousandfold, so it is logarithmic.
pub fn bar_length(slowdown: f64, worst: f64) -> f64 {
    (slowdown * 100.0).ln_1p() / (worst.max(1.0) * 100.0).ln_1p()
}

pub(super) fn chart(curve: &[CurvePoint], wss_bytes: u64) -> String {
    let worst = curve.iter().map(|point| point.slowdown).fold(0.0, f64::max);
    let row = |point: CurvePoint| {
        let bar = "█".repeat((bar_length(point.slowdown, worst) * BAR_COLUMNS).round() as usize);
        let mark = if point.bytes == wss_bytes { " ← WSS" } else { "" };
        format!("  {:>9} {:>9}  │{bar}{mark}\n", size(point.bytes), text::slowdown(point.slowdown))
    };
    chosen(curve, wss_bytes, MOST_ROWS).into_iter().map(row).collect()
}
