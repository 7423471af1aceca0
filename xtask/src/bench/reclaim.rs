//! How far Linux's reclaim is from LRU, on patterns whose misses under LRU are known.

use std::time::Duration;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::{Cgroup, Running, Swap, workload};

use super::table::{Cell, Table};

const HOT_MIB: u64 = 128;
const SPAN: Duration = Duration::from_millis(1500);
/// A pattern, and a limit in percent of its hot memory. As much again is cold.
const CASES: [(&str, u64); 6] =
    [("loop", 105), ("loop", 95), ("loop", 70), ("random", 105), ("random", 95), ("random", 70)];

/// LRU evicts just what a loop needs next, and keeps its share of pages that are used at random.
fn lru_percent(pattern: &str, limit_percent: u64) -> u64 {
    let short = 100u64.saturating_sub(limit_percent);
    if pattern == "loop" && short > 0 { 100 } else { short }
}

/// The touches that found their page evicted, in percent, unless the kernel killed the process.
fn missed_percent(pattern: &str, limit_percent: u64) -> Result<Option<f64>> {
    let cgroup = Cgroup::limited(HOT_MIB * MIB * limit_percent / 100, true)?;
    let line = format!("touch --size {}M --hot {HOT_MIB}M --pattern {pattern}", 2 * HOT_MIB);
    let mut process = Running::start(cgroup.enclose(workload(&line))?)?;
    let ready = process.expect("ready");
    let mut counts = || {
        std::thread::sleep(SPAN);
        anyhow::Ok((process.ask("touches")?.parse::<f64>()?, cgroup.refaults()? as f64))
    };
    match ready.and_then(|_| Ok((counts()?, counts()?))) {
        Ok((before, after)) => Ok(Some(100.0 * (after.1 - before.1) / (after.0 - before.0))),
        Err(_) if cgroup.oom_kills()? > 0 => Ok(None),
        Err(error) => Err(error),
    }
}

pub fn run(runs: usize) -> Result<()> {
    let _swap = Swap::on(1024 * MIB)?;
    let results =
        super::interleaved(runs, &CASES, |&(pattern, limit)| missed_percent(pattern, limit))?;
    let columns = ["pattern", "limit, % of hot", "LRU misses, %", "Linux misses, %", "killed"];
    let mut table = Table::new("Reclaim against LRU", &columns);
    for ((pattern, limit), results) in CASES.into_iter().zip(results) {
        table.row([
            pattern.into(),
            limit.to_string().into(),
            lru_percent(pattern, limit).to_string().into(),
            Cell::runs(results.iter().flatten().copied(), 1),
            results.iter().filter(|missed| missed.is_none()).count().to_string().into(),
        ]);
    }
    table.publish()
}
