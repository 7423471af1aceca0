//! Measuring must not change what the kernel does with a process's memory.

use std::fs::File;

use anyhow::{Context, Result};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::check::{mib, within};
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, scratch_dir, workload};

const HOT_PAGES: u64 = 40 * MIB / 4096;

/// Waits until it has gone round its pages that many more times.
fn laps(process: &mut Running, count: u64) -> Result<()> {
    let end = process.ask("touches")?.parse::<u64>()? + count * HOT_PAGES;
    eventually(IN_TIME, || holds!(process.ask("touches")?.parse::<u64>()? >= end))
}

fn pages_read(process: &Running) -> Result<u64> {
    let counts = std::fs::read(format!("/proc/{}/io", process.pid()))?;
    Ok(field(&counts, "read_bytes").context("the kernel does not count reads")? / 4096)
}

/// About once in 30 trials the kernel raids the active list by itself, watched or not, while arming
/// would cost the file its place in every trial. So the median of three is judged.
#[test]
fn a_watched_file_that_is_in_use_outlasts_a_stream() -> Result<()> {
    let _host = Host::claim()?;
    let trials = [watch_beside_a_stream()?, watch_beside_a_stream()?, watch_beside_a_stream()?];
    let median = |figure: fn(&Trial) -> f64| {
        let mut figures = trials.each_ref().map(figure);
        figures.sort_by(f64::total_cmp);
        figures[1]
    };
    let most = 2.0 * median(|trial| trial.unwatched_pages) + HOT_PAGES as f64 / 20.0;
    within("pages read back", median(|trial| trial.watched_pages), 0.0, most)?;
    within("WSS", median(|trial| trial.wss_mib), 32.0, 48.0)
}

/// The pages that were read back in three laps, and the working set after them.
struct Trial {
    watched_pages: f64,
    unwatched_pages: f64,
    wss_mib: f64,
}

fn watch_beside_a_stream() -> Result<Trial> {
    let dir = scratch_dir()?;
    let cgroup = Cgroup::limited(128 * MIB, false)?;
    let start = |line: String| cgroup.enclose(workload(&line));
    let [hot, old, endless] =
        ["hot", "old", "endless"].map(|name| dir.path().join(name).display().to_string());
    // A lap takes longer than the stream does to fill the cgroup.
    let mut process = Running::ready(start(format!(
        "touch --size 40M --hot 40M --rest 80ms --backing file --path {hot}"
    ))?)?;
    holds!(start(format!("files {hot} --read 3"))?.status()?.success())?;
    // Reclaim goes by stale counts. If the inactive list looks short, it raids the active one.
    File::create(&old)?.set_len(64 * MIB)?;
    holds!(start(format!("files {old} --read 1"))?.status()?.success())?;
    File::create(&endless)?.set_len(1 << 40)?;
    let streaming = || Running::start(start(format!("files {endless} --read 1"))?);

    // MGLRU has no active list, so there only reclaim that has begun can be allowed for.
    let early = crate::limits::has_mglru().then(streaming).transpose()?;
    if early.is_some() {
        laps(&mut process, 4)?;
    }
    let before = pages_read(&process)?;
    laps(&mut process, if early.is_some() { 3 } else { 0 })?;
    let unwatched = (pages_read(&process)? - before) as f64;

    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    eventually(IN_TIME, || agent.figure(process.pid(), "wss_bytes"))?;
    let before = pages_read(&process)?;
    let _stream = early.map_or_else(streaming, Ok)?;
    eventually(IN_TIME, || holds!(cgroup.used_bytes() > Some(120 * MIB)))?;
    laps(&mut process, 3)?;
    let watched = (pages_read(&process)? - before) as f64;
    println!("pages read back: {watched} watched, {unwatched} unwatched");
    let wss_mib = mib(&agent.process(process.pid())?, "wss_bytes")?;
    Ok(Trial { watched_pages: watched, unwatched_pages: unwatched, wss_mib })
}
