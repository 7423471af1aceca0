//! Clients that misbehave, as an unprivileged user, against an agent that the test starts.

use std::os::unix::fs::{PermissionsExt, symlink};

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, fails_saying, has_all, mib, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, patience, prmm, scratch_dir, workload,
};
use serde_json::Value;

use crate::faults::longest_silence;

fn rogue(agent: &Agent) -> Result<Running> {
    Running::ready(as_user(NOBODY, &agent.reach(workload("rogue")))?)
}

#[test]
fn garbage_and_absurd_claims_take_no_floor_and_cause_no_collection() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) =
        (Agent::start("--metrics 127.0.0.1:0")?, Cgroup::limited(200 * MIB, false)?);
    let mut command = agent.reach(workload("participant"));
    command.env("PRMM_POLICY", "poor-richard");
    let mut honest = Running::ready(cgroup.enclose(command)?)?;
    honest.ask("heap 100M")?;
    eventually(IN_TIME, || {
        within("the floor", mib(&agent.process(honest.pid())?["heap"], "floor_bytes")?, 50.0, 200.0)
    })?;
    let mut rogue = rogue(&agent)?;
    cgroup.adopt(rogue.pid())?;
    assert_eq!(rogue.ask("resize")?, "refused refused");
    for order in ["absurd", "garbage"] {
        rogue.ask(order)?;
        for _ in 0..10 {
            agent.tick()?;
            let seen = agent.process(honest.pid())?;
            within(
                "the honest budget",
                mib(&seen, "budget_bytes")?,
                mib(&seen["heap"], "floor_bytes")?,
                200.0,
            )?;
            ensure!(agent.reach(prmm("status")).output()?.status.success());
        }
    }
    assert!(longest_silence(&agent, 1.0)? < patience(1.0));
    assert!(!honest.stdout().contains("collect"), "{}", honest.stdout());
    Ok(())
}

#[test]
fn floods_silence_and_nonsense_are_refused_clearly_and_hold_nobody_up() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut rogue = rogue(&agent)?;
    has_all(&rogue.ask("say prmm 2 join")?, &["refused", "version 2", "upgrade"])?;
    has_all(&rogue.ask("say GET / HTTP/1.1")?, &["refused", "not a prmm request"])?;
    has_all(&rogue.ask(&format!("say {}", "x".repeat(500)))?, &["refused", "at most 64 bytes"])?;
    has_all(&rogue.ask("silent 300")?, &["no request came", "may have 256 connections"])?;
    rogue.tell("flood 4000")?;
    assert!(longest_silence(&agent, 1.5)? < patience(1.0));
    has_all(&rogue.expect("flood")?, &["ok", "may connect 100 times a second"])?;
    eventually(IN_TIME, || {
        let health = &agent.status()?["health"];
        holds!(
            health["connections"] == 1 && health["refused_connections"].as_u64() > Some(1000),
            "{health}"
        )
    })
}

fn numbers(value: &Value) -> Vec<u64> {
    let inner = value
        .as_array()
        .into_iter()
        .flatten()
        .chain(value.as_object().into_iter().flat_map(|object| object.values()));
    value.as_u64().into_iter().chain(inner.flat_map(numbers)).collect()
}

#[test]
fn a_user_can_neither_see_nor_sample_anothers_process_and_nobody_sees_a_kernel_address()
-> Result<()> {
    let _host = Host::share()?;
    let roots = Running::ready(workload("touch --size 16M --hot 8M --rest 1ms"))?;
    let agent = Agent::start(&format!("--watch {}", roots.pid()))?;
    let mut rogue = rogue(&agent)?;
    has_all(
        &rogue.ask(&format!("say prmm 1 observe {}", roots.pid()))?,
        &["refused", "another user's"],
    )?;
    assert_eq!(rogue.ask(&format!("say prmm 1 observe {}", rogue.pid()))?, "ok");
    let theirs: Value = serde_json::from_slice(
        &as_user(NOBODY, &agent.reach(prmm("status --all --json")))?.output()?.stdout,
    )?;
    let processes = theirs["processes"].as_array().unwrap();
    assert!(
        !processes.is_empty() && processes.iter().all(|process| process["uid"] == NOBODY),
        "{theirs}"
    );

    eventually(IN_TIME, || agent.figure(roots.pid(), "wss_bytes"))?;
    let all = agent.reach(prmm("status --all --json")).output()?.stdout;
    assert!(numbers(&serde_json::from_slice(&all)?).iter().all(|&number| number < 1 << 56));
    assert!(!agent.process.stderr().contains("ffff"));
    Ok(())
}

#[test]
fn planted_links_and_open_directories_are_refused() -> Result<()> {
    let _host = Host::share()?;
    let (dir, victim) = (scratch_dir()?, scratch_dir()?);
    let precious = victim.path().join("precious");
    std::fs::write(&precious, "kept")?;
    let agent_in = |path: String| prmm(&format!("agent --dir {path}"));
    let shown = dir.path().display().to_string();
    for name in ["agent.lock", "agent.sock"] {
        for plant in [symlink, std::fs::hard_link] {
            let _ = std::fs::remove_file(dir.path().join(name));
            plant(precious.clone(), dir.path().join(name))?;
            fails_saying(agent_in(shown.clone()), &[name, "link"])?;
            std::fs::remove_file(dir.path().join(name))?;
        }
    }
    symlink(victim.path(), dir.path().join("inner"))?;
    fails_saying(agent_in(format!("{shown}/inner/")), &["is a link"])?;
    std::fs::set_permissions(dir.path(), PermissionsExt::from_mode(0o777))?;
    fails_saying(agent_in(shown), &["other users"])?;

    // A client without an agent does not follow one either.
    symlink(&precious, dir.path().join("prmm-0.whiteboard2"))?;
    let mut client = workload("participant");
    client.env("PRMM_DIR", dir.path());
    Running::ready(client)?;
    assert_eq!(
        (std::fs::read_to_string(&precious)?, std::fs::read_dir(victim.path())?.count()),
        ("kept".into(), 1)
    );
    Ok(())
}

#[test]
fn a_client_refuses_a_whiteboard_of_another_version_or_size() -> Result<()> {
    use prmm_client::whiteboard::Board;
    let (board, file) = Board::sealed()?;
    board.header().version.store(1, std::sync::atomic::Ordering::Relaxed);
    has_all(&Board::open(&file, 1).unwrap_err().to_string(), &["version 2", "version 1"])?;
    has_all(&Board::open(&file, 2).unwrap_err().to_string(), &["too short"])
}
