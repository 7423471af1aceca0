//! `prmm status`: the services, the limits and the processes, as plain tables.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::balance::{cost, saved};
use super::text::{self, nanoseconds, percent, printable, signed_size, size};
use crate::model::advice::Advice;
use crate::model::balance::Balance;
use crate::model::service::Service;
use crate::model::snapshot::{Health, Process, Role, Snapshot};

/// A share of memory that is worth a note.
const MUCH_UNOBSERVED: f64 = 0.05;
/// The processes or services that a note names.
const MOST_NAMED: usize = 5;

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

fn service_table(services: &[Service]) -> String {
    let row = |service: &Service| {
        [
            service.processes.to_string(),
            size(service.held_bytes),
            size(service.wss_bytes),
            size(service.anonymous_bytes),
            size(service.shared_bytes),
            size(service.file_bytes),
            size(service.least_bytes),
            size(service.advice.as_ref().map(|advice| advice.request_bytes)),
            size(service.advice.as_ref().map(|advice| advice.limit_bytes)),
            printable(&service.name),
        ]
    };
    let header = [
        "PROCS",
        "HELD",
        "WSS",
        "PRIVATE",
        "SHARED",
        "FILES",
        "KILLED AT",
        "REQUEST",
        "LIMIT",
        "SERVICE",
    ];
    table(header, &["SERVICE"], services.iter().map(row)) + "\n"
}

/// What must be read with a request and a limit.
fn conditions(advice: &Advice) -> impl Iterator<Item = String> {
    let settings =
        super::service::settings(advice).map(|setting| format!("the limit goes with {setting}"));
    settings.chain(
        advice.is_rising.then(|| "memory is still rising, so the limit may be too low".into()),
    )
}

/// Each note once, after those that it is about.
fn note_lines(snapshot: &Snapshot) -> String {
    let mut about: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for service in &snapshot.services {
        let notes = service.notes.iter().cloned().chain(service.advice.iter().flat_map(conditions));
        notes.for_each(|note| about.entry(note).or_default().push(service.name.clone()));
    }
    let mut shares = Vec::new();
    for process in &snapshot.processes {
        let plain = Process { unobserved_share: None, curve: None, ..process.clone() };
        notes(&plain)
            .into_iter()
            .for_each(|note| about.entry(note).or_default().push(process.pid.to_string()));
        shares.extend(
            process
                .unobserved_share
                .filter(|&share| share >= MUCH_UNOBSERVED)
                .map(|share| (share, process.pid)),
        );
    }
    if let Some(most) = shares.iter().map(|&(share, _)| share).reduce(f64::max) {
        let note =
            format!("{}{}", if shares.len() > 1 { "up to " } else { "" }, unobserved_note(most));
        about.insert(note, shares.iter().map(|(_, pid)| pid.to_string()).collect());
    }
    about.into_iter().fold(String::new(), |mut out, (note, mut names)| {
        let more = names.drain(names.len().min(MOST_NAMED)..).count();
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        let _ = writeln!(out, "{}", printable(&format!("{}{more}: {note}", names.join(", "))));
        out
    })
}

pub fn status(snapshot: &Snapshot) -> String {
    let services = &snapshot.services;
    let limits = snapshot.limits.iter().map(|limit| {
        [
            size(limit.limit_bytes),
            size(limit.used_bytes),
            signed_size(limit.headroom_bytes),
            limit.pressure.name().into(),
            printable(limit.name()),
        ]
    });
    let mut out = if services.is_empty() { String::new() } else { service_table(services) };
    out +=
        &(table(["LIMIT", "USED", "HEADROOM", "PRESSURE", "OVER"], &["PRESSURE", "OVER"], limits)
            + "\n");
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
    if let Some(balance) = Balance::of(snapshot) {
        let _ = writeln!(out, "\nSaved {}.\nCost: {}.", saved(&balance), cost(&balance));
    }
    out += &note_lines(snapshot);
    troubles(&snapshot.health).iter().fold(out, |out, trouble| out + &printable(trouble) + "\n")
}

fn row(process: &Process) -> [String; 11] {
    [
        process.pid.to_string(),
        size(process.rss_bytes),
        size(process.wss_bytes),
        size(process.available_bytes),
        size(budget_taken(process)),
        size(process.heap.as_ref().and_then(|heap| heap.size_bytes)),
        format!("{:.0}", process.major_faults_per_second),
        nanoseconds(process.major_fault_cost_ns),
        percent(process.reclaim_stall_share),
        process.pressure.name().into(),
        printable(&process.comm),
    ]
}

/// Only a participant follows a budget.
pub(crate) fn budget_taken(process: &Process) -> Option<u64> {
    process.budget_bytes.filter(|_| process.role == Role::Participant)
}

fn unobserved_note(share: f64) -> String {
    format!(
        "{} of its memory is shared or locked; that cannot be observed, and counts as in use",
        percent(share)
    )
}

/// What a reader should know before trusting a process's figures.
pub fn notes(process: &Process) -> Vec<String> {
    let unobserved =
        process.unobserved_share.filter(|&share| share >= MUCH_UNOBSERVED).map(unobserved_note);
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
