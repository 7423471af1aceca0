//! How fast runtimes give memory back: to a neighbour that grows, and when their budget is cut.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Grown, Heap, Running, Runtime, eventually, holds, workload};
use rustix::process::Signal;

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::{Program, Scene, Stage, holds_said, keep_log};

/// What the usual limit has beyond one that is tight for the program.
const SPARE_MIB: u64 = 400;
const WARM_UP: Duration = Duration::from_secs(4);
/// How long a quota is in force before the neighbour starts.
const QUOTA_LEAD: Duration = Duration::from_millis(300);
/// How long the heap must live beside the grown neighbour.
const AFTERMATH: Duration = Duration::from_millis(500);

/// The processor time that the heap has while the neighbour grows.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Cores {
    All,
    #[value(name = "0.1")]
    Tenth,
}

/// What there is of the agent while the neighbour grows.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum AgentState {
    Running,
    Absent,
    /// By SIGSTOP, as the neighbour starts
    Stopped,
    /// By SIGKILL, as the neighbour starts
    Killed,
}

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "g1,serial,parallel,z,shenandoah,go-current-stock,node,erlang,mono,guile"
    )]
    programs: Vec<Program>,
    /// The runs take turns at each of these with each of --agent
    #[arg(long, value_delimiter = ',', default_value = "all,0.1")]
    cores: Vec<Cores>,
    #[arg(long, value_delimiter = ',', default_value = "running,absent,stopped,killed")]
    agent: Vec<AgentState>,
    /// The neighbour's pages, which change after each round of those
    #[arg(long, value_delimiter = ',', default_value = "small,huge", value_parser = ["small", "huge"])]
    pages: Vec<String>,
    /// More flags for `prmm run`, as one argument
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    run_flags: String,
    /// The live data in MiB, instead of each program's usual
    #[arg(long, requires = "limit")]
    live: Option<u64>,
    /// The limit in MiB, instead of each program's usual
    #[arg(long)]
    limit: Option<u64>,
}

/// Lets a program's heap grow for a while, and leaves it working.
fn warm_up(process: &mut Running, program: &Program) -> Result<()> {
    process.expect("ready")?;
    process.warm_up(program.live_mib, program.units.div_ceil(20), WARM_UP)
}

/// A program, its limit, and a neighbour that fits beside its default heap.
struct Contest<'a> {
    program: &'a Program,
    stage: Stage,
    default_peak_mib: u64,
    neighbour_mib: u64,
}

/// One run under prmm.
struct Run {
    cores: Cores,
    /// What the heap's cgroup held before the neighbour came.
    before_mib: Option<f64>,
    is_killed: bool,
    /// `None` after a kill, or any other failure.
    grown: Option<Grown>,
}

impl<'a> Contest<'a> {
    /// Runs the program once without prmm. One run may miss the highest peak, so the neighbour
    /// leaves a sixteenth more.
    fn measure(program: &'a Program, limit_mib: u64) -> Result<Self> {
        let stage = Stage { limit_mib: Some(limit_mib), ..Stage::default() };
        let scene = Scene::set(&stage, &Heap::Stock)?;
        let mut process = scene.start(program, &Heap::Stock)?;
        let failed = || format!("{} fails in {limit_mib} MiB without prmm", program.name);
        warm_up(&mut process, program).with_context(failed)?;
        std::thread::sleep(WARM_UP);
        ensure!(process.is_alive(), "{}: {}", failed(), process.stderr());
        let peak = scene.cgroup.peak_bytes().context("the cgroup has no figure for its peak")?;
        let default_peak_mib = peak.div_ceil(MIB);
        let neighbour_mib = limit_mib.saturating_sub(default_peak_mib + default_peak_mib / 16);
        ensure!(neighbour_mib > 0, "the default heap of {} fills the limit", program.name);
        Ok(Self { program, stage, default_peak_mib, neighbour_mib })
    }

    /// The neighbour's MiB a second with the limit to itself.
    fn speed_alone(&self) -> Result<f64> {
        let scene = Scene::set(&self.stage, &Heap::Stock)?;
        Ok(scene.cgroup.neighbour(self.neighbour_mib)?.grown()?.mib_per_second)
    }

    fn run(
        &self,
        (cores, agent, pages): (Cores, AgentState, &str),
        run_flags: &str,
    ) -> Result<Run> {
        let alone = if agent == AgentState::Absent { "--no-agent" } else { "" };
        let heap = Heap::Prmm(format!("--verbose {alone} {run_flags}"));
        let scene = Scene::set(&self.stage, &heap)?;
        let (cgroup, mut before_mib) = (&scene.cgroup, None);
        let mut process = scene.start(self.program, &heap)?;
        let mut contend = || -> Result<Grown> {
            warm_up(&mut process, self.program)?;
            let quota = (cores == Cores::Tenth).then(|| cgroup.throttle(0.1)).transpose()?;
            if quota.is_some() {
                std::thread::sleep(QUOTA_LEAD);
            }
            before_mib = cgroup.used_bytes().map(|bytes| (bytes / MIB) as f64);
            match (&scene.agent, agent) {
                (Some(own), AgentState::Stopped) => own.process.signal(Signal::STOP)?,
                (Some(own), AgentState::Killed) => own.process.signal(Signal::KILL)?,
                _ => {}
            }
            let grow = workload(&format!("grow --size {}M --backing {pages}", self.neighbour_mib));
            let mut neighbour = Running::ready(cgroup.enclose(grow)?)?;
            let grown = neighbour.grown().context("the neighbour did not grow")?;
            std::thread::sleep(AFTERMATH);
            ensure!(process.is_alive(), "the program ended");
            Ok(grown)
        };
        let (grown, is_killed) = (contend(), cgroup.oom_kills()? > 0);
        let log = || keep_log(self.program, &process).map(|path| path.display().to_string());
        let verdict = match &grown {
            _ if is_killed => format!("KILLED, see {}", log()?),
            Err(error) => format!("FAILED, see {}: {error:#}", log()?),
            Ok(grown) => format!("the neighbour waited {:.2} s", grown.held_up_seconds),
        };
        eprintln!(
            "{}, cores {cores:?}, agent {agent:?}, {pages} pages: {:.0} MiB before, {} holds, {verdict}",
            self.program.name,
            before_mib.unwrap_or(f64::NAN),
            holds_said(&process.stderr()),
        );
        Ok(Run { cores, before_mib, is_killed, grown: grown.ok().filter(|_| !is_killed) })
    }
}

/// Without swap: `runs` of each program, which take turns at the conditions.
pub fn growth(flags: &Flags, runs: usize) -> Result<()> {
    let mut table = Table::new(
        "Growth: a neighbour takes what the default heap leaves, at full speed, no swap",
        &[
            "program",
            "limit MiB",
            "neighbour MiB",
            "its MiB/s alone",
            "MiB before it",
            "default peak MiB",
            "runs",
            "killed",
            "failed otherwise",
            "median wait s, all cores",
            "worst wait s, all cores",
            "median wait s, 0.1 core",
            "worst wait s, 0.1 core",
        ],
    );
    let with_each_cores = |&agent| flags.cores.iter().map(move |&cores| (cores, agent));
    let round = flags.agent.iter().flat_map(with_each_cores);
    let rounds = flags
        .pages
        .iter()
        .flat_map(|pages| round.clone().map(move |(cores, agent)| (cores, agent, pages.as_str())));
    let conditions = rounds.cycle().take(runs);
    for program in &flags.programs {
        let program =
            &Program { live_mib: flags.live.unwrap_or(program.live_mib), ..program.clone() };
        // Erlang's garbage comes to many times its live data.
        let spare_mib = if program.runtime == Runtime::Erlang { 4 * SPARE_MIB } else { SPARE_MIB };
        let limit_mib = flags.limit.unwrap_or(program.tight_mib + spare_mib);
        let contest = Contest::measure(program, limit_mib)?;
        let speeds = (0..3).map(|_| contest.speed_alone()).collect::<Result<Vec<_>>>()?;
        let run = |condition| contest.run(condition, &flags.run_flags);
        let results = conditions.clone().map(run).collect::<Result<Vec<_>>>()?;
        let killed = results.iter().filter(|run| run.is_killed).count();
        let unfinished = results.iter().filter(|run| run.grown.is_none()).count();
        let mut row = vec![
            program.name.as_str().into(),
            limit_mib.to_string().into(),
            contest.neighbour_mib.to_string().into(),
            Cell::median(speeds, 0),
            Cell::median(results.iter().filter_map(|run| run.before_mib), 0),
            contest.default_peak_mib.to_string().into(),
            runs.to_string().into(),
            killed.to_string().into(),
            (unfinished - killed).to_string().into(),
        ];
        for cores in [Cores::All, Cores::Tenth] {
            let own = results.iter().filter(|run| run.cores == cores);
            let waits = Spread::of(own.filter_map(|run| Some(run.grown?.held_up_seconds)));
            row.push(Cell::Number(waits.map(|waits| waits.median), 2));
            row.push(Cell::Number(waits.map(|waits| waits.max), 2));
        }
        table.row(row);
    }
    table.publish()
}

/// The time from a cut in a busy program's budget until its cgroup's use is down to it, and the MiB
/// given back. A lower limit would kill it first, so the cut comes from a participant's `--min`.
fn shrink_once(program: &Program, agent: &Agent) -> Result<Option<(f64, f64)>> {
    let cgroup = Cgroup::limited(3 * program.tight_mib * MIB, false)?;
    let command = agent.reach(program.runtime.command(&Heap::Prmm(String::new())));
    let mut process = Running::start(cgroup.enclose(command)?)?;
    warm_up(&mut process, program)?;
    let from = cgroup.used_bytes().context("the cgroup has no figure for its use")?;
    let goal = (program.tight_mib * MIB).min(from * 4 / 5);
    let mut claimant = workload("participant");
    claimant
        .env("PRMM_MIN", (3 * program.tight_mib * MIB * 49 / 50 - goal).to_string())
        .env("PRMM_WEIGHT", "100");
    let _claimant = Running::ready(cgroup.enclose(agent.reach(claimant))?)?;
    let began = Instant::now();
    let fell = eventually(10.0, || holds!(cgroup.used_bytes() <= Some(goal + goal / 20)));
    Ok(fell.ok().map(|()| (began.elapsed().as_secs_f64(), ((from - goal) / MIB) as f64)))
}

pub fn shrink(programs: &[Program], runs: usize) -> Result<()> {
    let agent = Agent::start("")?;
    let results = super::interleaved(runs, programs, |program| shrink_once(program, &agent))?;
    let mut table = Table::new(
        "Shrink: the time to give memory back",
        &["program", "seconds", "MiB given back", "not within 10 s"],
    );
    for (program, results) in programs.iter().zip(results) {
        let fell = || results.iter().flatten();
        let failures = results.len() - fell().count();
        table.row([
            program.name.as_str().into(),
            Cell::runs(fell().map(|(seconds, _)| *seconds), 1),
            Cell::median(fell().map(|(_, mib)| *mib), 0),
            failures.to_string().into(),
        ]);
    }
    table.publish()
}
