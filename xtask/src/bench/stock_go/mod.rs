//! Stock Go servers under a limit that their stock heaps would pass: against `GOMEMLIMIT`, and beside
//! a neighbour.

pub mod servers;

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;
use prmm_tests::{Heap, Running, prmm, scratch_dir, workload};
use servers::Server;

use super::stats::Spread;
use super::table::{Cell, Table};
use super::trial::{Scene, Stage};

/// The limit, in percent of the stock peak.
const TIGHT: u64 = 85;
/// `GOMEMLIMIT`, in percent of the limit.
const SWEEP: [u64; 2] = [92, 80];
const NEIGHBOUR_MIB: u64 = 400;
const WARM_UP: Duration = Duration::from_secs(3);

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "prometheus,pushgateway,influxdb"
    )]
    programs: Vec<Server>,
    /// The seconds that count, under the steady limit
    #[arg(long, default_value_t = 30)]
    seconds: u64,
    /// The runs beside a neighbour
    #[arg(long, default_value_t = 10)]
    neighbours: usize,
}

pub fn prepare() -> Result<()> {
    Server::value_variants().iter().try_for_each(|server| server.program().map(drop))
}

#[derive(Clone, Copy)]
struct Figures {
    requests_a_second: f64,
    longest_ms: f64,
    /// The most that it held after a request, without its files.
    peak_mib: u64,
}

#[derive(Clone, Copy)]
struct Trial {
    server: Server,
    exporter: u16,
    limit_mib: Option<u64>,
    time: Duration,
    has_neighbour: bool,
}

impl Trial {
    fn load(&self, port: u16, pid: u32, time: Duration) -> Result<Figures> {
        let (began, mut done, mut longest, mut peak) = (Instant::now(), 0.0, Duration::ZERO, 0);
        while began.elapsed() < time {
            let asked = Instant::now();
            self.server.ask(port)?;
            (done, longest) = (done + 1.0, longest.max(asked.elapsed()));
            let status = kernel_file::read(format!("/proc/{pid}/status"))?;
            peak = peak.max(field(&status, "RssAnon").unwrap_or(0));
        }
        Ok(Figures {
            requests_a_second: done / began.elapsed().as_secs_f64(),
            longest_ms: longest.as_secs_f64() * 1000.0,
            peak_mib: peak / MIB,
        })
    }

    /// `None` if anything was killed.
    fn run(&self, heap: &Heap) -> Result<Option<Figures>> {
        let scene = Scene::set(&Stage { limit_mib: self.limit_mib, ..Stage::default() }, heap)?;
        let (dir, port, program) = (scratch_dir()?, servers::free_port()?, self.server.program()?);
        let mut command = match heap {
            Heap::Prmm(flags) => prmm(&format!("run {flags} -- {program}")),
            _ => Command::new(program),
        };
        if let Heap::GoLimit(mib) = heap {
            command.env("GOMEMLIMIT", format!("{mib}MiB"));
        }
        command.args(self.server.configure(dir.path(), port, self.exporter)?.split(' '));
        command.current_dir(dir.path());
        let process = scene.start_command(command)?;
        let is_killed = || scene.cgroup.oom_kills().is_ok_and(|kills| kills > 0);
        let measure = || {
            self.server.fill(port, is_killed)?;
            self.load(port, process.pid(), WARM_UP)?;
            let grow = workload(&format!("grow --size {NEIGHBOUR_MIB}M --rate 200M"));
            let neighbour = self.has_neighbour.then(|| Running::ready(scene.cgroup.enclose(grow)?));
            let mut neighbour = neighbour.transpose()?;
            let figures = self.load(port, process.pid(), self.time)?;
            neighbour.iter_mut().try_for_each(|it| it.expect_within("grown", 2.0).map(drop))?;
            anyhow::Ok(figures)
        };
        match measure() {
            _ if is_killed() => Ok(None),
            figures => figures.map(Some).with_context(|| process.stderr()),
        }
    }
}

fn kills(runs: &[Option<Figures>]) -> String {
    format!("{} of {}", runs.iter().filter(|run| run.is_none()).count(), runs.len())
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let mut table = Table::new(
        "Stock Go: 100,000 series, no swap",
        &[
            "server",
            "limit MiB",
            "heap",
            "requests a second",
            "prmm's time ÷ this",
            "longest ms",
            "peak MiB",
            "killed",
            "killed beside a neighbour",
        ],
    );
    let (exporter, time) = (servers::export()?, Duration::from_secs(flags.seconds));
    for &server in &flags.programs {
        let free = Trial { server, exporter, limit_mib: None, time, has_neighbour: false };
        let limit_mib = free.run(&Heap::Stock)?.context("it was killed")?.peak_mib * TIGHT / 100;
        let fixed = SWEEP
            .map(|percent| limit_mib * percent / 100)
            .map(|mib| (format!("GOMEMLIMIT {mib} MiB"), Heap::GoLimit(mib)));
        let others = [("prmm".into(), Heap::Prmm(String::new())), ("stock".into(), Heap::Stock)];
        let heaps = [others, fixed].concat();
        let steady = Trial { limit_mib: Some(limit_mib), ..free };
        let results = super::interleaved(runs, &heaps, |(_, heap)| steady.run(heap))?;
        let crowded = Trial {
            limit_mib: Some(limit_mib + NEIGHBOUR_MIB),
            time: WARM_UP,
            has_neighbour: true,
            ..free
        };
        for ((label, heap), own) in heaps.iter().zip(&results) {
            let tries = match heap {
                Heap::Prmm(_) => flags.neighbours,
                Heap::Stock => flags.neighbours.min(2),
                _ => 0,
            };
            let beside = (0..tries).map(|_| crowded.run(heap)).collect::<Result<Vec<_>>>()?;
            let ratios = own.iter().zip(&results[0]).filter_map(|(own, ours)| {
                Some(own.as_ref()?.requests_a_second / ours.as_ref()?.requests_a_second)
            });
            let ended = || own.iter().flatten();
            table.row([
                format!("{server:?}").into(),
                limit_mib.to_string().into(),
                label.as_str().into(),
                Cell::runs(ended().map(|run| run.requests_a_second), 1),
                Cell::Runs(Spread::of(ratios), 2),
                Cell::runs(ended().map(|run| run.longest_ms), 0),
                Cell::median(ended().map(|run| run.peak_mib as f64), 0),
                kills(own).into(),
                kills(&beside).into(),
            ]);
        }
    }
    table.publish()
}
