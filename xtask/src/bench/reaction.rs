//! How fast runtimes give memory back: to a neighbour that grows, and when their budget is cut.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Heap, Running, eventually, holds, workload};

use super::table::{Cell, Table};
use super::trial::Program;

const NEIGHBOUR_MIB: u64 = 400;
const USUAL_RATE_MIB: u64 = 200;
const FASTER_MIB: [u64; 3] = [400, 800, 1600];
const SLOWER_MIB: [u64; 3] = [140, 100, 50];
const WARM_UP: Duration = Duration::from_secs(4);
/// More work than any of these runs has time for.
const ENDLESS: u64 = 1_000_000;

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(long, value_delimiter = ',', default_value = "guile,g1,serial,go-current,node")]
    programs: Vec<Program>,
    /// Go on to other rates, to find the fastest that each survives
    #[arg(long)]
    fastest: bool,
    /// The live data in MiB, instead of each program's usual
    #[arg(long, requires = "limit")]
    live: Option<u64>,
    /// The limit in MiB, instead of each program's usual
    #[arg(long)]
    limit: Option<u64>,
    /// The MiB of it that another neighbour holds from the start
    #[arg(long, requires = "limit")]
    resting: Option<u64>,
}

/// Starts a program, lets its heap grow for a while, and leaves it working.
fn busy(program: &Program, heap: &Heap, cgroup: &Cgroup, agent: &Agent) -> Result<Running> {
    let mut process = Running::ready(cgroup.enclose(agent.reach(program.runtime.command(heap)))?)?;
    let began = Instant::now();
    while began.elapsed() < WARM_UP {
        process.work(program.live_mib, program.units.div_ceil(20))?;
    }
    process.order(program.live_mib, ENDLESS)?;
    Ok(process)
}

fn grow(cgroup: &Cgroup, mib: u64, rate_mib: u64) -> Result<Running> {
    Running::ready(cgroup.enclose(workload(&format!("grow --size {mib}M --rate {rate_mib}M")))?)
}

impl Flags {
    fn limit_mib(&self, program: &Program) -> u64 {
        self.limit.unwrap_or(program.tight_mib + NEIGHBOUR_MIB)
    }

    /// The limit, and the neighbour that rests under it.
    fn stage(&self, program: &Program) -> Result<(Cgroup, Option<Running>)> {
        let cgroup = Cgroup::limited(self.limit_mib(program) * MIB, false)?;
        let rest = |mib| -> Result<Running> {
            let mut neighbour = grow(&cgroup, mib, FASTER_MIB[2])?;
            neighbour.expect("grown").map(|_| neighbour)
        };
        let resting = self.resting.map(rest).transpose()?;
        Ok((cgroup, resting))
    }

    /// The most that the program survives without prmm, less a little. Under its usual limit, that is
    /// at least the usual neighbour.
    fn neighbour_mib(&self, program: &Program, agent: &Agent) -> Result<u64> {
        let (cgroup, _resting) = self.stage(program)?;
        let process = busy(program, &Heap::Stock, &cgroup, agent);
        std::thread::sleep(WARM_UP);
        if cgroup.oom_kills()? == 0 {
            process?;
        }
        let peak_mib = cgroup.peak_bytes().context("the cgroup has no figure for its peak")? / MIB;
        let own_mib = peak_mib.saturating_sub(self.resting.unwrap_or(0));
        let left_mib = self.limit_mib(program).saturating_sub(peak_mib + own_mib / 16);
        let mib = left_mib.max(if self.limit.is_none() { NEIGHBOUR_MIB } else { 0 });
        ensure!(mib > 0, "the stock heap of {} leaves nothing of the limit", program.name);
        Ok(mib)
    }

    /// The rate that the neighbour reached, in MiB a second, if nobody was killed.
    fn survives(
        &self,
        program: &Program,
        agent: &Agent,
        mib: u64,
        rate_mib: u64,
    ) -> Result<Option<f64>> {
        let (cgroup, _resting) = self.stage(program)?;
        let mut process = busy(program, &Heap::Prmm(String::new()), &cgroup, agent)?;
        let mut neighbour = grow(&cgroup, mib, rate_mib)?;
        let reached = neighbour.expect("grown").ok().and_then(|rate| rate.parse::<f64>().ok());
        std::thread::sleep(Duration::from_millis(300));
        Ok(reached
            .filter(|_| process.is_alive() && cgroup.oom_kills().is_ok_and(|kills| kills == 0))
            .map(|rate| rate / MIB as f64))
    }
}

fn slowest_if_all_survived(runs: Vec<Option<f64>>) -> Option<f64> {
    runs.into_iter().collect::<Option<Vec<f64>>>()?.into_iter().reduce(f64::min)
}

/// Without swap: `runs` at the usual rate. Then, if asked, two at each faster one until there is a
/// kill, or at each slower one until there is none.
pub fn growth(flags: &Flags, runs: usize) -> Result<()> {
    let agent = Agent::start("")?;
    let mut table = Table::new(
        "Growth: a neighbour takes what the stock heap leaves, no swap",
        &["program", "neighbour MiB", "runs at 200 MiB/s", "killed", "fastest survived, MiB/s"],
    );
    for program in &flags.programs {
        let program =
            &Program { live_mib: flags.live.unwrap_or(program.live_mib), ..program.clone() };
        let mib = flags.neighbour_mib(program, &agent)?;
        let at = |rate, runs| {
            (0..runs)
                .map(|_| flags.survives(program, &agent, mib, rate))
                .collect::<Result<Vec<_>>>()
        };
        let first = at(USUAL_RATE_MIB, runs)?;
        let killed = first.iter().filter(|reached| reached.is_none()).count();
        let mut fastest = slowest_if_all_survived(first);
        let rates = if killed == 0 { &FASTER_MIB } else { &SLOWER_MIB };
        for &rate in rates.iter().filter(|_| flags.fastest) {
            let reached = slowest_if_all_survived(at(rate, 2)?);
            fastest = reached.or(fastest);
            if reached.is_some() != (killed == 0) {
                break;
            }
        }
        table.row([
            program.name.as_str().into(),
            mib.to_string().into(),
            runs.to_string().into(),
            killed.to_string().into(),
            Cell::Number(fastest, 0),
        ]);
    }
    table.publish()
}

/// The time from a cut in a busy program's budget until its cgroup's use is down to it, and the MiB
/// given back. A lower limit would kill it first, so the cut comes from a participant's `--min`.
fn shrink_once(program: &Program, agent: &Agent) -> Result<Option<(f64, f64)>> {
    let cgroup = Cgroup::limited(3 * program.tight_mib * MIB, false)?;
    let _process = busy(program, &Heap::Prmm(String::new()), &cgroup, agent)?;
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
