//! `prmm report`: recordings as one HTML page, with no script and nothing to fetch. maud escapes
//! every name.

mod chart;
mod digest;
mod plan;
mod savings;
mod service;

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Context, Result};
use chart::{lines_of, timeline};
use digest::{CgroupDigest, Digest, Holds, ProcessDigest, Sizes};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use plan::Plan;
use prmm_client::units::show_duration;
use service::ServiceDigest;

use super::kill::Explanation;
use super::text::{self, printable, size};
use super::{event, table};
use crate::model::snapshot::{Role, is_within};
use crate::recording::{Entry, Reader};

/// What a page shows of one recording.
pub struct Part {
    name: String,
    digest: Digest,
    span_ms: (u64, u64),
    flaws: Vec<String>,
}

/// The page for the rest of a recording.
pub fn render(reader: &mut Reader<impl BufRead>) -> Result<String> {
    read("", reader).map(|part| page(&[part]))
}

pub fn read(name: &str, reader: &mut Reader<impl BufRead>) -> Result<Part> {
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
        (digest.omitted_services, "smaller services are left out."),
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
    Ok(Part { name: name.into(), digest, span_ms, flaws })
}

pub fn page(parts: &[Part]) -> String {
    let plan = plan_section(parts);
    let page = html! {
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
                @if let [only] = parts { (part("", only, &plan)) } @else {
                    (plan)
                    @for (index, one) in parts.iter().enumerate() {
                        h1 { (printable(&one.name)) }
                        (part(&format!("r{index}"), one, &html! {}))
                    }
                }
            }
        }
    };
    page.into_string()
}

fn plan_section(parts: &[Part]) -> Markup {
    html! {
        @match Plan::of(parts.iter().map(|part| &part.digest)) {
            Some(plan) if plan.services > 1 => {
                h2 { "One shared limit" }
                p {
                    "Under " code { "prmm run" } ", these " (plan.services) " services need one limit of "
                    b #shared { ((plan.shared_bytes >> 20)) " MiB" } ", with no heap settings. Their own limits add up to "
                    b { ((plan.own_bytes >> 20)) " MiB" } "."
                    @if plan.is_apart { " Those that were recorded at different times are taken to peak together; record them at once to plan more closely." }
                }
            }
            None if parts.len() > 1 => p.bad { "No shared limit is planned, since the need of a service was never known." },
            _ => {}
        }
    }
}

/// Its links' targets begin with `id`. The `plan` follows what to set.
fn part(id: &str, part: &Part, plan: &Markup) -> Markup {
    let Part { ref digest, span_ms: (first_ms, last_ms), ref flaws, .. } = *part;
    let mut services: Vec<_> = digest.services.iter().collect();
    services.sort_by_key(|(_, service)| std::cmp::Reverse(service.sizes.held_bytes));
    let processes_of = |service: Option<&String>| -> Vec<&ProcessDigest> {
        let service_of = |process: &'_ ProcessDigest| {
            process.service.clone().filter(|name| digest.services.contains_key(name))
        };
        digest.processes.iter().filter(|process| service_of(process).as_ref() == service).collect()
    };
    html! {
        p {
            (length((first_ms, last_ms))) " from " (text::date_and_clock(first_ms)) ". "
            @if digest.kill_count == 0 { "Nothing was killed." } @else { a.bad href={ "#" (id) "kills" } { "OOM kills: " (digest.kill_count) } "." }
        }
        (holds_line(digest.holds))
        @for flaw in flaws { p.bad { (printable(flaw)) } }
        h2 { "What to set" }
        @if services.is_empty() {
            p { "No service was recorded. Give the agent " code { "--watch" } " with a PID, a cgroup, a unit or a container, and record again." }
        } @else {
            table {
                tr { th { "Service" } @for heading in ["Watched", "Peak held", "Peak WSS", "Of that, files", "Limit now", "Request", "Limit"] { th.n { (heading) } } th {} }
                @for (index, (name, service)) in services.iter().enumerate() { (service_row(&format!("#{id}s{index}"), name, service)) }
            }
            p { (unseen(last_ms - first_ms)) }
        }
        (plan)
        (digest.savings.section())
        @if !digest.kills.is_empty() { h2 id={ (id) "kills" } { "What led up to each OOM kill" } }
        @for kill in &digest.kills { (kill_section(kill)) }
        @if !services.is_empty() { h2 { "Services" } }
        @for (index, (name, service)) in services.iter().enumerate() {
            h3 id={ (id) "s" (index) } { (printable(name)) }
            (service_section(service))
            (folded(&processes_of(Some(name)), "of its processes"))
        }
        h2 { "The machine and its limits" }
        @for (name, cgroup) in &digest.cgroups {
            h3 { (cgroup_name(name)) }
            (cgroup_advice(digest, name, cgroup))
            .charts { (timeline("Memory", &lines_of(&cgroup.memory, ["in use", "with its cache", "limit"]), size)) }
        }
        (folded(&processes_of(None), "processes in no service"))
    }
}

fn length((first_ms, last_ms): (u64, u64)) -> String {
    show_duration(Duration::from_millis(last_ms.saturating_sub(first_ms)))
}

/// What a recording of this length cannot show.
fn unseen(ms: u64) -> String {
    const HOUR: u64 = 3_600_000;
    let rarer = match ms / HOUR {
        0 => "an hourly or nightly job, the busiest time of day",
        1..24 => "a nightly job, the busiest time of day",
        24..168 => "a weekly job, the busiest day",
        _ => "the end of a month or a season",
    };
    format!(
        "This holds for the load of these {}. It cannot show {rarer}, a slow leak, data that grows, or a start that was not recorded.",
        length((0, ms))
    )
}

fn service_row(link: &str, name: &str, service: &ServiceDigest) -> Markup {
    let advice = service.sizes.adviser.advice();
    html! {
        tr {
            td { a href=(link) { (printable(name)) } }
            td.n { (length(service.span_ms.unwrap_or_default())) }
            @for figure in [Some(service.sizes.held_bytes), service.peak_wss_bytes, service.file_bytes, service.sizes.adviser.limit_bytes()] { td.n { (size(figure)) } }
            td.n { b { (size(advice.as_ref().map(|advice| advice.request_bytes))) } }
            td.n { b { (size(advice.as_ref().map(|advice| advice.limit_bytes))) } }
            td {
                @if advice.as_ref().is_some_and(|advice| advice.is_rising) { span.bad { "still rising" } " " }
                @if advice.is_some_and(|advice| !advice.environment.is_empty()) { "with a heap setting" }
            }
        }
    }
}

fn service_section(service: &ServiceDigest) -> Markup {
    html! {
        @if let Some(advice) = service.sizes.adviser.advice() {
            (reasoning(&service.sizes, ""))
            @if let Some(bytes) = advice.high_bytes {
                p { "That holds without swap, as in a pod. With the swap that it had, it runs well in " b { (size(bytes)) } "." }
            }
            .pastes { @for (place, lines) in service::lines(&advice) { figure { figcaption { b { (place) } } pre { (lines) } } } }
        } @else {
            p { "Its whole working set was never known, so nothing is advised." }
        }
        @for note in &service.notes { p { "Note: " (printable(note)) "." } }
        .charts {
            (timeline("Memory", &lines_of(&service.memory, ["held", "WSS", "limit"]), size))
            @if service.curve.len() > 1 { (chart::curve(&service.curve)) }
        }
    }
}

fn folded(processes: &[&ProcessDigest], what: &str) -> Markup {
    html! {
        @if !processes.is_empty() {
            details {
                summary { (processes.len()) " " (what) }
                @for process in processes {
                    h4 { (printable(&format!("{} ({})", process.last.comm, process.last.pid))) }
                    (process_section(process))
                }
            }
        }
    }
}

fn cgroup_name(name: &str) -> String {
    if name.is_empty() { "the machine".into() } else { format!("cgroup {}", printable(name)) }
}

/// For a cgroup with a limit that neither is a service, nor has one in it.
fn cgroup_advice(digest: &Digest, name: &str, cgroup: &CgroupDigest) -> Markup {
    let mut services = digest.services.values().filter_map(|service| service.cgroup.as_deref());
    let remark = match cgroup.lowest_role {
        _ if services.any(|service| is_within(service, name)) => return html! {},
        None => return html! {},
        Some(Role::Participant) => "Each heap counts by its live data, and the room that pays.",
        Some(_) => {
            "With no working set, all that it held counts: watch it to learn whether less would do."
        }
    };
    reasoning(&cgroup.sizes, remark)
}

fn reasoning(sizes: &Sizes, remark: &str) -> Markup {
    html! {
        @if let Some(advice) = sizes.adviser.advice() {
            p {
                b { "Request " (size(advice.request_bytes)) ", limit " (size(advice.limit_bytes)) ". " }
                (printable(&advice.reason)) " " (remark)
                @if sizes.pressed_frames > 0 { " It lost time to paging or reclaim in " (sizes.pressed_frames) " s of the recording." }
            }
        }
    }
}

fn holds_line(Holds { count, held_ns }: Holds) -> Markup {
    html! { @if count > 0 { p { "Growing processes or threads were held while a heap gave memory back: " b { (text::holds(count, held_ns)) } " in all." } } }
}

fn process_section(process: &ProcessDigest) -> Markup {
    let has_faulted = process.faults_per_second.points.iter().any(|(_, [rate])| *rate > Some(0));
    html! {
        @if process.service.is_none() {
            (reasoning(&process.sizes, "This is for the process alone: its files and any other processes need more."))
        }
        (holds_line(process.holds))
        .charts {
            (timeline("Memory", &lines_of(&process.memory, ["RSS", "WSS", "heap", "budget"]), size))
            @if !process.curve.is_empty() { (chart::curve(&process.curve)) }
            @if has_faulted { (timeline("Major faults a second", &lines_of(&process.faults_per_second, [""]), |rate| rate.to_string())) }
        }
    }
}

fn kill_section(kill: &Explanation) -> Markup {
    let mut lines: Vec<_> =
        kill.holders.iter().flat_map(|holder| lines_of(&holder.course, [&holder.name])).collect();
    if let (Some((_, points)), Some(limit)) = (lines.first(), &kill.limit) {
        lines.push((
            "limit",
            points.iter().map(|&(time_ms, _)| (time_ms, Some(limit.limit_bytes))).collect(),
        ));
    }
    html! {
        h3.bad { (event::subject(&kill.event.about)) " was killed at " (text::date_and_clock(kill.event.time_ms)) }
        @for sentence in &kill.sentences { p { (sentence) } }
        .charts {
            @if !lines.is_empty() { (timeline("RSS", &lines, size)) }
            table { @for earlier in &kill.events { tr { td.n { (text::clock(earlier.time_ms)) } td { (event::subject(&earlier.about)) ": " (event::description(&earlier.kind)) } } } }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(lines: &[&str]) -> String {
        render(&mut Reader::new(lines.join("\n").as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn a_process_that_comes_back_is_listed_once_and_a_service_that_has_ended_keeps_its_limit() {
        let there = r#"{"frame":{"processes":[{"pid":7,"comm":"keeper"}],"services":[{"pids":[7],"limit_bytes":314572800}]}}"#;
        let (gone, header) =
            (r#"{"frame":{"gone":[7],"services":[{}]}}"#, r#"{"prmm_recording":1}"#);
        let page = page(&[header, there, gone, gone, gone, gone, gone, there, gone]);
        assert_eq!(page.matches("keeper (7)").count(), 1, "{page}");
        assert!(page.contains(r#"<td class="n">300 MiB</td>"#), "{page}");
    }

    #[test]
    fn holds_are_summed_for_the_page_and_for_their_holder() {
        let header = r#"{"prmm_recording":1}"#;
        let frame = r#"{"frame":{"processes":[{"pid":7,"role":"participant","heap":{}}]}}"#;
        assert!(!page(&[header, frame]).contains("were held"));
        let own = r#"{"event":{"time_ms":1,"event":"hold","count":2,"held_ns":400000000,"held":"a","pid":7}}"#;
        let page = page(&[header, frame, own, own, &own.replace(":7", ":8")]);
        let (summary, details) = page.split_once("What to set").unwrap();
        assert!(
            summary.contains("6 holds, 1.2 s") && details.contains("4 holds, 800 ms"),
            "{page}"
        );
    }
}
