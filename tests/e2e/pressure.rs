//! systemd's memory pressure protocol, with the real libsystemd.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use base64::Engine;
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, built_dir, eventually, holds, prmm, program,
    scratch_dir, workload,
};
use rustix::process::Signal;

/// A script under `prmm run`, in which `"$@"` is the listener.
fn script(agent: &Agent, text: &str) -> Command {
    let mut command = agent.reach(prmm("run -- sh -c"));
    command.args([text, "sh"]).arg(program("workload")).arg("listen");
    command.arg(built_dir().join("libsystemd.so"));
    command.env_remove("MEMORY_PRESSURE_WATCH").env_remove("MEMORY_PRESSURE_WRITE");
    command
}

fn events(listener: &mut Running) -> Result<u32> {
    Ok(listener.ask("events")?.parse()?)
}

/// It reads its own greeting back, and nothing follows.
fn starts_quietly(listener: &mut Running) -> Result<()> {
    let counts = [events(listener)?, events(listener)?];
    holds!(counts == [1, 0], "the events were {counts:?}")
}

fn is_held(agent: &Agent, listener: &mut Running) -> Result<()> {
    let pid = listener.ask("pid")?.parse()?;
    eventually(IN_TIME, || agent.process(pid).map(drop))
}

/// Takes nearly all of a limit of 300 MiB, time and again.
fn neighbour(cgroup: &Cgroup) -> Result<Running> {
    Running::ready(cgroup.enclose(workload("grow --size 260M --rate 150M --hold 500ms"))?)
}

fn is_woken(listener: &mut Running) -> Result<()> {
    eventually(IN_TIME, || holds!(events(listener)? > 0, "it is not woken"))
}

fn fifos(agent: &Agent) -> Result<usize> {
    Ok(std::fs::read_dir(agent.dir().join("pressure"))?.count())
}

#[test]
fn each_listener_under_a_limit_is_warned_before_memory_runs_out_and_no_other() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(300 * MIB, false)?);
    let start = |text| Running::ready(cgroup.enclose(script(&agent, text))?);
    // The command itself, and a daemon that it leaves behind.
    let mut near = [start(r#"exec "$@""#)?, start(r#"exec 3<&0; "$@" <&3 &"#)?];
    let mut far = Running::ready(script(&agent, r#"exec "$@""#))?;
    for listener in near.iter_mut().chain([&mut far]) {
        is_held(&agent, listener)?;
        starts_quietly(listener)?;
    }
    let _neighbour = neighbour(&cgroup)?;
    near.iter_mut().try_for_each(is_woken)?;
    assert_eq!((events(&mut far)?, cgroup.oom_kills()?), (0, 0));
    Ok(())
}

#[test]
fn a_listener_outlives_the_agent_in_peace_and_the_next_agent_warns_it() -> Result<()> {
    let _host = Host::claim()?;
    let (mut agent, cgroup) = (Agent::start("")?, Cgroup::limited(300 * MIB, false)?);
    let start = |text| Running::ready(cgroup.enclose(script(&agent, text))?);
    let (mut early, mut late_loop) = (start(r#"exec "$@""#)?, start(r#"exec "$@""#)?);
    let mut late_start = start(r#"echo ready; read -r _; exec "$@""#)?;
    starts_quietly(&mut early)?;
    is_held(&agent, &mut early)?;
    is_held(&agent, &mut late_loop)?;

    agent.process.signal(Signal::TERM)?;
    agent.process.finish(IN_TIME)?;
    late_start.tell("")?;
    late_start.expect("ready")?;
    assert_eq!(events(&mut early)?, 0);
    starts_quietly(&mut late_loop)?;
    starts_quietly(&mut late_start)?;

    agent.restart()?;
    let neighbour = neighbour(&cgroup)?;
    let mut all = [early, late_loop, late_start];
    all.iter_mut().try_for_each(is_woken)?;
    drop(neighbour);
    agent.process.signal(Signal::KILL)?;
    agent.process.finish(IN_TIME)?;
    for listener in &mut all {
        // One warning may be unread.
        assert!(events(listener)? <= 1 && events(listener)? == 0);
    }
    Ok(())
}

#[test]
fn another_users_daemon_is_found_and_nobody_can_list_the_fifos() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, open) = (Agent::start("")?, scratch_dir()?);
    // The checkout may be closed to that user.
    for file in [program("workload"), built_dir().join("libsystemd.so")] {
        std::fs::copy(&file, open.path().join(file.file_name().unwrap()))?;
    }
    let text = r#"exec 3<&0; "$OPEN/workload" listen "$OPEN/libsystemd.so" <&3 &"#;
    let mut command = as_user(NOBODY, &script(&agent, text))?;
    command.env("OPEN", open.path());
    is_held(&agent, &mut Running::ready(command)?)?;
    let mut list = Command::new("ls");
    list.arg(agent.dir().join("pressure")).uid(NOBODY).gid(NOBODY);
    holds!(!list.output()?.status.success())
}

#[test]
fn variables_that_are_set_are_kept_and_the_sockets_request_still_warns() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(300 * MIB, false)?);
    let psi = "/sys/fs/cgroup/a.service/memory.pressure";
    for (watch, write) in [(psi, Some("c29tZQ==")), (psi, None), ("/dev/null", None), ("", None)] {
        let mut command = script(&agent, r#"echo "$MEMORY_PRESSURE_WATCH,$MEMORY_PRESSURE_WRITE""#);
        command.env("MEMORY_PRESSURE_WATCH", watch);
        command.envs(write.map(|write| ("MEMORY_PRESSURE_WRITE", write)));
        let said = String::from_utf8(command.output()?.stdout)?;
        assert_eq!(said, format!("{watch},{}\n", write.unwrap_or_default()));
    }
    assert_eq!(fifos(&agent)?, 0);

    let request = base64::prelude::BASE64_STANDARD.encode("prmm 1 pressure\n");
    let mut command = script(&agent, r#"exec "$@""#);
    command.env("MEMORY_PRESSURE_WATCH", agent.dir().join("agent.sock"));
    command.env("MEMORY_PRESSURE_WRITE", request);
    let mut listener = Running::start(cgroup.enclose(command)?)?;
    assert_eq!(events(&mut listener)?, 0);
    let _neighbour = neighbour(&cgroup)?;
    is_woken(&mut listener)
}

#[test]
fn commands_leave_nothing_behind_and_are_not_sampled_unless_they_listen() -> Result<()> {
    let _host = Host::claim()?;
    let mut agent = Agent::start("")?;
    let watch = |agent: &Agent| script(agent, "printenv MEMORY_PRESSURE_WATCH").output();
    let deaf = Running::ready(script(&agent, "echo ready; read -r _"))?;
    for _ in 0..20 {
        assert!(watch(&agent)?.status.success());
    }
    std::fs::write(agent.dir().join("pressure/stray"), "")?;
    eventually(IN_TIME, || holds!(fifos(&agent)? == 1))?;
    assert!(agent.process(deaf.pid()).is_err());
    drop(deaf);
    agent.process.signal(Signal::TERM)?;
    agent.process.finish(IN_TIME)?;
    assert_eq!(fifos(&agent)?, 0);

    // A killed agent leaves its socket, and would never remove a FIFO.
    agent.restart()?;
    agent.process.signal(Signal::KILL)?;
    agent.process.finish(IN_TIME)?;
    assert_eq!((watch(&agent)?.stdout, fifos(&agent)?), (Vec::new(), 0));
    Ok(())
}
