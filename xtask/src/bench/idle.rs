//! What a heap holds once its program is idle, and what the next burst of work pays for that.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::{Cgroup, Heap, Running};

use super::table::{Cell, Table};
use super::trial::Program;

const LIMIT_MIB: u64 = 2048;
const LIVE_MIB: u64 = 100;
const BUSY: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_secs(30);
/// A burst is this many orders of one unit, each given when the last has been answered.
const ORDERS: usize = 300;

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "g1,g1-25,serial,serial-25,parallel,parallel-25,z-25,shenandoah,node,dotnet,go-current-stock,guile"
    )]
    programs: Vec<Program>,
}

struct Resting {
    process: Running,
    cgroup: Cgroup,
    /// What it held before it had any data.
    outside_bytes: u64,
    since: Instant,
}

impl Resting {
    fn start(program: &Program, heap: &Heap) -> Result<Self> {
        let cgroup = Cgroup::limited(LIMIT_MIB * MIB, false)?;
        let mut process = Running::start(cgroup.enclose(program.runtime.command(heap))?)?;
        let ready = process.expect("ready")?;
        let (outside_bytes, began) =
            (cgroup.private_bytes().context("it is gone")?, Instant::now());
        while began.elapsed() < BUSY {
            process.work(LIVE_MIB, 20)?;
        }
        prmm_tests::http::probe(&ready);
        Ok(Self { process, cgroup, outside_bytes, since: Instant::now() })
    }

    /// What it holds after its rest, in MiB and in times its live data beside the rest; then the burst's
    /// 99th percentile in milliseconds.
    fn wake(&mut self) -> Result<[f64; 3]> {
        std::thread::sleep(IDLE.saturating_sub(self.since.elapsed()));
        let bytes = self.cgroup.private_bytes().context("it is gone")?;
        let time = |_| {
            let began = Instant::now();
            self.process.work(LIVE_MIB, 1).map(|_| began.elapsed().as_secs_f64() * 1000.0)
        };
        let mut times = (0..ORDERS).map(time).collect::<Result<Vec<_>>>()?;
        times.sort_by(f64::total_cmp);
        let multiple = bytes.saturating_sub(self.outside_bytes) as f64 / (LIVE_MIB * MIB) as f64;
        Ok([(bytes / MIB) as f64, multiple, times[ORDERS * 99 / 100]])
    }
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let heaps = [Heap::Stock, Heap::Prmm("--no-agent".into())];
    let mut results = vec![Vec::new(); flags.programs.len()];
    // A group's rests overlap, and it is small enough for each to be woken on time.
    let group = (IDLE.as_secs() / BUSY.as_secs() / 3) as usize;
    for _ in 0..runs {
        for (programs, results) in flags.programs.chunks(group).zip(results.chunks_mut(group)) {
            let each = programs
                .iter()
                .flat_map(|it| heaps.iter().map(move |heap| Resting::start(it, heap)));
            let woken = each.collect::<Result<Vec<_>>>()?.into_iter().map(|mut it| it.wake());
            let woken = woken.collect::<Result<Vec<_>>>()?;
            results
                .iter_mut()
                .zip(woken.as_chunks::<2>().0)
                .for_each(|(all, pair)| all.push(*pair));
        }
    }
    let columns = [
        "program",
        "MiB by default",
        "MiB with prmm",
        "times its live data",
        "next 99th percentile",
    ];
    let mut table = Table::new("After 30 s of rest", &columns);
    for (program, pairs) in flags.programs.iter().zip(results) {
        table.row([
            program.name.clone().into(),
            Cell::median(pairs.iter().map(|[default, _]| default[0]), 0),
            Cell::runs(pairs.iter().map(|[_, prmm]| prmm[0]), 0),
            Cell::median(pairs.iter().map(|[_, prmm]| prmm[1]), 2),
            Cell::runs(pairs.iter().map(|[default, prmm]| prmm[2] / default[2]), 2),
        ]);
    }
    table.publish()
}
