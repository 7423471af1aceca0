//! One run of a program: measured by prmm, or timed under a limit.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Running, prmm, scratch_dir};
use procfs::process::Process;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::subjects::{Prepared, Subject, pids_in};
use crate::bench::table::output_dir;
use crate::shell::Run as _;

/// The seconds for which a server warms up, is timed, and is measured.
const WARM_UP: f64 = 6.0;
const TIMED: f64 = 4.0;
const MEASURED: f64 = 15.0;
/// A run is stopped after this long, by when it is far slower than any figure that is compared.
const PATIENCE: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    seconds: f64,
    user_seconds: f64,
    /// Why it did not finish.
    pub cut_short: Option<&'static str>,
}

impl Run {
    /// Its time for each second of its own code. The machine's speed drifts far more than the
    /// tolerance, but moves both alike, while paging adds only to the first.
    pub fn stretch(&self) -> f64 {
        if self.cut_short.is_some() { f64::INFINITY } else { self.seconds / self.user_seconds }
    }
}

/// Works for at least `seconds`, and at least once.
fn work_for(program: &Prepared, process: &mut Running, seconds: f64) -> Result<()> {
    let began = Instant::now();
    program.work(process)?;
    while began.elapsed().as_secs_f64() < seconds {
        program.work(process)?;
    }
    Ok(())
}

fn warm_up(program: &Prepared, process: &mut Running) -> Result<()> {
    match program.subject {
        _ if !program.is_server() => Ok(()),
        // These have no cache to fill.
        Subject::Gunicorn | Subject::Redis => work_for(program, process, WARM_UP / 2.0),
        _ => work_for(program, process, WARM_UP),
    }
}

/// Of the cgroup's processes, and of the children that they have waited for.
fn user_seconds(cgroup: &Cgroup) -> f64 {
    // A server waits for a child a moment after its client has gone.
    std::thread::sleep(Duration::from_millis(50));
    let stats =
        pids_in(cgroup.dir()).into_iter().filter_map(|pid| Process::new(pid).ok()?.stat().ok());
    stats.map(|stat| stat.utime as f64 + stat.cutime as f64).sum::<f64>()
        / procfs::ticks_per_second() as f64
}

/// Does `action`, and meanwhile calls `look` ten times a second.
pub fn looking<T>(mut look: impl FnMut() + Send, action: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                look();
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        let result = action();
        is_done.store(true, Ordering::Relaxed);
        result
    })
}

/// The sums of RSS and of PSS, and Kubernetes' working set: the use less the inactive cache.
pub fn usual_figures(cgroup: &Cgroup) -> [u64; 3] {
    let rollups: Vec<_> = pids_in(cgroup.dir())
        .iter()
        .filter_map(|pid| fs::read(format!("/proc/{pid}/smaps_rollup")).ok())
        .collect();
    let sum = |key| rollups.iter().filter_map(|text| field(text, key)).sum();
    let stat = fs::read(cgroup.dir().join("memory.stat")).unwrap_or_default();
    let inactive = field(&stat, "total_inactive_file").or(field(&stat, "inactive_file"));
    [sum("Rss"), sum("Pss"), cgroup.used_bytes().unwrap_or(0).saturating_sub(inactive.unwrap_or(0))]
}

fn measuring_time(program: &Prepared) -> f64 {
    if program.is_server() { MEASURED } else { 0.0 }
}

/// With no limit: the service as `prmm wss` has it.
pub fn measured(program: &Prepared) -> Result<Value> {
    let cgroup = Cgroup::new()?;
    let mut process = program.start(&cgroup)?;
    warm_up(program, &mut process)?;
    let window = if program.is_server() { "" } else { "--window 1h" };
    let mut wss = Running::start(prmm(&format!(
        "wss --duration 1h --json {window} {}",
        cgroup.dir().display()
    )))?;
    // The probes take this long to load.
    std::thread::sleep(Duration::from_secs(1));
    work_for(program, &mut process, measuring_time(program))?;
    wss.signal(Signal::INT)?;
    wss.finish(10.0)?;
    let mut figures: Value = serde_json::from_str(&wss.stdout()).with_context(|| wss.stderr())?;
    Ok(figures["service"].take())
}

/// With no limit: the limit that the report advises, and the peaks of the [`usual_figures`].
pub fn advised(program: &Prepared) -> Result<(u64, [u64; 3])> {
    let (cgroup, dir, mut peaks) = (Cgroup::new()?, scratch_dir()?, [0; 3]);
    let mut process = program.start(&cgroup)?;
    warm_up(program, &mut process)?;
    let (agent, file) = (
        Agent::start(&format!("--watch {}", cgroup.dir().display()))?,
        dir.path().join("recording"),
    );
    let trace = agent.trace(&format!("--record {}", file.display()))?;
    let mut turns = (0..5).cycle();
    let look = || {
        if turns.next() == Some(0) {
            peaks
                .iter_mut()
                .zip(usual_figures(&cgroup))
                .for_each(|(peak, now)| *peak = now.max(*peak));
        }
    };
    looking(look, || work_for(program, &mut process, measuring_time(program)))?;
    std::thread::sleep(Duration::from_secs(1));
    drop(trace);
    fs::copy(&file, output_dir()?.join(format!("{:?}.recording", program.subject)))?;
    let page = prmm(&format!("report {}", file.display())).read()?;
    let mib = page
        .split_once("MemoryHigh=")
        .or(page.split_once("MemoryMax="))
        .and_then(|(_, rest)| rest.split_once('M')?.0.parse::<u64>().ok());
    Ok((mib.context("the report advises nothing")? * MIB, peaks))
}

/// A run under `limit`. With swap, Redis and gunicorn get it once they have started, which was not
/// measured and takes more.
pub fn limited(program: &Prepared, limit: Option<u64>, has_swap: bool) -> Result<Run> {
    let is_late = has_swap && matches!(program.subject, Subject::Redis | Subject::Gunicorn);
    let cgroup = limit
        .filter(|_| !is_late)
        .map_or_else(Cgroup::new, |bytes| Cgroup::limited(bytes, has_swap))?;
    let (began, mut cut_short) = (Instant::now(), None);
    let look = || {
        let is_killed = cgroup.oom_kills().is_ok_and(|kills| kills > 0);
        if is_killed || began.elapsed() > PATIENCE {
            cut_short.get_or_insert(if is_killed { "killed" } else { "stopped" });
            let pids = pids_in(cgroup.dir()).into_iter().filter_map(Pid::from_raw);
            pids.for_each(|pid| _ = kill_process(pid, Signal::KILL));
        }
    };
    let run = looking(look, || -> Result<Run> {
        let mut process = program.start(&cgroup)?;
        if let Some(bytes) = limit.filter(|_| is_late) {
            // cgroup v1 refuses a limit until it has swapped enough out.
            prmm_tests::eventually(10.0, || cgroup.set_limit(bytes))?;
        }
        warm_up(program, &mut process)?;
        let (before, began) = (user_seconds(&cgroup), Instant::now());
        work_for(program, &mut process, if program.is_server() { TIMED } else { 0.0 })?;
        let seconds = began.elapsed().as_secs_f64();
        Ok(Run { seconds, user_seconds: user_seconds(&cgroup) - before, cut_short: None })
    });
    match cut_short.or((cgroup.oom_kills()? > 0).then_some("killed")) {
        None => run,
        cut_short => Ok(Run { cut_short, ..Run::default() }),
    }
}
