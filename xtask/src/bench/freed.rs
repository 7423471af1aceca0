//! Python and Ruby services that have freed 300 MiB: what they give back, and what that costs.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::{Heap, Running, eventually, holds, http, prmm, workload, workloads_dir};

use super::table::{Cell, Table};
use super::trial::{Scene, Stage};

const FREED_MIB: u64 = 300;
/// The plain service and the other take this many turns of [`TURN`] in each run.
const TURNS: usize = 60;
const TURN: Duration = Duration::from_millis(40);

struct Service {
    _process: Running,
    port: u16,
    scene: Scene,
}

impl Service {
    fn start([interpreter, script]: [&str; 2], heap: &Heap, limit_mib: u64) -> Result<Self> {
        let scene = Scene::set(&Stage { limit_mib: Some(limit_mib), ..Stage::default() }, heap)?;
        let mut command = match heap {
            Heap::Prmm(flags) => prmm(&format!("run {flags} -- {interpreter}")),
            _ => Command::new(interpreter),
        };
        command.arg(workloads_dir().join(script));
        let mut process = scene.start_command(command)?;
        let port = process.expect("ready")?.parse()?;
        http::get(port, &format!("/{FREED_MIB}"))?;
        Ok(Self { _process: process, port, scene })
    }

    fn used_bytes(&self) -> Result<u64> {
        self.scene.cgroup.used_bytes().context("the cgroup has no figure for its use")
    }

    fn requests_a_second(&self) -> Result<f64> {
        let (began, mut done) = (Instant::now(), 0.0);
        while began.elapsed() < TURN {
            http::get(self.port, "/")?;
            done += 1.0;
        }
        Ok(done / began.elapsed().as_secs_f64())
    }

    /// Lowers its limit to just above its use. Gives the seconds until 80% is back, and the
    /// percentage that is after one.
    fn press(&self) -> Result<(Option<f64>, f64)> {
        let before = self.used_bytes()?;
        let percent = || {
            Ok(100.0 * before.saturating_sub(self.used_bytes()?) as f64 / (FREED_MIB * MIB) as f64)
        };
        self.scene.cgroup.set_limit(before + 8 * MIB)?;
        let began = Instant::now();
        let seconds = eventually(1.0, || holds!(percent()? >= 80.0))
            .ok()
            .map(|()| began.elapsed().as_secs_f64());
        std::thread::sleep(Duration::from_secs(1).saturating_sub(began.elapsed()));
        percent().map(|percent| (seconds, percent))
    }

    /// Whether nobody is killed as a neighbour takes most of what it has freed.
    fn survives(&self) -> Result<bool> {
        let grow = workload(&format!("grow --size {FREED_MIB}M --rate 200M"));
        let _ = Running::ready(self.scene.cgroup.enclose(grow)?)?.expect_within("grown", 4.0);
        Ok(self.scene.cgroup.oom_kills()? == 0)
    }
}

pub fn run(runs: usize) -> Result<()> {
    let mut table = Table::new(
        "Freed: 300 MiB that malloc holds",
        &[
            "service",
            "way",
            "% back after 1 s",
            "seconds to 80%",
            "requests ÷ plain",
            "kills beside a neighbour",
        ],
    );
    let ways = [
        ("plain", Heap::Stock),
        ("prmm", Heap::Prmm(String::new())),
        ("prmm, no agent", Heap::Prmm("--no-agent".into())),
    ];
    for program in [["/usr/bin/python3", "freed.py"], ["ruby", "freed.rb"]] {
        let results = super::interleaved(runs, &ways, |(_, heap)| {
            let pair = [
                Service::start(program, &Heap::Stock, 1024)?,
                Service::start(program, heap, 1024)?,
            ];
            let rates = super::interleaved(TURNS, &pair, Service::requests_a_second)?;
            let ratio = rates[1].iter().sum::<f64>() / rates[0].iter().sum::<f64>();
            let (seconds, percent) = pair[1].press()?;
            drop(pair);
            Ok((percent, seconds, ratio, Service::start(program, heap, 420)?.survives()?))
        })?;
        for ((way, _), runs) in ways.iter().zip(results) {
            table.row([
                program[1].into(),
                (*way).into(),
                Cell::runs(runs.iter().map(|run| run.0), 0),
                Cell::runs(runs.iter().filter_map(|run| run.1), 2),
                Cell::runs(runs.iter().map(|run| run.2), 3),
                runs.iter().filter(|run| !run.3).count().to_string().into(),
            ]);
        }
    }
    table.publish()
}
