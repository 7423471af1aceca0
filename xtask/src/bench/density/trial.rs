//! One run of the six services through their schedule.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::printed;
use prmm_tests::{Agent, Cgroup, IN_TIME, Running, Swap, eventually, prmm, scratch_dir};
use procfs::process::Process;
use regex_lite::Regex;

use super::schedule::{SLOT_SECONDS, Schedule};
use super::senpai::Senpai;
use super::tenants::{TENANTS, Tenant, Variable};
use crate::bench::prediction::run::looking;
use crate::bench::prediction::subjects::pids_in;
use crate::bench::requests::{Client, send_by};
use crate::bench::stock_go::servers::free_port;

const CONNECTIONS: usize = 4;
/// Each first gets this many seconds of its peak's requests, as fast as it can take them.
const WARM_UP: u32 = 10;
const ZRAM_BYTES: u64 = 2048 * MIB;
/// The shared limit of a run with plenty.
pub const PLENTY_MIB: u64 = 4096;

/// Who sends memory to compressed swap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaimer {
    Kernel,
    Senpai,
    Prmm,
}

#[derive(Clone, Debug, Default)]
pub struct Arrangement {
    /// `None` is plenty. The run then goes on after a service has failed.
    pub shared_mib: Option<u64>,
    pub own_mib: [Option<u64>; TENANTS.len()],
    pub variables: [Option<Variable>; TENANTS.len()],
    pub has_prmm: bool,
    /// Whether the agent's view is kept, as `density.prmm`. That takes CPU time.
    pub is_recorded: bool,
    pub reclaimer: Option<Reclaimer>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Served {
    pub percentile_ms: f64,
    pub cpu_seconds: f64,
}

#[derive(Debug, Default)]
pub struct Outcome {
    /// `None` for a service that was killed, failed a request, or never started.
    pub served: [Option<Served>; TENANTS.len()],
    /// What the agent or Senpai has used.
    pub other_cpu_seconds: f64,
    /// What no limit counts: the agent, and the most that compressed pages took.
    pub outside_mib: u64,
    /// The services' anonymous memory and the compressed pages, ten times a second.
    pub course_mib: Vec<u64>,
    /// The shared limit that `prmm report` plans, if it was recorded.
    pub planned_mib: Option<u64>,
}

struct Started<'a> {
    tenant: Tenant,
    port: u16,
    process: Running,
    cgroup: &'a Cgroup,
    _dir: tempfile::TempDir,
}

fn cpu_seconds(pids: impl IntoIterator<Item = i32>) -> f64 {
    let stats = pids.into_iter().filter_map(|pid| Process::new(pid).ok()?.stat().ok());
    stats.map(|stat| (stat.utime + stat.stime) as f64).sum::<f64>()
        / procfs::ticks_per_second() as f64
}

fn clients(tenant: Tenant, port: u16) -> Result<Vec<Client>> {
    (0..CONNECTIONS).map(|_| tenant.client(port)).collect()
}

fn start<'a>(
    tenant: Tenant,
    (cgroup, variable): (&'a Cgroup, Option<Variable>),
    agent: Option<&Agent>,
) -> Result<Started<'a>> {
    let (dir, port) = (scratch_dir()?, free_port()?);
    let plain = tenant.command(dir.path(), port)?;
    let mut command = agent.map_or(Command::new("env"), |agent| agent.reach(prmm("run --")));
    command.arg(plain.get_program()).args(plain.get_args()).current_dir(dir.path());
    command.env("LC_ALL", "C.UTF-8").envs(variable);
    let process = Running::start(cgroup.enclose(command)?)?;
    let is_dead = || pids_in(cgroup.dir()).is_empty() || cgroup.oom_kills().is_ok_and(|it| it > 0);
    eventually(IN_TIME, || if is_dead() { Ok(()) } else { tenant.answers(port) })?;
    tenant.fill(port, is_dead)?;
    send_by(&mut clients(tenant, port)?, u32::MAX, tenant.rate() * WARM_UP)?;
    Ok(Started { tenant, port, process, cgroup, _dir: dir })
}

/// It gives up once it `is_lost`.
fn serve(
    (tenant, port, cgroup): (Tenant, u16, &Cgroup),
    rates: &[u32],
    is_lost: impl Fn() -> bool,
) -> Result<Served> {
    let (began, before, mut latencies) =
        (Instant::now(), cpu_seconds(pids_in(cgroup.dir())), Vec::new());
    for (slot, &rate) in (1..).zip(rates) {
        ensure!(!is_lost(), "a service was killed");
        if rate > 0 {
            latencies.extend(send_by(&mut clients(tenant, port)?, rate, rate * SLOT_SECONDS)?);
        }
        let end = began + Duration::from_secs((slot * SLOT_SECONDS).into());
        ensure!(end.elapsed().as_secs() < SLOT_SECONDS.into(), "it has fallen a slot behind");
        std::thread::sleep(end.saturating_duration_since(Instant::now()));
    }
    ensure!(cgroup.oom_kills()? == 0 && tenant.answers(port).is_ok(), "it was killed");
    latencies.sort_by(f64::total_cmp);
    let cpu_seconds = cpu_seconds(pids_in(cgroup.dir())) - before;
    Ok(Served { percentile_ms: latencies[latencies.len() * 99 / 100], cpu_seconds })
}

fn serve_all(
    started: &[Option<Started>],
    schedule: &Schedule,
    is_lost: impl Fn() -> bool + Sync,
) -> Vec<Option<Served>> {
    std::thread::scope(|scope| {
        let services =
            started.iter().map(|one| one.as_ref().map(|it| (it.tenant, it.port, it.cgroup)));
        let spawn = |(at, service): (usize, Option<_>)| {
            let (service, is_lost) = (service?, &is_lost);
            Some(scope.spawn(move || serve(service, &schedule.rates(at), is_lost)))
        };
        let threads: Vec<_> = services.enumerate().map(spawn).collect();
        let end = |(thread, one): (Option<std::thread::ScopedJoinHandle<_>>, &Option<Started>)| {
            let (served, one): (Result<Served>, _) =
                (thread?.join().unwrap_or(Err(anyhow!("a client panicked"))), one.as_ref()?);
            let say =
                |error: &_| eprintln!("{:?}: {error:#}: {:.200}", one.tenant, one.process.stderr());
            served.inspect_err(say).ok()
        };
        threads.into_iter().zip(started).map(end).collect()
    })
}

fn planned_mib(mut trace: Running, recording: &str) -> Result<u64> {
    trace.signal(rustix::process::Signal::INT)?;
    trace.finish(IN_TIME)?;
    let page = printed(prmm(&format!("report {recording}")))?;
    let found = Regex::new(r#"id="shared">(\d+)"#)?.captures(&page);
    Ok(found.context("the report plans no shared limit")?[1].parse()?)
}

pub fn run(arrangement: &Arrangement, schedule: &Schedule) -> Result<Outcome> {
    let Arrangement { shared_mib, own_mib, ref variables, has_prmm, is_recorded, reclaimer } =
        *arrangement;
    let swap = reclaimer.map(|_| Swap::compressed(ZRAM_BYTES)).transpose()?;
    let shared = Cgroup::limited(shared_mib.unwrap_or(PLENTY_MIB) * MIB, swap.is_some())?;
    let cgroups = own_mib.iter().map(|mib| {
        let cgroup = shared.child()?;
        mib.map_or(Ok(()), |mib| cgroup.set_limit(mib * MIB)).map(|()| cgroup)
    });
    let cgroups = cgroups.collect::<Result<Vec<_>>>()?;
    let watches: String =
        cgroups.iter().map(|it| format!(" --watch {}", it.dir().display())).collect();
    let flag = if reclaimer == Some(Reclaimer::Prmm) { "--reclaim" } else { "" };
    let agent = has_prmm.then(|| Agent::start(&format!("{flag}{watches}"))).transpose()?;
    let recording = crate::bench::table::output_dir()?.join("density.prmm").display().to_string();
    let trace = agent.as_ref().filter(|_| is_recorded).map(|agent| {
        let _ = std::fs::remove_file(&recording);
        agent.trace(&format!("--record {recording}"))
    });

    let is_lost =
        || shared_mib.is_some() && cgroups.iter().any(|it| it.oom_kills().is_ok_and(|it| it > 0));
    let mut started: Vec<Option<Started>> = Vec::new();
    for (at, tenant) in TENANTS.into_iter().enumerate() {
        let one = start(tenant, (&cgroups[at], variables[at].clone()), agent.as_ref());
        started
            .push(one.inspect_err(|error| eprintln!("{tenant:?} did not start: {error:#}")).ok());
        if is_lost() || (shared_mib.is_some() && started[at].is_none()) {
            return Ok(Outcome::default());
        }
    }
    let agents_cpu = || cpu_seconds(agent.iter().map(|it| it.process.pid() as i32));
    let (mut outcome, mut compressed_bytes, before) = (Outcome::default(), 0, agents_cpu());
    let mut senpai = (reclaimer == Some(Reclaimer::Senpai)).then(Senpai::new);
    let look = || {
        senpai.iter_mut().for_each(|senpai| senpai.look(&cgroups));
        let bytes = swap.as_ref().and_then(Swap::compressed_bytes).unwrap_or(0);
        compressed_bytes = compressed_bytes.max(bytes);
        outcome.course_mib.extend(shared.private_bytes().map(|own| (own + bytes) / MIB));
    };
    let served = looking(look, || serve_all(&started, schedule, is_lost));
    outcome.served = std::array::from_fn(|at| served[at]);
    outcome.other_cpu_seconds =
        agents_cpu() - before + senpai.map_or(0.0, |it| it.spent.as_secs_f64());
    let status = agent.as_ref().map(Agent::status).transpose()?;
    let agent_bytes = status.and_then(|status| status["health"]["agent_rss_bytes"].as_u64());
    outcome.outside_mib = (compressed_bytes + agent_bytes.unwrap_or(0)).div_ceil(MIB);
    outcome.planned_mib = trace.map(|trace| planned_mib(trace?, &recording)).transpose()?;
    Ok(outcome)
}
