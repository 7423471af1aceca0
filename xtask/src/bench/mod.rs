//! `cargo xtask bench`. `docs/benchmarks.md` has the results.

mod accuracy;
mod build;
mod cost;
pub mod density;
mod freed;
mod halving;
mod heaps;
mod hybrid;
mod idle;
mod on_disk;
mod prediction;
mod reaction;
mod reclaim;
mod requests;
mod services;
pub mod stats;
mod steady;
mod stock_go;
pub mod table;
mod trial;
mod views;

use anyhow::Result;
use clap::{Args, Subcommand};
use heaps::Scenario;
use prmm_tests::Host;
use trial::Program;

use crate::{shell, vm, workloads};

#[derive(Args, Debug)]
#[group(skip)]
pub struct Flags {
    /// How many times to run each thing that is compared
    #[arg(long, global = true, default_value_t = 3)]
    runs: usize,
    /// With none, the four main scenarios, on Guile
    #[command(subcommand)]
    benchmark: Option<Benchmark>,
    #[command(flatten)]
    heaps: heaps::Flags,
}

#[derive(Args, Debug)]
struct Programs {
    #[arg(long, value_delimiter = ',', default_value = "guile,g1,serial,go-current,node")]
    programs: Vec<Program>,
}

#[derive(Subcommand, Debug)]
enum Benchmark {
    /// The least memory for six real services, with prmm and in the usual ways
    Density(density::Flags),
    /// How soon --reclaim takes those services to their size, against a loop that follows pressure
    Settling,
    /// What each runtime holds once it is idle, and what its next burst pays for that
    Idle(idle::Flags),
    /// Heaps with no limit
    Plenty(heaps::Flags),
    /// Heaps under a steady limit
    Tight(heaps::Flags),
    /// Long runs under a limit against one flag, with pauses and memory beside the work done
    Steady(steady::Flags),
    /// Ant with forked JVMs beside tsc, under one limit
    Build(build::Flags),
    /// Heaps beside a neighbour that comes and goes
    Neighbour(heaps::Flags),
    /// Heaps that share a limit, and peak at different times
    Shared(heaps::Flags),
    /// Heaps beside a neighbour that holds memory and does not use it
    Cold(heaps::Flags),
    /// Whether each runtime survives a neighbour at full speed without swap, and how long that waits
    Growth(reaction::Flags),
    /// The time that each runtime takes to give memory back
    Shrink(Programs),
    /// Other people's Go servers, against GOMEMLIMIT and beside a neighbour
    StockGo(stock_go::Flags),
    /// What Python and Ruby give back of what they have freed, and what that costs
    Freed,
    /// `prmm shrink` of a busy Tomcat, to half of its limit
    Halving,
    /// The hybrid heap: its pauses, its messages, and its time beside a neighbour
    Hybrid(hybrid::Flags),
    /// What the agent costs for one busy process
    Overhead,
    /// Cost and accuracy, against clear_refs
    Wss,
    /// Accuracy against DAMON, on the 6.12 kernel under QEMU
    Damon,
    /// Whether the advice suits real services, and whether the curve predicts their slowdown
    Prediction(prediction::Flags),
    /// Heaps whose programs read a file that is larger than their limit
    Cache(on_disk::Flags),
    /// What the probes add to a read of a file
    Reads,
    /// How far the kernel's reclaim is from LRU
    Reclaim,
    /// What the probes add to a page fault, and what the client's check takes
    Paths,
    /// The cost of many processes
    Scale,
    /// The speed of trace, top and report
    Views,
}

impl Flags {
    /// Installs and builds what the benchmark runs, apart from prmm's own programs.
    pub fn prepare(&self) -> Result<()> {
        use Benchmark::{
            Build, Cache, Damon, Overhead, Paths, Prediction, Reads, Reclaim, Scale, Views, Wss,
        };
        match self.benchmark {
            Some(Damon | Overhead | Paths | Reads | Reclaim | Scale | Wss) => Ok(()),
            Some(Benchmark::Density(_) | Benchmark::Settling) => density::prepare(),
            Some(Build(_)) => build::prepare(),
            Some(Benchmark::StockGo(_)) => stock_go::prepare(),
            Some(Benchmark::Hybrid(_)) => hybrid::prepare(),
            Some(Views) => shell::install(&["tmux"]),
            Some(Prediction(ref flags)) => prediction::prepare(flags),
            Some(Cache(_)) => on_disk::prepare(),
            _ => workloads::prepare().and_then(|()| workloads::prepare_javac()),
        }
    }
}

/// Runs each of `things` `runs` times, taking turns and starting each round with the next, so that
/// the machine's drift falls on all alike. Gives each thing's results in the order of the rounds.
pub fn interleaved<T, R>(
    runs: usize,
    things: &[T],
    mut run: impl FnMut(&T) -> Result<R>,
) -> Result<Vec<Vec<R>>> {
    let mut results: Vec<Vec<R>> = things.iter().map(|_| Vec::new()).collect();
    for round in 0..runs {
        for index in (0..things.len()).map(|turn| (round + turn) % things.len()) {
            results[index].push(run(&things[index])?);
        }
    }
    Ok(results)
}

pub fn run(flags: &Flags) -> Result<()> {
    let _host = Host::claim()?;
    let runs = flags.runs;
    let Some(benchmark) = &flags.benchmark else {
        let main = [Scenario::Plenty, Scenario::Tight, Scenario::Neighbour, Scenario::Shared];
        return main.into_iter().try_for_each(|scenario| heaps::run(scenario, &flags.heaps, runs));
    };
    match benchmark {
        Benchmark::Density(flags) => density::run(flags, runs),
        Benchmark::Settling => density::settling::run(),
        Benchmark::Idle(flags) => idle::run(flags, runs),
        Benchmark::Plenty(heaps) => heaps::run(Scenario::Plenty, heaps, runs),
        Benchmark::Tight(heaps) => heaps::run(Scenario::Tight, heaps, runs),
        Benchmark::Steady(flags) => steady::run(flags, runs),
        Benchmark::Build(flags) => build::run(flags, runs),
        Benchmark::Neighbour(heaps) => heaps::run(Scenario::Neighbour, heaps, runs),
        Benchmark::Shared(heaps) => heaps::run(Scenario::Shared, heaps, runs),
        Benchmark::Cold(heaps) => heaps::run(Scenario::Cold, heaps, runs),
        Benchmark::Growth(flags) => reaction::growth(flags, runs),
        Benchmark::Shrink(Programs { programs }) => reaction::shrink(programs, runs),
        Benchmark::StockGo(flags) => stock_go::run(flags, runs),
        Benchmark::Freed => freed::run(runs),
        Benchmark::Halving => halving::run(runs),
        Benchmark::Hybrid(flags) => hybrid::run(flags, runs),
        Benchmark::Overhead => cost::one_process("Overhead", &[(1024, 256)], runs),
        Benchmark::Wss => {
            cost::one_process(
                "Cost of one busy process",
                &[(1024, 256), (1024, 1024), (10_240, 64), (10_240, 10_240)],
                runs,
            )?;
            accuracy::run(false, runs)
        }
        Benchmark::Damon if std::env::var_os("PRMM_VM_SETTINGS").is_some() => {
            accuracy::run(true, runs)
        }
        Benchmark::Damon => vm::run_self(&format!("bench damon --runs {runs}")),
        Benchmark::Prediction(flags) => prediction::run(flags, runs),
        Benchmark::Cache(flags) => on_disk::run(flags, runs),
        Benchmark::Reads => cost::reads(runs),
        Benchmark::Reclaim => reclaim::run(runs),
        Benchmark::Paths => cost::paths(runs),
        Benchmark::Scale => cost::scale(runs),
        Benchmark::Views => views::run(runs),
    }
}
