//! Exit, exec, fork and the reuse of PIDs.

use anyhow::{Result, ensure};
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, scratch_dir, workload};

use prmm_tests::check::{mib, within, wss_is};

pub fn maps_hold(agent: &Agent, processes: u64) -> Result<()> {
    eventually(IN_TIME, || {
        let status = agent.status()?;
        let (health, listed) =
            (&status["health"], status["processes"].as_array().unwrap().len() as u64);
        ensure!(listed == processes && health["sampled_processes"] == processes, "{status}");
        holds!((health["samples"] == 0) == (processes == 0), "{health}")
    })
}

#[test]
fn exec_forgets_the_old_address_space_and_exit_frees_its_entries() -> Result<()> {
    let _host = Host::share()?;
    let mut process = Running::ready(workload("touch --size 300M --hot 200M"))?;
    let pid = process.pid();
    let agent = Agent::start(&format!("--watch {pid}"))?;
    eventually(IN_TIME, || wss_is(&agent.process(pid)?, 200.0))?;
    process.tell("exec touch --size 120M --hot 40M")?;
    process.expect("ready")?;
    // Far sooner than the old figure could fade.
    agent.within_ticks(2, || {
        within("WSS", mib(&agent.process(pid)?, "wss_bytes").unwrap_or(0.0), 0.0, 130.0)
    })?;
    eventually(IN_TIME, || wss_is(&agent.process(pid)?, 40.0))?;
    maps_hold(&agent, 1)?;
    drop(process);
    maps_hold(&agent, 0)
}

#[test]
fn a_forked_child_has_figures_of_its_own() -> Result<()> {
    let _host = Host::share()?;
    let cgroup = Cgroup::new()?;
    let mut parent = Running::ready(cgroup.enclose(workload("touch --size 200M --hot 100M"))?)?;
    let agent = Agent::start(&format!("--watch {}", cgroup.dir().display()))?;
    eventually(IN_TIME, || wss_is(&agent.process(parent.pid())?, 100.0))?;
    let child: u32 = parent.ask("fork")?.parse()?;
    eventually(IN_TIME, || {
        within("the idle child's WSS", mib(&agent.process(child)?, "wss_bytes")?, 0.0, 4.0)
    })?;
    eventually(IN_TIME, || wss_is(&agent.process(parent.pid())?, 100.0))?;
    maps_hold(&agent, 2)?;
    drop(parent);
    maps_hold(&agent, 0)
}

#[test]
fn processes_that_stall_and_exit_leave_no_entries() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let entries =
        || Ok::<_, anyhow::Error>(agent.status()?["health"]["stalled_processes"].as_f64().unwrap());
    // The count is the whole machine's, so other programs can spoil a round. A leak spoils all.
    eventually(IN_TIME, || {
        let dir = scratch_dir()?;
        let reader = |n| {
            Running::ready(workload(&format!(
                "touch --size 64K --hot 0 --backing file --path {}/{n}",
                dir.path().display()
            )))
        };
        let before = entries()?;
        let readers = (0..40).map(reader).collect::<Result<Vec<_>>>()?;
        within("entries while they live", entries()? - before, 36.0, 50.0)?;
        drop(readers);
        within("entries afterwards", entries()? - before, -4.0, 4.0)
    })
}

/// In a PID namespace of its own, where the next PID can be chosen.
#[test]
fn a_reused_pid_starts_with_nothing_and_all_is_watched_under_local_pids() -> Result<()> {
    let _host = Host::share()?;
    let agent_and =
        format!("isolate -- {} agent --watch all", prmm_tests::program("prmm").display());
    let mut agent = Agent::start_as(workload(&agent_and))?;
    agent.process.ask("start 77 touch --size 200M --hot 150M")?;
    eventually(IN_TIME, || wss_is(&agent.process(77)?, 150.0))?;
    agent.process.ask("kill 77")?;
    agent.process.ask("start 77 touch --size 60M --hot 20M --name second")?;
    eventually(IN_TIME, || {
        let process = agent.process(77)?;
        assert!(
            process["comm"] != "second" || mib(&process, "peak_wss_bytes").unwrap_or(0.0) < 70.0,
            "{process}"
        );
        wss_is(&process, 20.0)
    })?;
    agent.process.ask("kill 77")?;
    eventually(IN_TIME, || holds!(agent.process(77).is_err()))
}
