//! The speed of `trace`, `top` and `report`.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::{
    Agent, Cgroup, Running, Swap, Terminal, eventually, prmm, program, scratch_dir, workload,
};
use serde_json::Value;

use super::cost::percent_of_a_core;
use super::table::{Cell, Table};

const DAY_SECONDS: u64 = 86_400;
const BUSY_PROCESSES: usize = 30;

/// From telling a process to use memory that has been swapped out, until `trace` prints a line on it.
fn trace_latency_ms(agent: &Agent) -> Result<f64> {
    let cgroup = Cgroup::limited(32 * MIB, true)?;
    let mut process = Running::ready(cgroup.enclose(workload("touch --size 64M --hot 0"))?)?;
    let mut trace =
        Running::start(agent.reach(prmm(&format!("trace --json --pid {}", process.pid()))))?;
    std::thread::sleep(Duration::from_millis(1500));
    let began = Instant::now();
    process.tell("touch")?;
    trace.expect("{")?;
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

/// A real recording of busy processes, repeated with its clock moved on until it lasts a day.
fn record_a_day(agent: &Agent, path: &std::path::Path) -> Result<()> {
    let short = path.with_extension("short");
    let start = |_| Running::ready(agent.reach(workload("participant")));
    let _busy = (0..BUSY_PROCESSES).map(start).collect::<Result<Vec<_>>>()?;
    let trace = Running::start(agent.reach(prmm(&format!("trace --record {}", short.display()))))?;
    std::thread::sleep(Duration::from_secs(12));
    drop(trace);
    let text = std::fs::read_to_string(short)?;
    let frames: Vec<Value> = text
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|line| line["frame"].is_object())
        .collect();
    ensure!(frames.len() > 5, "the recording is too short");
    let mut out = BufWriter::new(File::create(path)?);
    writeln!(out, "{}", text.lines().next().context("no header")?)?;
    // Every process is written whole in each cycle, five times as often as in a real day.
    let start_ms = frames[0]["frame"]["time_ms"].as_u64().context("no time")?;
    let texts: Vec<(String, String)> = frames
        .iter()
        .map(|frame| (frame.to_string(), frame["frame"]["time_ms"].to_string()))
        .collect();
    for (second, (text, time)) in (0..DAY_SECONDS).zip(texts.iter().cycle()) {
        writeln!(out, "{}", text.replacen(time, &(start_ms + 1000 * second).to_string(), 1))?;
    }
    Ok(out.flush()?)
}

pub fn run(runs: usize) -> Result<()> {
    let (dir, agent) = (scratch_dir()?, Agent::start("")?);
    let mut table = Table::new("Views", &["figure", "value"]);
    let swap = Swap::on(256 * MIB)?;
    table.row([
        "prmm trace: ms from pressure to its line".into(),
        Cell::runs((0..runs).map(|_| trace_latency_ms(&agent)).collect::<Result<Vec<_>>>()?, 0),
    ]);
    drop(swap);

    let (crowd, terminal) = (Running::ready(workload("crowd 1000"))?, Terminal::start(80, 24)?);
    terminal.keys(&[
        &format!("PRMM_DIR={} {} top", agent.dir().display(), program("prmm").display()),
        "Enter",
    ])?;
    eventually(5.0, || prmm_tests::check::has_all(&terminal.screen(false)?, &["live"]))?;
    let pids = [terminal.foreground_pid()?, agent.process.pid()];
    let percents = (0..runs)
        .map(|_| percent_of_a_core(pids, Duration::from_secs(3)))
        .collect::<Result<Vec<_>>>()?;
    table.row([
        "prmm top: % of a core with 1,000 processes".into(),
        Cell::runs(percents.iter().map(|both| both[0]), 2),
    ]);
    table.row([
        "the agent meanwhile: % of a core".into(),
        Cell::runs(percents.iter().map(|both| both[1]), 2),
    ]);
    drop((crowd, terminal));

    let day = dir.path().join("day");
    record_a_day(&agent, &day)?;
    let report = |_| {
        let (cgroup, began) = (Cgroup::new()?, Instant::now());
        ensure!(
            cgroup
                .enclose(prmm(&format!("report {0} -o {0}.html", day.display())))?
                .output()?
                .status
                .success()
        );
        Ok((
            began.elapsed().as_secs_f64(),
            cgroup.peak_bytes().context("no peak")? as f64 / MIB as f64,
        ))
    };
    let reports = (0..runs).map(report).collect::<Result<Vec<_>>>()?;
    let name = format!("prmm report: seconds for a day ({} MiB)", day.metadata()?.len() / MIB);
    table.row([name.into(), Cell::runs(reports.iter().map(|run| run.0), 1)]);
    table.row(["prmm report: peak MiB".into(), Cell::runs(reports.iter().map(|run| run.1), 0)]);
    table.publish()
}
