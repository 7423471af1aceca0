//! Crashes, stops and thrashing.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{has_agent, state, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, holds, patience, prmm, workload,
};
use rustix::process::Signal;

use crate::lifecycle::maps_hold;

/// Those that it keeps, and not the kernel's files that it is reading just now.
fn descriptors(pid: u32) -> usize {
    let open = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let mut kept: Vec<_> = open.filter_map(|entry| entry.path().read_link().ok()).collect();
    kept.retain(|file| !file.starts_with("/proc") && !file.starts_with("/sys"));
    kept.len()
}

/// `PRMM_TEST_ROUNDS=1000` makes the long run.
#[test]
fn random_kills_stops_and_restarts_leave_nothing_broken_and_nothing_behind() -> Result<()> {
    let _host = Host::claim()?;
    let rounds: usize = prmm_tests::rounds(40)?;
    let programs = || {
        aya::programs::loaded_programs()
            .flatten()
            .filter(|program| program.name().starts_with(b"fault_start"))
            .map(|program| program.id())
            .collect::<HashSet<_>>()
    };
    let programs_before = programs();
    let mut agent = Agent::start("")?;
    let mut clients = (0..4)
        .map(|_| Running::ready(agent.reach(workload("participant"))))
        .collect::<Result<Vec<_>>>()?;
    let all_joined = |agent: &Agent, clients: &mut [Running]| {
        clients
            .iter_mut()
            .try_for_each(|client| eventually(IN_TIME, || has_agent(client, true)))?;
        maps_hold(agent, 4)
    };
    all_joined(&agent, &mut clients)?;
    let counts = |agent: &Agent, clients: &[Running]| {
        (
            descriptors(agent.process.pid()),
            clients.iter().map(|client| descriptors(client.pid())).collect::<Vec<_>>(),
        )
    };
    // A connection that is being made or closed would be counted too.
    let before = eventually(IN_TIME, || {
        let first = counts(&agent, &clients);
        std::thread::sleep(patience(0.1));
        let second = counts(&agent, &clients);
        holds!(first == second, "{first:?} and then {second:?}").map(|()| first)
    })?;

    let mut seed = 2006u64;
    let mut next = |below: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 33) as usize % below
    };
    for _ in 0..rounds {
        let which = next(clients.len());
        match next(12) {
            0 => agent.restart_without_waiting()?,
            1 => agent.process.signal(Signal::STOP)?,
            2..=4 => agent.process.signal(Signal::CONT)?,
            5..=7 => {
                ensure!(
                    clients[which].is_alive(),
                    "a participant crashed: {}",
                    clients[which].stderr()
                );
                clients[which] = Running::ready(agent.reach(workload("participant")))?;
            }
            8 => clients[which].signal(Signal::STOP)?,
            _ => {
                clients[which].signal(Signal::CONT)?;
                eventually(IN_TIME, || {
                    holds!(state(&mut clients[which])?["budget_bytes"].is_u64())
                })?;
            }
        }
        ensure!(agent.process.is_alive(), "the agent crashed: {}", agent.process.stderr());
        std::thread::sleep(Duration::from_millis(next(200) as u64));
    }

    clients.iter().chain([&agent.process]).try_for_each(|process| process.signal(Signal::CONT))?;
    all_joined(&agent, &mut clients)?;
    eventually(IN_TIME, || {
        holds!(
            counts(&agent, &clients) == before,
            "{:?} and at first {before:?}",
            counts(&agent, &clients)
        )
    })?;
    drop(clients);
    maps_hold(&agent, 0)?;
    drop(agent);
    eventually(IN_TIME, || {
        holds!(programs().is_subset(&programs_before), "probes are left in the kernel")
    })
}

/// The longest that the agent's heartbeat stands still, over a few seconds.
pub fn longest_silence(agent: &Agent, seconds: f64) -> Result<Duration> {
    let link =
        prmm_client::whiteboard::Link::request(agent.dir(), prmm_common::protocol::Request::Join)?;
    let board = eventually(IN_TIME, || link.board()?.ok_or_else(|| anyhow::anyhow!("no answer")))?;
    let beat = || board.header().heartbeat.load(std::sync::atomic::Ordering::Relaxed);
    let (began, mut last, mut longest) = (Instant::now(), (beat(), Instant::now()), Duration::ZERO);
    while began.elapsed() < patience(seconds) {
        std::thread::sleep(Duration::from_millis(10));
        if beat() != last.0 {
            last = (beat(), Instant::now());
        }
        longest = longest.max(last.1.elapsed());
    }
    Ok(longest)
}

#[test]
fn the_agent_publishes_on_time_while_its_own_cgroup_thrashes() -> Result<()> {
    let _host = Host::claim()?;
    let (_swap, cgroup) = (Swap::on(512 * MIB)?, Cgroup::limited(110 * MIB, true)?);
    let agent = Agent::start_as(
        cgroup.enclose(prmm(&format!("agent --watch {}", cgroup.dir().display())))?,
    )?;
    let pager = Running::ready(
        cgroup.enclose(workload("touch --size 180M --hot 180M --pattern random --threads 3"))?,
    )?;
    let silence = longest_silence(&agent, 4.0)?;
    assert!(silence < patience(1.0), "{silence:?}");
    eventually(IN_TIME, || {
        within("faults", agent.figure(pager.pid(), "major_faults")? as f64, 1000.0, f64::MAX)
    })
}
