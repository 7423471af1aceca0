//! `cargo xtask demo`: the six services with plenty, and then under one small limit, without prmm and with it.

use anyhow::{Result, ensure};
use prmm_tests::Host;

use super::schedule::Schedule;
use super::tenants::TENANTS;
use super::trial::{self, Arrangement, Outcome, PLENTY_MIB};

/// A little over the least in which `bench density` finds that they run within twice their latency with prmm.
const LIMIT_MIB: u64 = 1300;

fn act(title: &str, limit_mib: u64, has_prmm: bool) -> Result<Outcome> {
    eprintln!("\n{limit_mib} MiB, {title}:");
    let shared_mib = Some(limit_mib);
    let arrangement =
        Arrangement { shared_mib, has_prmm, is_shown: true, ..Arrangement::default() };
    trial::run(&arrangement, &Schedule::new(2))
}

pub fn run() -> Result<()> {
    let _host = Host::claim()?;
    eprintln!("{TENANTS:?} share one limit, with no swap, for 90 s of changing load.");
    let runs = [
        act("with no settings", PLENTY_MIB, false)?,
        act("with no settings", LIMIT_MIB, false)?,
        act("with prmm", LIMIT_MIB, true)?,
    ];
    let row = |name: &str, cells: [String; 3]| {
        println!("{name:<16}{}", cells.map(|cell| format!("{cell:>16}")).concat());
    };
    let is_whole = |run: &Outcome| run.served.iter().all(Option::is_some);
    let of_each = |figure: &dyn Fn(&Outcome) -> Option<String>| {
        runs.each_ref().map(|run| figure(run).filter(|_| is_whole(run)).unwrap_or("failed".into()))
    };
    let limits = [(PLENTY_MIB, ""), (LIMIT_MIB, ""), (LIMIT_MIB, ", prmm")];
    println!();
    row("99th percentile", limits.map(|(mib, with)| format!("{mib} MiB{with}")));
    for (at, tenant) in TENANTS.iter().enumerate() {
        let cells = of_each(&|run| Some(format!("{:.1} ms", run.served[at]?.percentile_ms)));
        row(&format!("{tenant:?}"), cells);
    }
    row("CPU time", of_each(&|run| Some(format!("{:.0} s", run.cpu_seconds()))));
    ensure!(is_whole(&runs[2]), "a service failed with prmm");
    Ok(())
}
