//! `prmm status`: the limits and the processes, as plain tables.

use std::fmt::Write;

use super::text::{self, nanoseconds, percent, printable, signed_size, size};
use crate::model::snapshot::{Health, Process, Snapshot};

/// Lays out rows under a header. Columns that are named in `left` are aligned left.
pub fn table<const N: usize>(
    header: [&str; N],
    left: &[&str],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> = std::iter::once(header.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| text::width(&row[column])).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cell = |column: usize| {
            let (cell, padding) =
                (&row[column], " ".repeat(widths[column] - text::width(&row[column])));
            if left.contains(&header[column]) {
                format!("{cell}{padding}")
            } else {
                format!("{padding}{cell}")
            }
        };
        (0..N).map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn status(snapshot: &Snapshot) -> String {
    let limits = snapshot.limits.iter().map(|limit| {
        [
            size(limit.limit_bytes),
            size(limit.used_bytes),
            signed_size(limit.headroom_bytes),
            limit.pressure.name().into(),
            printable(limit.name()),
        ]
    });
    let mut out =
        table(["LIMIT", "USED", "HEADROOM", "PRESSURE", "OVER"], &["PRESSURE", "OVER"], limits)
            + "\n";
    if snapshot.processes.is_empty() {
        out +=
            "No process is sampled. Start one with `prmm run`, or give the agent `--watch PID`.\n";
    } else {
        let header = [
            "PID",
            "RSS",
            "WSS",
            "AVAILABLE",
            "BUDGET",
            "HEAP",
            "FAULTS/S",
            "COST",
            "STALL",
            "PRESSURE",
            "NAME",
        ];
        out += &table(header, &["PRESSURE", "NAME"], snapshot.processes.iter().map(row));
    }
    for process in &snapshot.processes {
        for note in notes(process) {
            let _ = writeln!(out, "{}: {}", process.pid, printable(&note));
        }
    }
    troubles(&snapshot.health).iter().fold(out, |out, trouble| out + &printable(trouble) + "\n")
}

fn row(process: &Process) -> [String; 11] {
    [
        process.pid.to_string(),
        size(process.rss_bytes),
        size(process.wss_bytes),
        size(process.available_bytes),
        size(process.budget_bytes),
        size(process.heap.as_ref().and_then(|heap| heap.size_bytes)),
        format!("{:.0}", process.major_faults_per_second),
        nanoseconds(process.major_fault_cost_ns),
        percent(process.reclaim_stall_share),
        process.pressure.name().into(),
        printable(&process.comm),
    ]
}

/// What a reader should know before trusting a process's figures.
pub fn notes(process: &Process) -> Vec<String> {
    let unobserved = process.unobserved_share.filter(|&share| share >= 0.05);
    let unobserved = unobserved.map(|share| {
        format!(
            "{} of its memory is shared or locked; that cannot be observed, and counts as in use",
            percent(share)
        )
    });
    let crowded = process.heap.as_ref().filter(|heap| heap.fits == Some(false));
    let crowded =
        crowded.map(|heap| format!("does not fit: it needs at least {}", size(heap.floor_bytes)));
    process.notes.iter().cloned().chain(unobserved).chain(crowded).collect()
}

/// What the probes are missing or have lost.
pub fn troubles(health: &Health) -> Vec<String> {
    let hooks = health.hooks.iter().filter_map(|hook| {
        Some(format!("The hook {} is missing: {}", hook.name, hook.error.as_ref()?))
    });
    let scan = health
        .scan_error
        .iter()
        .map(|reason| format!("Working sets are unknown on this host: {reason}"));
    let losses = [
        (health.lost_events, "events were lost: their ring was full"),
        (health.lost_touches, "first touches were left to a later walk: their ring was full"),
        (health.lost_stalls, "stalls were charged to no process: their map was full"),
    ];
    hooks
        .chain(scan)
        .chain(
            losses
                .into_iter()
                .filter(|&(count, _)| count > 0)
                .map(|(count, what)| format!("{count} {what}")),
        )
        .collect()
}
