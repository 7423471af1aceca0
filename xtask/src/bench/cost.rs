//! What measuring costs: the agent's CPU time and memory, and the slowdown of what it watches.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Running, eventually, scratch_dir, workload};
use procfs::process::Process;
use rustix::process::{Pid, Signal};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::interleaved;
use super::table::{Cell, Table};

/// The first seconds arm every sample once, and let the controller settle.
const WARM_UP: Duration = Duration::from_secs(6);
const SPAN: Duration = Duration::from_secs(2);
/// The slowdown is small and the machine is noisy, so each run takes this many short pairs.
const PAIRS_A_RUN: usize = 5;
/// This much already misses every cache.
const MOST_TWIN_MIB: u64 = 2048;

/// The CPU time of all of a process's threads, in the kernel too.
fn cpu_seconds(pid: u32) -> Result<f64> {
    let of_thread = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    };
    Ok(fs::read_dir(format!("/proc/{pid}/task"))?.flatten().filter_map(of_thread).sum::<f64>()
        / 1e9)
}

/// The percentage of a core that each of `pids` takes over a span.
pub fn percent_of_a_core<const N: usize>(pids: [u32; N], span: Duration) -> Result<[f64; N]> {
    let (began, before) = (Instant::now(), pids.map(cpu_seconds));
    std::thread::sleep(span);
    let mut percents = [0.0; N];
    for ((percent, pid), before) in percents.iter_mut().zip(pids).zip(before) {
        *percent = 100.0 * (cpu_seconds(pid)? - before?) / began.elapsed().as_secs_f64();
    }
    Ok(percents)
}

/// The agent's RSS and its maps in the kernel, and its peak RSS. Pages of mapped maps count twice.
fn memory_mib(pid: u32) -> Result<[Cell; 2]> {
    let status = fs::read(format!("/proc/{pid}/status"))?;
    let files = fs::read_dir(format!("/proc/{pid}/fdinfo"))?
        .flatten()
        .filter_map(|file| fs::read(file.path()).ok());
    let maps: std::collections::HashMap<u64, u64> =
        files.filter_map(|text| field(&text, "map_id").zip(field(&text, "memlock"))).collect();
    // The maps that it has mapped are in its RSS too.
    let mapped = procfs::process::Process::new(pid as i32)?.smaps()?.into_iter();
    let mapped = mapped.filter(|one| format!("{:?}", one.pathname).contains("bpf-map"));
    let twice: u64 = mapped.filter_map(|one| one.extension.map.get("Rss").copied()).sum();
    let mib = |bytes: Option<u64>| Cell::Number(bytes.map(|bytes| bytes as f64 / MIB as f64), 1);
    Ok([
        mib(field(&status, "VmRSS").map(|rss| rss - twice + maps.values().sum::<u64>())),
        mib(field(&status, "VmHWM")),
    ])
}

/// The method of wss.pl: clear every accessed bit, wait, and add up what `smaps` says was referenced.
/// Gives its reading, and the percentage of a core that it took, at four readings a second.
pub fn by_clear_refs(pid: u32, span: Duration) -> Result<(u64, f64)> {
    let (began, before) = (Instant::now(), cpu_seconds(std::process::id())?);
    let mut referenced = 0;
    for reading in 1..=(span.as_secs_f64() * 4.0) as u32 {
        fs::write(format!("/proc/{pid}/clear_refs"), "1")?;
        std::thread::sleep(
            (Duration::from_millis(250) * reading)
                .saturating_sub(began.elapsed())
                .max(Duration::from_millis(100)),
        );
        referenced = field(&fs::read(format!("/proc/{pid}/smaps_rollup"))?, "Referenced")
            .context("smaps has no Referenced")?;
    }
    Ok((
        referenced,
        100.0 * (cpu_seconds(std::process::id())? - before) / began.elapsed().as_secs_f64(),
    ))
}

fn rate(process: &mut Running) -> Result<f64> {
    Ok(process.ask("rate 500ms")?.parse()?)
}

fn pin_to_first_core(process: &Running) -> Result<()> {
    let (allowed, mut first) = (sched_getaffinity(None)?, CpuSet::new());
    first.set((0..CpuSet::MAX_CPU).find(|&core| allowed.is_set(core)).context("there is no core")?);
    for thread in Process::new(process.pid() as i32)?.tasks()? {
        sched_setaffinity(Pid::from_raw(thread?.tid), &first)?;
    }
    Ok(())
}

/// Pages touched and CPU seconds so far.
fn progress(process: &mut Running) -> Result<[f64; 2]> {
    Ok([process.ask("touches")?.parse()?, cpu_seconds(process.pid())?])
}

/// How much slower `process` is in each pair of spans, in percent. A stopped agent arms nothing.
///
/// The machine's speed drifts by far more than the target. So the process shares a core with a `twin`
/// that is not watched, and its speed is taken as a share of the twin's.
fn slowdowns(
    process: &mut Running,
    twin: &mut Running,
    agent: &Agent,
    pairs: usize,
) -> Result<Vec<f64>> {
    pin_to_first_core(process).and(pin_to_first_core(twin))?;
    let speeds = interleaved(pairs, &[Signal::STOP, Signal::CONT], |&signal| {
        agent.process.signal(signal)?;
        let before = [progress(process)?, progress(twin)?];
        std::thread::sleep(SPAN / 2);
        let after = [progress(process)?, progress(twin)?];
        let [own, other] =
            [0, 1].map(|at| (after[at][0] - before[at][0]) / (after[at][1] - before[at][1]));
        Ok(own / other)
    })?;
    agent.process.signal(Signal::CONT)?;
    let pairs = speeds[0].iter().zip(&speeds[1]);
    Ok(pairs.map(|(alone, watched)| 100.0 * (alone / watched - 1.0)).collect())
}

/// One busy process of each `(size, hot)`, in MiB.
pub fn one_process(title: &str, shapes: &[(u64, u64)], runs: usize) -> Result<()> {
    let columns = [
        "process",
        "prmm, % of a core",
        "clear_refs, % of a core",
        "clear_refs ÷ prmm",
        "slowdown by prmm, %",
        "slowdown by clear_refs, %",
        "RSS and maps, MiB",
        "peak RSS, MiB",
    ];
    let mut table = Table::new(title, &columns);
    for &(size, hot) in shapes {
        let mut process = Running::ready(workload(&format!("touch --size {size}M --hot {hot}M")))?;
        let (pid, agent) = (process.pid(), Agent::start(&format!("--watch {}", process.pid()))?);
        std::thread::sleep(WARM_UP);
        agent.figure(pid, "wss_bytes").context("the agent is not measuring, so it has no cost")?;
        let mut baseline_slower = Vec::new();
        let costs = interleaved(runs, &[true, false], |&is_prmm| {
            if is_prmm {
                return Ok(percent_of_a_core([agent.process.pid()], 2 * SPAN)?[0]);
            }
            agent.process.signal(Signal::STOP)?;
            let alone = rate(&mut process)?;
            process.tell("rate 1s")?;
            let (_, percent) = by_clear_refs(pid, SPAN / 2)?;
            baseline_slower.push(100.0 * (alone / process.expect("rate")?.parse::<f64>()? - 1.0));
            agent.process.signal(Signal::CONT).map(|()| percent)
        })?;
        let twin_mib = hot.min(MOST_TWIN_MIB);
        let mut twin =
            Running::ready(workload(&format!("touch --size {twin_mib}M --hot {twin_mib}M")))?;
        let slower = slowdowns(&mut process, &mut twin, &agent, runs * PAIRS_A_RUN)?;
        let [memory, peak] = memory_mib(agent.process.pid())?;
        let ratios = costs[1].iter().zip(&costs[0]).map(|(baseline, own)| baseline / own);
        let name = format!("{hot} of {size} MiB hot").into();
        table.row([
            name,
            Cell::runs(costs[0].clone(), 2),
            Cell::runs(costs[1].clone(), 1),
            Cell::runs(ratios, 0),
            Cell::runs(slower, 1),
            Cell::runs(baseline_slower, 0),
            memory,
            peak,
        ]);
    }
    table.publish()
}

/// The time of a page fault in a process that is not sampled, and of the client's check.
pub fn paths(runs: usize) -> Result<()> {
    let time_faults = |&probed: &bool| {
        let _agent = probed.then(|| Agent::start("")).transpose()?;
        Ok(workload("faults")
            .output()
            .map(|output| String::from_utf8_lossy(&output.stdout).trim().parse::<f64>())??)
    };
    let faults = interleaved(runs * PAIRS_A_RUN, &[false, true], time_faults)?;
    let (agent, alone) = (Agent::start("")?, scratch_dir()?);
    let checks = interleaved(runs, &[agent.dir(), alone.path()], |dir| {
        let mut command = workload("participant");
        command.env("PRMM_DIR", dir);
        Ok(Running::ready(command)?.ask("time")?.parse::<f64>()?)
    })?;
    let mut table = Table::new("Paths: page faults and the check", &["path", "ns"]);
    let added = faults[1].iter().zip(&faults[0]).map(|(probed, bare)| probed - bare).collect();
    let rows = [
        ("a fault, no probes", &faults[0]),
        ("a fault, with prmm's probes", &faults[1]),
        ("added by prmm", &added),
        ("prmm's check, with the agent", &checks[0]),
        ("prmm's check, without", &checks[1]),
    ];
    rows.into_iter()
        .for_each(|(name, values)| table.row([name.into(), Cell::runs(values.clone(), 1)]));
    table.publish()
}

/// The time of a cached read at a random place, with no probes, with an agent that has no service, and
/// with one that watches another process or the reader.
pub fn reads(runs: usize) -> Result<()> {
    let columns = [
        "read",
        "no probes, ns",
        "added with no service, ns",
        "added if another is watched, ns",
        "added if watched, %",
    ];
    let other = Running::ready(workload("touch --size 8M --hot 0"))?;
    let (mut table, dir) = (Table::new("Reads: what the probes add", &columns), scratch_dir()?);
    for block in ["4K", "64K"] {
        let line = format!(
            "read {} --size 64M --hot 0 --block {block}",
            dir.path().join("data").display()
        );
        let mut process = Running::ready(workload(&line))?;
        let variants = [None, Some(String::new())].into_iter();
        let watching = [other.pid(), process.pid()].map(|pid| Some(format!("--watch {pid}")));
        let variants: Vec<_> = variants.chain(watching).collect();
        let times = interleaved(runs * PAIRS_A_RUN, &variants, |flags| {
            let _agent = flags.as_deref().map(Agent::start).transpose()?;
            Ok(process.ask("time")?.parse::<f64>()?)
        })?;
        let against = |at: usize| times[at].iter().zip(&times[0]);
        table.row([
            block.into(),
            Cell::runs(times[0].clone(), 0),
            Cell::runs(against(1).map(|(probed, bare)| probed - bare), 0),
            Cell::runs(against(2).map(|(probed, bare)| probed - bare), 0),
            Cell::runs(against(3).map(|(probed, bare)| 100.0 * (probed / bare - 1.0)), 1),
        ]);
    }
    table.publish()
}

/// Sampled processes among ten times as many. Each has 4 MiB hot, besides the code that they share.
pub fn scale(runs: usize) -> Result<()> {
    let mut table = Table::new(
        "Scale: many processes",
        &[
            "sampled",
            "among",
            "prmm, % of a core",
            "with a WSS",
            "median WSS, MiB",
            "RSS and maps, MiB",
            "peak RSS, MiB",
        ],
    );
    for count in [100, 1000] {
        let cgroup = Cgroup::new()?;
        let _crowd = Running::ready(workload(&format!("crowd {}", 9 * count)))?;
        let start =
            |_| Running::ready(cgroup.enclose(workload("touch --size 12M --hot 4M --rest 200ms"))?);
        let _sampled = (0..count).map(start).collect::<Result<Vec<_>>>()?;
        let agent = Agent::start(&format!(
            "--max-processes {} --watch {}",
            count.max(256),
            cgroup.dir().display()
        ))?;
        std::thread::sleep(WARM_UP);
        let percents = (0..runs)
            .map(|_| Ok(percent_of_a_core([agent.process.pid()], 4 * SPAN)?[0]))
            .collect::<Result<Vec<_>>>()?;
        let [memory, peak] = memory_mib(agent.process.pid())?;
        let status = eventually(5.0, || agent.status())?;
        let sizes: Vec<f64> = status["processes"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|process| Some(process["wss_bytes"].as_f64()? / MIB as f64))
            .collect();
        table.row([
            count.to_string().into(),
            (10 * count).to_string().into(),
            Cell::runs(percents, 2),
            sizes.len().to_string().into(),
            Cell::median(sizes, 1),
            memory,
            peak,
        ]);
    }
    table.publish()
}
