//! `prmm wss`.

mod command;
mod measurement;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{ArgGroup, Args};
use command::Command;
use measurement::{Measurement, Outcome};
use prmm_budget::cgroup::Mounts;
use prmm_client::units::show_duration;
use prmm_common::probe::MAX_SAMPLES;
use serde_json::Value;

use super::flags::{Json, Measuring, ProcessOnly, parse_span};
use crate::agent::Target;
use crate::model::service::Reach;
use crate::model::snapshot::{Process, Role};
use crate::model::{DEFAULT_WINDOW, Model};
use crate::monitor::Monitor;
use crate::monitor::service::scope::{Place, Scope};
use crate::probes::Capacity;
use crate::process;
use crate::view::{service, working_set};

const DEFAULT_DURATION: Duration = Duration::from_secs(5);
/// Any more of a service's processes than this count as using all that they hold.
const CAPACITY: Capacity = Capacity {
    sampled: 256,
    samples: 4 * MAX_SAMPLES,
    stalled: 16_384,
    services: 1,
    sees_reads: true,
};

#[derive(Args, Debug)]
#[command(group(ArgGroup::new("subject").required(true).args(["service", "command"])))]
pub struct Flags {
    /// A process with its descendants, or a cgroup: its path, a systemd unit's name or a container's id
    #[arg(value_name = "PID|CGROUP")]
    service: Option<Target>,
    /// A command to run and measure; the report follows its output
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
    /// How long to measure [default: 5s, or until CMD ends]. All that is left of a CMD is then ended
    #[arg(long, env = "PRMM_DURATION", value_parser = parse_span, value_name = "TIME")]
    duration: Option<Duration>,
    #[command(flatten)]
    only: ProcessOnly,
    #[command(flatten)]
    measuring: Measuring,
    #[command(flatten)]
    json: Json,
}

/// A service that is running, and its first process: a cgroup's oldest.
fn find(target: &Target, is_process_only: bool) -> Result<(Scope, u32)> {
    match target {
        &Target::Pid(pid) => process::Process::open(pid).map(|_| (Scope::Tree(pid), pid)),
        Target::All => {
            bail!("this measures one service; for all of them, use `prmm agent --watch all`")
        }
        Target::Cgroup(_) if is_process_only => bail!("--process-only takes a PID or a command"),
        Target::Cgroup(path) => {
            let place = Place::find(&Mounts::read()?, path)?;
            let facts =
                place.pids().into_iter().filter_map(|pid| Some((process::facts(pid).ok()?, pid)));
            let oldest = facts
                .filter(|(facts, _)| facts.has_memory)
                .map(|(facts, pid)| (facts.started, pid))
                .min();
            let (_, pid) = oldest.with_context(|| {
                format!(
                    "the cgroup {} has no process that can be seen from here",
                    place.name.display()
                )
            })?;
            Ok((Scope::Cgroup(place), pid))
        }
    }
}

pub fn run(flags: &Flags) -> Result<ExitCode> {
    let is_whole = !flags.only.process_only;
    let running = flags.service.as_ref().map(|target| find(target, !is_whole)).transpose()?;
    let mut monitor = Monitor::start(
        &flags.measuring.monitor(Capacity { sees_reads: is_whole, ..CAPACITY }, 1.0),
        || Ok(()),
    )?;
    let mut command = None;
    let (pid, hold, service) = match running {
        Some((scope, pid)) => {
            let hold = monitor.hold(pid, None)?;
            (pid, Some(hold), is_whole.then(|| monitor.open_service(scope, true)).transpose()?)
        }
        None => {
            let command = command.insert(Command::start(&mut monitor, &flags.command, is_whole)?);
            (
                command.pid(),
                monitor.hold(command.pid(), None).ok(),
                is_whole.then_some(command.service),
            )
        }
    };
    let reach = match flags.measuring.window {
        DEFAULT_WINDOW if command.is_some() => Reach::Whole,
        DEFAULT_WINDOW => Reach::LaterHalf,
        window => Reach::Last(window),
    };
    let measurement = Measurement {
        pid,
        hold,
        service: service.map(|id| (id, reach)),
        duration: flags.duration.or(command.is_none().then_some(DEFAULT_DURATION)),
        // A line that rewrites itself would garble a command's own output.
        is_live: std::io::stderr().is_terminal() && command.is_none(),
    };
    if !measurement.is_live && !flags.json.json {
        let length = measurement.duration.map(|time| format!("for {}", show_duration(time)));
        let others = if is_whole { " and its service" } else { "" };
        log::info!("measuring process {pid}{others} {}", length.unwrap_or("until it ends".into()));
    }
    let facts = process::facts(pid).ok();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome =
        runtime.block_on(measurement.run(&mut monitor, Model::new(flags.measuring.model())));
    let ends_all = outcome.as_ref().map_or(true, |outcome| outcome.was_stopped);
    let code = command.as_mut().map(|command| command.finish(&monitor, ends_all)).transpose()?;
    let Outcome { first, service, .. } = outcome?;

    // One that ended within its first second was read as it started, if at all.
    let first = first
        .filter(|first| first.wss_bytes.is_some() || ends_all || monitor.scan_error().is_some());
    let brief = || Process {
        pid,
        role: Role::Sampled,
        comm: facts.as_ref().map(|facts| facts.comm.clone()).unwrap_or_default(),
        uid: facts.as_ref().map_or(rustix::process::getuid().as_raw(), |facts| facts.uid),
        notes: vec!["it ended before it could be measured; it must run for about a second".into()],
        ..Process::default()
    };
    let tolerance = flags.measuring.tolerance;
    let text = if flags.json.json {
        let mut json = serde_json::to_value(first.clone().unwrap_or_else(brief))?;
        if first.is_none() {
            ["rss_bytes", "swap_bytes"].into_iter().for_each(|field| json[field] = Value::Null);
        }
        if let Some(service) = &service {
            json["service"] = serde_json::to_value(service)?;
            json["service"]["held_bytes"] =
                Some(service.held_bytes).filter(|&bytes| bytes > 0).into();
        }
        json.to_string() + "\n"
    } else {
        let report = match &service {
            Some(service) => service::report(service, first.as_ref(), tolerance),
            None => working_set::report(&first.unwrap_or_else(brief), tolerance),
        };
        format!("{}{report}", if command.is_some() { "\n" } else { "" })
    };
    super::print(&text)?;
    if let Some(reason) = monitor.scan_error() {
        bail!("working sets are unknown on this host: {reason}");
    }
    Ok(code.map_or(ExitCode::SUCCESS, ExitCode::from))
}
