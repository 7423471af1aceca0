//! `prmm wss`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::{ArgGroup, Args};
use prmm_client::units::show_duration;
use prmm_common::probe::MAX_SAMPLES;
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::flags::{Json, Measuring, parse_span};
use crate::model::snapshot::{Process, Role};
use crate::model::{Model, Viewer};
use crate::monitor::{Monitor, TICK};
use crate::probes::Capacity;
use crate::view::text::{printable, size};
use crate::view::working_set;

const DEFAULT_DURATION: Duration = Duration::from_secs(5);
/// How long a command has to end by itself once it is asked to.
const GRACE: Duration = Duration::from_secs(5);
/// Room for one sampled process.
const CAPACITY: Capacity = Capacity { sampled: 1, samples: MAX_SAMPLES, stalled: 16_384 };

#[derive(Args, Debug)]
#[command(group(ArgGroup::new("subject").required(true).args(["pid", "command"])))]
pub struct Flags {
    /// The process to measure
    pid: Option<u32>,
    /// A command to run and measure; the report follows its output
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
    /// How long to measure [default: 5s, or until CMD ends]. A CMD that is still running is then ended
    #[arg(long, env = "PRMM_DURATION", value_parser = parse_span, value_name = "TIME")]
    duration: Option<Duration>,
    #[command(flatten)]
    measuring: Measuring,
    #[command(flatten)]
    json: Json,
}

pub fn run(flags: &Flags) -> Result<ExitCode> {
    flags.pid.map(crate::process::Process::open).transpose()?;
    let mut monitor = Monitor::start(&flags.measuring.monitor(CAPACITY, 1.0), || Ok(()))?;
    let mut child = flags
        .command
        .split_first()
        .map(|(program, arguments)| {
            Command::new(program)
                .args(arguments)
                .spawn()
                .map_err(|error| super::CannotRun(program.clone(), error))
        })
        .transpose()?;
    let pid = child.as_ref().map(Child::id).or(flags.pid).context("give a PID or a command")?;
    let duration = flags.duration.or(flags.pid.map(|_| DEFAULT_DURATION));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let measured = match monitor.hold(pid, None) {
        Ok(_) => runtime.block_on(measure(&mut monitor, flags, pid, duration)),
        Err(_) if child.is_some() => Ok(None),
        Err(error) => Err(error),
    };
    let code = child.as_mut().map(|child| finish(child, monitor.is_following(pid))).transpose()?;
    let Some(process) = measured? else {
        let message = format!(
            "process {pid} ended before it could be measured; it must run for about a second"
        );
        return code
            .filter(|&code| code != 0)
            .inspect(|_| log::error!("{message}"))
            .map(ExitCode::from)
            .context(message);
    };
    super::print(&if flags.json.json {
        serde_json::to_string(&process)? + "\n"
    } else {
        format!(
            "{}{}",
            if child.is_some() { "\n" } else { "" },
            working_set::report(&process, flags.measuring.tolerance)
        )
    })?;
    if let Some(reason) = monitor.scan_error() {
        bail!("working sets are unknown on this host: {reason}");
    }
    Ok(code.map_or(ExitCode::SUCCESS, ExitCode::from))
}

/// Measures until the time is up, the process ends or a signal comes. Gives the last figures.
async fn measure(
    monitor: &mut Monitor,
    flags: &Flags,
    pid: u32,
    duration: Option<Duration>,
) -> Result<Option<Process>> {
    let [mut interrupt, mut terminate] =
        [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
    // A line that rewrites itself would garble a command's own output.
    let live = std::io::stderr().is_terminal() && flags.pid.is_some();
    if !live && !flags.json.json {
        log::info!(
            "measuring process {pid} {}",
            duration.map_or("until it ends".into(), |time| format!("for {}", show_duration(time)))
        );
    }
    let (mut model, mut last) = (Model::new(flags.measuring.model()), None::<Process>);
    let began = Instant::now();
    loop {
        model.update(monitor.tick(false, |_| true)?);
        let Some(now) = model.snapshot(Viewer::All, Role::Sampled).processes.pop() else { break };
        if live {
            let (name, passed) = (printable(&now.comm), began.elapsed().as_secs());
            eprint!(
                "\r\x1b[Kmeasuring {name}: {passed} of {} s, RSS {}, WSS {}",
                duration.unwrap_or_default().as_secs(),
                size(now.rss_bytes),
                size(now.wss_bytes)
            );
        }
        // While a process exits it has no memory, and the figures from before say more.
        let is_exiting = now.rss_bytes == 0
            || (now.wss_bytes.is_none()
                && crate::process::facts(pid).map_or(true, |facts| !facts.has_memory));
        if !is_exiting {
            last = Some(now);
        }
        let left = duration.map_or(TICK, |duration| duration.saturating_sub(began.elapsed()));
        tokio::select! {
            () = tokio::time::sleep(left.min(TICK)) => if left.is_zero() { break },
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    if live {
        eprint!("\r\x1b[K");
    }
    Ok(last)
}

/// Waits for the command, ending it first if it `is_running`. Gives the status to exit with.
fn finish(child: &mut Child, is_running: bool) -> Result<u8> {
    if is_running && child.try_wait()?.is_none() {
        kill_process(Pid::from_child(child), Signal::TERM)?;
        let asked = Instant::now();
        while child.try_wait()?.is_none() {
            std::thread::sleep(Duration::from_millis(20));
            if asked.elapsed() > GRACE {
                child.kill()?;
            }
        }
        return Ok(0);
    }
    let status = child.wait()?;
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}
