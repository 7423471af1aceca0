//! `prmm wss`: how much memory a service needs, and what less would cost.

use std::fmt::Write;

use prmm_client::units::show_duration;

use super::text::{nanoseconds, percent, printable, size, wrapped};
use super::working_set::{chart, figure_line};
use crate::miss_cost::Timing;
use crate::model::advice::Advice;
use crate::model::service::Service;
use crate::model::snapshot::Process;

pub fn report(service: &Service, first: Option<&Process>, tolerance: f64) -> String {
    let processes = match service.processes {
        1 => "1 process".into(),
        count => format!("{count} processes at once"),
    };
    let mut out = format!("{}, {processes}\n\n", printable(&service.name));
    let paging = format!("the least that keeps paging under {} of CPU time", percent(tolerance));
    out += &figure_line("WSS", service.wss_bytes, &paging);
    let parts = [
        (
            "  private",
            service.anonymous_bytes,
            if service.has_swap { "" } else { "all of it, as there is no swap" },
        ),
        ("  shared", service.shared_bytes, "counted once"),
        ("  files", service.file_bytes, ""),
    ];
    for (label, bytes, remark) in parts.into_iter().filter(|(_, bytes, _)| *bytes > Some(0)) {
        out += &figure_line(label, bytes, remark);
    }
    let held = if service.cgroup.is_some() {
        "with its cache"
    } else {
        "without files that it only reads"
    };
    let held_bytes = Some(service.held_bytes).filter(|&bytes| bytes > 0);
    out += &figure_line("held", held_bytes, &format!("at its peak, {held}"));
    if service.limit_bytes.is_some() {
        out += &figure_line("limit now", service.limit_bytes, "");
    }
    if service.live_bytes().is_some() {
        out += &figure_line("live data", service.live_bytes(), "at most, in its heaps");
    }
    if service.has_swap {
        out += &figure_line(
            "no swap",
            service.pinned_bytes,
            "with no swap, it would be killed under this",
        );
    }
    let rows =
        service.curve.as_ref().zip(service.wss_bytes).map(|(curve, bytes)| chart(curve, bytes));
    let kill =
        service.least_bytes.filter(|&bytes| !service.has_swap || bytes > service.held_bytes / 8);
    if rows.is_some() || kill.is_some() {
        out += &format!("\n       with  slowdown\n{}", rows.unwrap_or_default());
        kill.inspect(|&bytes| _ = writeln!(out, "{:>11}    killed", format!("< {}", size(bytes))));
    }
    if service.wss_bytes.is_some() {
        let cost = |ns: Option<u64>| match ns {
            Some(_) => format!("{} (measured)", nanoseconds(ns)),
            None => format!("{} (assumed)", show_duration(Timing::ASSUMED.single())),
        };
        let swap =
            service.has_swap.then(|| format!(", and from swap {}", cost(service.swap_miss_ns)));
        let _ = writeln!(
            out,
            "\nA page read back from a file takes {}{}.",
            cost(service.file_miss_ns),
            swap.unwrap_or_default()
        );
    }
    if let Some(first) = first.filter(|first| first.wss_bytes.is_some()) {
        let (wss, rss) = (size(first.wss_bytes), size(first.rss_bytes));
        let _ = writeln!(out, "Process {} alone uses {wss} of its RSS of {rss}.", first.pid);
    }
    out.extend(service.notes.iter().map(|note| format!("Note: {}.\n", printable(note))));
    out.extend(service.advice.as_ref().map(advice));
    out
}

fn advice(advice: &Advice) -> String {
    let mut out = format!(
        "\n{}",
        figure_line("request", Some(advice.request_bytes), "covers it 95% of the time")
    );
    out += &figure_line("limit", Some(advice.limit_bytes), "");
    out.extend(settings(advice).map(|setting| format!("  with      {setting}\n")));
    out + "\n" + &wrapped(&printable(&advice.reason))
}

/// Each of its variables, as a shell takes it.
pub(super) fn settings(advice: &Advice) -> impl Iterator<Item = String> {
    advice.environment.iter().map(|(name, value)| printable(&format!("{name}=\"{value}\"")))
}
