//! `prmm report`: a recording as one HTML page, with no script and nothing to fetch. maud escapes
//! every name.

mod advice;
mod chart;
mod digest;
mod kill;
mod series;

use std::io::BufRead;
use std::time::Duration;

use advice::{Advice, Basis, advise};
use anyhow::{Context, Result};
use chart::{lines_of, timeline};
use digest::{CgroupDigest, Digest, ProcessDigest};
use kill::{KillDigest, growth_bytes};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use prmm_client::units::show_duration;

use super::text::{self, printable, size};
use super::{event, table};
use crate::model::snapshot::Role;
use crate::recording::{Entry, Reader};

/// The page for the rest of a recording.
pub fn render(reader: &mut Reader<impl BufRead>) -> Result<String> {
    let mut digest = Digest::default();
    while let Some(entry) = reader.read()? {
        match entry {
            Entry::Frame => digest.add_frame(&reader.snapshot),
            Entry::Event(event) => digest.add_event(event),
        }
    }
    digest.finish();
    let span_ms =
        digest.span_ms.context("the recording has no samples; record for at least a second")?;
    let omitted = [
        (digest.lost, "events or snapshots were lost while recording."),
        (digest.omitted_processes, "smaller processes are left out."),
        (digest.kill_count - digest.kills.len() as u64, "earlier OOM kills are left out."),
    ];
    let omitted = omitted
        .into_iter()
        .filter(|&(count, _)| count > 0)
        .map(|(count, what)| format!("{count} {what}"));
    let flaws: Vec<String> = reader
        .flaws()
        .into_iter()
        .chain(table::troubles(&reader.snapshot.health))
        .chain(omitted)
        .collect();
    Ok(page(&digest, span_ms, &flaws).into_string())
}

fn page(digest: &Digest, (first_ms, last_ms): (u64, u64), flaws: &[String]) -> Markup {
    let cgroups = || {
        digest
            .cgroups
            .iter()
            .enumerate()
            .map(|(index, (name, cgroup))| (format!("c{index}"), cgroup_name(name), cgroup))
    };
    let processes = || {
        digest.processes.iter().enumerate().map(|(index, process)| {
            (
                format!("p{index}"),
                printable(&format!("{} ({})", process.last.comm, process.last.pid)),
                process,
            )
        })
    };
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "prmm report" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                h1 { "Memory report" }
                p {
                    (show_duration(Duration::from_millis(last_ms - first_ms))) " from " (text::date_and_clock(first_ms)) ". "
                    @if digest.kill_count == 0 { "Nothing was killed." } @else { a.bad href="#kills" { "OOM kills: " (digest.kill_count) } "." }
                }
                @for flaw in flaws { p.bad { (printable(flaw)) } }
                h2 { "What to set" }
                table {
                    tr { th { "For" } @for heading in ["Peak held", "Peak WSS", "Limit now", "Request", "Limit"] { th.n { (heading) } } }
                    @for (id, name, cgroup) in cgroups() { (advice_row(&id, &name, [Some(cgroup.sizes.held.peak), None, cgroup.limit_bytes], cgroup_advice(cgroup))) }
                    @for (id, name, process) in processes() { (advice_row(&id, &name, [Some(process.sizes.held.peak), process.peak_wss_bytes, None], process_advice(process))) }
                }
                @if !digest.kills.is_empty() { h2 #kills { "What led up to each OOM kill" } }
                @for kill in &digest.kills { (kill_section(kill)) }
                h2 { "The machine and its cgroups" }
                @for (id, name, cgroup) in cgroups() {
                    h3 id=(id) { (name) }
                    (reasoning(cgroup_advice(cgroup)))
                    .charts { (timeline("Memory", &lines_of(&cgroup.memory, ["in use", "needed", "limit"]), size)) }
                }
                h2 { "Processes" }
                @for (id, name, process) in processes() { h3 id=(id) { (name) } (process_section(process)) }
            }
        }
    }
}

fn cgroup_name(name: &str) -> String {
    if name.is_empty() { "the machine".into() } else { format!("cgroup {}", printable(name)) }
}

fn cgroup_advice(cgroup: &CgroupDigest) -> Option<Advice> {
    advise(
        &cgroup.sizes,
        [Basis::Size, Basis::WorkingSet, Basis::Participant][cgroup.lowest_role? as usize],
    )
}

fn process_advice(process: &ProcessDigest) -> Option<Advice> {
    let measured = process.peak_wss_bytes.map_or(Basis::Size, |_| Basis::WorkingSet);
    advise(
        &process.sizes,
        if process.last.role == Role::Participant { Basis::Participant } else { measured },
    )
}

fn advice_row(id: &str, name: &str, figures: [Option<u64>; 3], advice: Option<Advice>) -> Markup {
    html! {
        @if let Some(advice) = advice {
            tr {
                td { a href={ "#" (id) } { (name) } }
                @for figure in figures { td.n { (size(figure)) } }
                td.n { b { (size(advice.request_bytes)) } }
                td.n { b { (size(advice.limit_bytes)) } }
            }
        }
    }
}

fn reasoning(advice: Option<Advice>) -> Markup {
    html! { @if let Some(advice) = advice { p { b { "Request " (size(advice.request_bytes)) ", limit " (size(advice.limit_bytes)) ". " } (advice.reasoning) } } }
}

fn process_section(process: &ProcessDigest) -> Markup {
    let has_faulted = process.faults_per_second.points.iter().any(|(_, [rate])| *rate > Some(0));
    html! {
        (reasoning(process_advice(process)))
        .charts {
            (timeline("Memory", &lines_of(&process.memory, ["RSS", "WSS", "heap", "budget"]), size))
            @if !process.curve.is_empty() { (chart::curve(&process.curve)) }
            @if has_faulted { (timeline("Major faults a second", &lines_of(&process.faults_per_second, [""]), |rate| rate.to_string())) }
        }
    }
}

fn kill_section(kill: &KillDigest) -> Markup {
    let mut lines: Vec<_> =
        kill.neighbours.iter().flat_map(|(name, series)| lines_of(series, [name])).collect();
    if let (Some((_, points)), Some((_, bytes))) = (lines.first(), &kill.limit) {
        lines.push(("limit", points.iter().map(|&(time_ms, _)| (time_ms, Some(*bytes))).collect()));
    }
    html! {
        h3.bad { (event::subject(&kill.event.about)) " was killed at " (text::date_and_clock(kill.event.time_ms)) }
        p {
            @if let Some((name, bytes)) = &kill.limit { "The fullest limit over it was that of " (cgroup_name(name)) ", " (size(*bytes)) ". " }
            @if let Some((name, series)) = kill.neighbours.first().filter(|(_, series)| growth_bytes(series) > 0) {
                "In the minute before, " b { (printable(name)) } " grew most there, by " (size(growth_bytes(series))) "."
            }
        }
        .charts {
            @if !lines.is_empty() { (timeline("RSS", &lines, size)) }
            table { @for earlier in &kill.events { tr { td.n { (text::clock(earlier.time_ms)) } td { (event::subject(&earlier.about)) ": " (event::description(&earlier.kind)) } } } }
        }
    }
}
