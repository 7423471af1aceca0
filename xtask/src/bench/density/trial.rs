//! One run of the six services through their schedule.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::check::printed;
use prmm_tests::{Agent, Cgroup, IN_TIME, Running, Swap, eventually, prmm, scratch_dir};
use regex_lite::Regex;

use super::course::Course;
use super::load::{Load, Served, Started, clients, cpu_seconds};
use super::schedule::Schedule;
use super::senpai::Senpai;
use super::tenants::{TENANTS, Tenant, Variable};
use crate::bench::prediction::run::looking;
use crate::bench::prediction::subjects::pids_in;
use crate::bench::requests::send_by;
use crate::bench::stock_go::servers::free_port;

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
    /// A service whose 99th percentile is sure to pass this has failed, and the run need not go on.
    pub allowed_ms: [Option<f64>; TENANTS.len()],
    /// Whether to draw what each holds as it goes.
    pub is_shown: bool,
}

#[derive(Debug, Default)]
pub struct Outcome {
    /// `None` for a service that was killed, failed a request, or never started.
    pub served: [Option<Served>; TENANTS.len()],
    /// What the agent or Senpai has used.
    pub other_cpu_seconds: f64,
    /// What no limit counts: the agent, and the most that compressed pages took.
    pub outside_mib: u64,
    /// How long they took to start, one after another. The course begins then.
    pub starting_seconds: f64,
    pub course: Course,
    /// The shared limit that `prmm report` plans, if it was recorded.
    pub planned_mib: Option<u64>,
}

impl Outcome {
    pub fn cpu_seconds(&self) -> f64 {
        self.served.iter().flatten().map(|it| it.cpu_seconds).sum::<f64>() + self.other_cpu_seconds
    }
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

fn planned_mib(mut trace: Running, recording: &str) -> Result<u64> {
    trace.signal(rustix::process::Signal::INT)?;
    trace.finish(IN_TIME)?;
    let page = printed(prmm(&format!("report {recording}")))?;
    let found = Regex::new(r#"id="shared">(\d+)"#)?.captures(&page);
    Ok(found.context("the report plans no shared limit")?[1].parse()?)
}

pub fn run(arrangement: &Arrangement, schedule: &Schedule) -> Result<Outcome> {
    let Arrangement {
        shared_mib, own_mib, ref variables, has_prmm, is_recorded, reclaimer, ..
    } = *arrangement;
    let swap = reclaimer.map(|_| Swap::compressed(ZRAM_BYTES)).transpose()?;
    let shared = Cgroup::limited(shared_mib.unwrap_or(PLENTY_MIB) * MIB, swap.is_some())?;
    let cgroups = own_mib.iter().map(|mib| {
        let cgroup = shared.child()?;
        mib.map_or(Ok(()), |mib| cgroup.set_limit(mib * MIB)).map(|()| cgroup)
    });
    let cgroups = cgroups.collect::<Result<Vec<_>>>()?;
    // Budgets need no more than the agent's default, which is to watch those that take part.
    let watched = cgroups.iter().filter(|_| is_recorded || reclaimer.is_some());
    let watches: String = watched.map(|it| format!(" --watch {}", it.dir().display())).collect();
    let flag = if reclaimer == Some(Reclaimer::Prmm) { "--reclaim" } else { "" };
    let agent = has_prmm.then(|| Agent::start(&format!("{flag}{watches}"))).transpose()?;
    let recording = crate::bench::table::output_dir()?.join("density.prmm").display().to_string();
    let trace = agent.as_ref().filter(|_| is_recorded).map(|agent| {
        let _ = std::fs::remove_file(&recording);
        agent.trace(&format!("--record {recording}"))
    });

    let (mut started, began) = (Vec::new(), Instant::now());
    for (at, tenant) in TENANTS.into_iter().enumerate() {
        let one = start(tenant, (&cgroups[at], variables[at].clone()), agent.as_ref());
        started
            .push(one.inspect_err(|error| eprintln!("{tenant:?} did not start: {error:#}")).ok());
        let killed =
            TENANTS.iter().zip(&cgroups).find(|it| it.1.oom_kills().is_ok_and(|it| it > 0));
        if shared_mib.is_some() && (killed.is_some() || started[at].is_none()) {
            killed.inspect(|(tenant, _)| eprintln!("{tenant:?} was killed"));
            return Ok(Outcome::default());
        }
    }
    let agents_cpu = || cpu_seconds(agent.iter().map(|it| it.process.pid() as i32));
    let (mut outcome, mut compressed_bytes, before) = (Outcome::default(), 0, agents_cpu());
    outcome.starting_seconds = began.elapsed().as_secs_f64();
    outcome.course = Course::begin(shared_mib.filter(|_| arrangement.is_shown));
    let mut senpai = (reclaimer == Some(Reclaimer::Senpai)).then(Senpai::new);
    let look = || {
        senpai.iter_mut().for_each(|senpai| senpai.look(&cgroups));
        let bytes = swap.as_ref().and_then(Swap::compressed_bytes).unwrap_or(0);
        compressed_bytes = compressed_bytes.max(bytes);
        outcome.course.look(&cgroups, bytes);
    };
    let load = Load {
        schedule,
        allowed_ms: arrangement.allowed_ms,
        ends_at_a_failure: shared_mib.is_some(),
    };
    let served = looking(look, || load.serve_all(&started));
    outcome.served = std::array::from_fn(|at| served[at]);
    outcome.other_cpu_seconds =
        agents_cpu() - before + senpai.map_or(0.0, |it| it.spent.as_secs_f64());
    let status = agent.as_ref().map(Agent::status).transpose()?;
    let agent_bytes = status.and_then(|status| status["health"]["agent_rss_bytes"].as_u64());
    outcome.outside_mib = (compressed_bytes + agent_bytes.unwrap_or(0)).div_ceil(MIB);
    outcome.planned_mib = trace.map(|trace| planned_mib(trace?, &recording)).transpose()?;
    Ok(outcome)
}
