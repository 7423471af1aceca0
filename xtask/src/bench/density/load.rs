//! The requests that the services get, and what is measured of them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use prmm_tests::{Cgroup, Running};
use procfs::process::Process;

use super::schedule::{SLOT_SECONDS, Schedule};
use super::tenants::{TENANTS, Tenant};
use crate::bench::prediction::subjects::pids_in;
use crate::bench::requests::{Client, send_by};

const CONNECTIONS: usize = 4;
/// The clients stand for other machines, so they do not wait for a core.
const NICENESS: i32 = -20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Served {
    pub percentile_ms: f64,
    pub cpu_seconds: f64,
}

pub struct Started<'a> {
    pub tenant: Tenant,
    pub port: u16,
    pub process: Running,
    pub cgroup: &'a Cgroup,
    pub _dir: tempfile::TempDir,
}

pub struct Load<'a> {
    pub schedule: &'a Schedule,
    pub allowed_ms: [Option<f64>; TENANTS.len()],
    /// Whether one service's failure is that of all.
    pub ends_at_a_failure: bool,
}

pub fn cpu_seconds(pids: impl IntoIterator<Item = i32>) -> f64 {
    let stats = pids.into_iter().filter_map(|pid| Process::new(pid).ok()?.stat().ok());
    stats.map(|stat| (stat.utime + stat.stime) as f64).sum::<f64>()
        / procfs::ticks_per_second() as f64
}

pub fn clients(tenant: Tenant, port: u16) -> Result<Vec<Client>> {
    (0..CONNECTIONS).map(|_| tenant.client(port)).collect()
}

impl Load<'_> {
    /// It ends early, with the figures so far, once it is too slow or the run `is_lost`.
    fn serve(
        &self,
        at: usize,
        (port, cgroup): (u16, &Cgroup),
        is_lost: &AtomicBool,
    ) -> Result<Served> {
        rustix::process::setpriority_process(None, NICENESS)?;
        let (tenant, rates) = (TENANTS[at], self.schedule.rates(at));
        // How many are slower than the 99th percentile.
        let slower = (rates.iter().sum::<u32>() * SLOT_SECONDS / 100) as usize;
        let (began, before) = (Instant::now(), cpu_seconds(pids_in(cgroup.dir())));
        let (mut latencies, mut percentile_ms) = (Vec::new(), 0.0);
        for (slot, &rate) in (1..).zip(&rates) {
            if is_lost.load(Relaxed) {
                break;
            }
            if rate > 0 {
                latencies.extend(send_by(&mut clients(tenant, port)?, rate, rate * SLOT_SECONDS)?);
            }
            latencies.sort_by(|a, b| b.total_cmp(a));
            latencies.truncate(slower + 1);
            percentile_ms = latencies.get(slower).copied().unwrap_or(0.0);
            ensure!(cgroup.oom_kills()? == 0, "it was killed");
            if self.allowed_ms[at].is_some_and(|most| percentile_ms > most) {
                is_lost.fetch_or(self.ends_at_a_failure, Relaxed);
                break;
            }
            let end = began + Duration::from_secs((slot * SLOT_SECONDS).into());
            ensure!(end.elapsed().as_secs() < SLOT_SECONDS.into(), "it has fallen a slot behind");
            std::thread::sleep(end.saturating_duration_since(Instant::now()));
        }
        ensure!(cgroup.oom_kills()? == 0 && tenant.answers(port).is_ok(), "it was killed");
        let cpu_seconds = cpu_seconds(pids_in(cgroup.dir())) - before;
        Ok(Served { percentile_ms, cpu_seconds })
    }

    pub fn serve_all(&self, started: &[Option<Started>]) -> Vec<Option<Served>> {
        let is_lost = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for (at, one) in started.iter().enumerate() {
                let service = one.as_ref().map(|it| (it.port, it.cgroup));
                threads.push(scope.spawn(move || {
                    let served = service.map(|it| self.serve(at, it, is_lost)).transpose();
                    is_lost.fetch_or(served.is_err() && self.ends_at_a_failure, Relaxed);
                    served
                }));
            }
            let ended = threads
                .into_iter()
                .map(|it| it.join().unwrap_or(Err(anyhow!("a client panicked"))));
            let say = |(served, one): (Result<_>, &Option<Started>)| {
                let one = one.as_ref()?;
                let say = |error: &_| {
                    eprintln!("{:?}: {error:#}: {:.200}", one.tenant, one.process.stderr())
                };
                served.inspect_err(say).ok()?
            };
            ended.zip(started).map(say).collect()
        })
    }
}
