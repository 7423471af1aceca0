//! The least capabilities, and PID namespaces.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, figure_is, has_agent, has_all, wss_is};
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, prmm, program, workload};
use rustix::thread::{CapabilitySet as Set, remove_capability_from_bounding_set};

use crate::lifecycle::maps_hold;

fn agent_with(kept: Set, pid: u32) -> Command {
    let mut command = prmm(&format!("agent --watch {pid}"));
    let drop_the_rest = move || {
        // A capability that this kernel does not have is one that the agent will not get.
        (0..64)
            .map(|bit| Set::from_bits_retain(1 << bit))
            .filter(|one| !kept.contains(*one))
            .for_each(|one| _ = remove_capability_from_bounding_set(one));
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes only system calls.
    unsafe { command.pre_exec(drop_the_rest) };
    command
}

#[test]
fn the_least_capabilities_are_enough_and_only_two_are_kept() -> Result<()> {
    let _host = Host::share()?;
    let process = Running::ready(as_user(NOBODY, &workload("touch --size 128M --hot 64M"))?)?;
    let paranoia: i32 =
        std::fs::read_to_string("/proc/sys/kernel/perf_event_paranoid")?.trim().parse()?;
    let for_perf = if paranoia > 2 { Set::SYS_ADMIN } else { Set::empty() };
    let agent = Agent::start_as(agent_with(
        for_perf | Set::BPF | Set::PERFMON | Set::SYS_NICE | Set::SYS_PTRACE,
        process.pid(),
    ))?;
    eventually(IN_TIME, || wss_is(&agent.process(process.pid())?, 64.0))?;
    let hooks = agent.status()?["health"]["hooks"].clone();
    assert!(hooks.as_array().unwrap().iter().all(|hook| hook["error"].is_null()), "{hooks}");
    for thread in std::fs::read_dir(format!("/proc/{}/task", agent.process.pid()))? {
        let kept = format!("CapPrm:\t{:016x}", (Set::SYS_NICE | Set::SYS_PTRACE).bits());
        has_all(
            &std::fs::read_to_string(thread?.path().join("status"))?,
            &[&kept, "NoNewPrivs:\t1"],
        )?;
    }
    Ok(())
}

#[test]
fn without_the_two_for_sampling_budgets_go_on_and_the_wss_is_unknown() -> Result<()> {
    let _host = Host::share()?;
    let process = Running::ready(workload("touch --size 16M --hot 0"))?;
    let agent = Agent::start_as(agent_with(Set::BPF | Set::PERFMON, process.pid()))?;
    let seen = agent.process(process.pid())?;
    ensure!(seen["wss_bytes"].is_null() && seen["budget_bytes"].is_u64(), "{seen}");
    has_all(&seen["notes"].to_string(), &["CAP_SYS_NICE"])
}

#[test]
fn two_participants_that_are_each_pid_1_get_two_slots() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let start = || {
        Running::ready(agent.reach(workload(&format!(
            "isolate --first -- {} participant",
            program("workload").display()
        ))))
    };
    let mut both = [start()?, start()?];
    both.iter_mut().try_for_each(|client| eventually(IN_TIME, || has_agent(client, true)))?;
    maps_hold(&agent, 2)
}

/// As a DaemonSet's agent is: in a cgroup namespace of its own, with the host's cgroups mounted.
#[test]
fn an_agent_in_its_own_cgroup_namespace_sees_a_neighbours_limit() -> Result<()> {
    let _host = Host::share()?;
    let (own, other) = (Cgroup::new()?, Cgroup::limited(128 * MIB, false)?);
    let mut command = own.enclose(prmm("agent"))?;
    // SAFETY: between fork and exec the closure makes one system call.
    unsafe {
        command.pre_exec(|| {
            Ok(rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWCGROUP)?)
        })
    };
    let agent = Agent::start_as(command)?;
    let participant = Running::ready(other.enclose(agent.reach(workload("participant")))?)?;
    eventually(IN_TIME, || figure_is(&agent, participant.pid(), "available_bytes", 110.0, 128.0))
}
