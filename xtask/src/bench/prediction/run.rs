//! One run of a program: measured by prmm, or timed under a limit.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prmm_tests::{Cgroup, Running, prmm};
use procfs::process::Process;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::subjects::{Inputs, Subject};

/// A run is stopped once it has taken this many times as long as one with no limit.
const PATIENCE: f64 = 2.5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    pub seconds: f64,
    user_seconds: f64,
    cpu_seconds: f64,
    /// Pages that were evicted and then needed again.
    pub refaults: f64,
    pub peak_bytes: Option<u64>,
    /// Why it did not finish.
    pub cut_short: Option<&'static str>,
}

impl Run {
    /// Its time for each second of its own code. The machine's speed drifts far more than the
    /// tolerance, but moves both alike, while paging adds only to the first.
    pub fn stretch(&self) -> f64 {
        self.clock() / self.user_seconds
    }

    /// A run that the kernel killed never ends.
    pub fn clock(&self) -> f64 {
        if self.cut_short == Some("killed") { f64::INFINITY } else { self.seconds }
    }

    /// The misses that a point of this run's curve stands for.
    pub fn misses_at(&self, slowdown: f64, fault_ns: f64) -> f64 {
        slowdown * self.cpu_seconds * 1e9 / fault_ns
    }
}

/// User seconds, CPU seconds and refaults so far.
fn counters(process: &Running, cgroup: &Cgroup) -> Result<[f64; 3]> {
    let stat = Process::new(process.pid() as i32)?.stat()?;
    let seconds = |ticks: u64| ticks as f64 / procfs::ticks_per_second() as f64;
    Ok([seconds(stat.utime), seconds(stat.utime + stat.stime), cgroup.refaults()? as f64])
}

/// Does `action`, killing the process if it takes over `seconds`. Gives whether it had to.
fn stopped(process: &mut Running, seconds: f64, action: impl FnOnce(&mut Running)) -> bool {
    let ((done, waiting), pid) = (mpsc::channel::<()>(), Pid::from_raw(process.pid() as i32));
    let watchdog = std::thread::spawn(move || {
        waiting.recv_timeout(Duration::from_secs_f64(seconds)) == Err(RecvTimeoutError::Timeout)
            && pid.is_some_and(|pid| kill_process(pid, Signal::KILL).is_ok())
    });
    action(process);
    drop(done);
    watchdog.join().unwrap_or(false)
}

fn timed(
    subject: Subject,
    inputs: &Inputs,
    (process, cgroup): (&mut Running, &Cgroup),
    most_seconds: f64,
) -> Result<Run> {
    let (before, began, mut worked) = (counters(process, cgroup)?, Instant::now(), Ok(()));
    let was_stopped =
        stopped(process, most_seconds, |process| worked = subject.work(inputs, process));
    let (seconds, after) = (began.elapsed().as_secs_f64(), counters(process, cgroup)?);
    let cut_short = match worked {
        Err(_) if cgroup.oom_kills()? > 0 => Some("killed"),
        Err(_) if was_stopped => Some("stopped"),
        worked => worked.map(|()| None)?,
    };
    let [user_seconds, cpu_seconds, refaults] = [0, 1, 2].map(|at| after[at] - before[at]);
    let peak_bytes = cgroup.peak_bytes();
    Ok(Run { seconds, user_seconds, cpu_seconds, refaults, peak_bytes, cut_short })
}

/// A run with no limit, and what `prmm wss` made of the whole of its work.
pub fn measured(subject: Subject, inputs: &Inputs) -> Result<(Run, Value)> {
    let cgroup = Cgroup::new()?;
    let mut process = subject.start(inputs, &cgroup)?;
    subject.warm_up(inputs)?;
    let line = format!("wss --json --duration 1h --window 1h {}", process.pid());
    let mut wss = Running::start(prmm(&line))?;
    let run = timed(subject, inputs, (&mut process, &cgroup), 600.0)?;
    let _ = wss.signal(Signal::INT);
    wss.finish(10.0)?;
    Ok((run, serde_json::from_str(&wss.stdout()).with_context(|| wss.stderr())?))
}

/// A run under `limit`, of a program that takes `free_seconds` without one.
pub fn limited(
    subject: Subject,
    inputs: &Inputs,
    limit: Option<u64>,
    free_seconds: f64,
) -> Result<Run> {
    let cgroup = Cgroup::new()?;
    let mut process = subject.start(inputs, &cgroup)?;
    if let Some(bytes) = limit {
        // cgroup v1 refuses a limit until it has swapped enough out.
        prmm_tests::eventually(20.0, || cgroup.set_limit(bytes))?;
    }
    if stopped(&mut process, PATIENCE * free_seconds, |_| _ = subject.warm_up(inputs)) {
        let seconds = f64::INFINITY;
        return Ok(Run { seconds, cut_short: Some("stopped"), ..Run::default() });
    }
    timed(subject, inputs, (&mut process, &cgroup), PATIENCE * free_seconds)
}
