//! `prmm shrink` of a busy Tomcat's cgroup, with no swap, after which its limit is halved.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use prmm_client::units::MIB;
use prmm_tests::{Heap, prmm};

use super::requests;
use super::table::{Cell, Table};
use super::trial::{Scene, Stage};
use crate::shell::Run;

const LIMIT_MIB: u64 = 700;
const LIVE_MIB: u64 = 120;
const RATE: u32 = 80;

/// The MiB before, the command's seconds, and the longest request in milliseconds. It fails if the
/// command, the kernel or any request does.
fn halve() -> Result<[f64; 3]> {
    // This lets the heap take most of its limit.
    let heap = Heap::Prmm("--gc-share 0.5%".into());
    let scene = Scene::set(&Stage { limit_mib: Some(LIMIT_MIB), ..Stage::default() }, &heap)?;
    let mut tomcat = scene.start(&"tomcat-g1".parse()?, &heap)?;
    let port = tomcat.expect("ready")?.parse()?;
    let used_mib = || scene.cgroup.used_bytes().unwrap_or(0) / MIB;
    for _ in 0..30 {
        if used_mib() < LIMIT_MIB * 3 / 5 {
            tomcat.work(LIVE_MIB, 100)?;
        }
    }
    let load = std::thread::spawn(move || requests::send(port, RATE, 10));
    std::thread::sleep(Duration::from_secs(2));
    let (before_mib, began) = (used_mib(), Instant::now());
    ensure!(before_mib > LIMIT_MIB / 2, "there is nothing to give back");
    let mut shrink = prmm(&format!("shrink --hold 1s {}", scene.cgroup.dir().display()));
    shrink.arg(format!("{}M", LIMIT_MIB / 2));
    scene.agent.as_ref().context("there is no agent")?.reach(shrink).read()?;
    let seconds = began.elapsed().as_secs_f64();
    scene.cgroup.set_limit(LIMIT_MIB / 2 * MIB)?;
    let latencies = load.join().map_err(|_| anyhow!("the load panicked"))??;
    ensure!(scene.cgroup.oom_kills()? == 0, "it was killed");
    Ok([before_mib as f64, seconds, latencies.last().copied().context("nothing was sent")?])
}

pub fn run(runs: usize) -> Result<()> {
    let tries = (0..runs).map(|_| halve().inspect_err(|error| eprintln!("{error:#}")));
    let done: Vec<[f64; 3]> = tries.flatten().collect();
    let mut table = Table::new(
        format!("Halving: Tomcat with {LIVE_MIB} MiB live, from {LIMIT_MIB}"),
        &["runs", "failed", "MiB before", "seconds", "longest request ms"],
    );
    let column = |at: usize, decimals| Cell::runs(done.iter().map(|run| run[at]), decimals);
    let [runs, failed] = [runs, runs - done.len()].map(|count| count.to_string().into());
    table.row([runs, failed, column(0, 0), column(1, 1), column(2, 0)]);
    table.publish()
}
