//! A process that pages.

use anyhow::{Result, bail, ensure};
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, workload};
use rustix::process::Signal;

use prmm_tests::check::{mib, within};

fn major_faults_in_proc(pid: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    Ok(stat.rsplit_once(") ").unwrap().1.split(' ').nth(9).unwrap().parse()?)
}

#[test]
fn a_working_set_larger_than_the_limit_is_seen_and_its_faults_are_counted_and_timed() -> Result<()>
{
    let _host = Host::claim()?;
    let _swap = Swap::on(512 * MIB)?;
    // With no agent too, cgroup v1 now and then kills a process that pages hard though swap is free.
    for _ in 0..3 {
        let cgroup = Cgroup::limited(64 * MIB, true)?;
        let outcome = watch_paging(&cgroup);
        if cgroup.oom_kills()? == 0 {
            return outcome;
        }
    }
    bail!("the kernel killed the process each time")
}

fn watch_paging(cgroup: &Cgroup) -> Result<()> {
    let agent = Agent::start(&format!("--watch {}", cgroup.dir().display()))?;
    let mut process = Running::ready(cgroup.enclose(workload("touch --size 160M --hot 0"))?)?;
    let pid = process.pid();
    let before = eventually(IN_TIME, || agent.figure(pid, "major_faults"))? as f64;
    process.ask("hot 100M")?;
    // It must go round its 100 MiB more than once, through swap.
    let seen = eventually(4.0 * IN_TIME, || {
        let seen = agent.process(pid)?;
        within("new faults", seen["major_faults"].as_f64().unwrap() - before, 5000.0, f64::MAX)?;
        within("WSS", mib(&seen, "wss_bytes")?, 90.0, 112.0)?;
        ensure!(
            seen["pressure"] == "high" && seen["major_fault_cost_source"] == "process",
            "{seen}"
        );
        Ok(seen)
    })?;
    within("RSS", mib(&seen, "rss_bytes")?, 1.0, 70.0)?;
    within("a fault in us", seen["major_fault_cost_ns"].as_f64().unwrap() / 1e3, 2.0, 50_000.0)?;
    assert!(seen["reclaim_stall_ns"].as_u64() > Some(0));

    process.signal(Signal::STOP)?;
    eventually(IN_TIME, || {
        let truth = major_faults_in_proc(pid)?;
        within(
            "major faults",
            agent.figure(pid, "major_faults")? as f64,
            truth * 0.99,
            truth * 1.01,
        )
    })?;
    let status = agent.status()?;
    let untimed = status["health"]["untimed_faults"].as_f64().unwrap();
    within(
        "untimed faults",
        untimed,
        0.0,
        status["machine"]["major_faults"].as_f64().unwrap() / 100.0,
    )
}
