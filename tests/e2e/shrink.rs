//! `prmm shrink`.

use std::process::Command;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, fails_saying, figure_is, has_agent, has_all, printed};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm, workload,
};

fn shrink(agent: &Agent, cgroup: &Cgroup, rest: &str) -> Command {
    agent.reach(prmm(&format!("shrink {} {rest}", cgroup.dir().display())))
}

#[test]
fn a_busy_jvms_limit_can_be_halved_only_afterwards_and_what_does_not_fit_is_named() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(700 * MIB, false)?);
    let command = "g1".parse::<Runtime>()?.command(&Heap::Prmm("--gc-share 0.5%".into()));
    let mut java = Running::ready(cgroup.enclose(agent.reach(command))?)?;
    java.order(100, 1_000_000)?;
    eventually(IN_TIME, || holds!(cgroup.used_bytes() > Some(380 * MIB)))?;
    has_all(&printed(shrink(&agent, &cgroup, "350M"))?, &["keeps under 350 MiB for 1.0 min"])?;
    assert!(cgroup.used_bytes() < Some(350 * MIB));
    cgroup.set_limit(350 * MIB)?;
    let words = ["does not fit in 90", &format!("java ({})", java.pid()), "live"];
    fails_saying(shrink(&agent, &cgroup, "90M --timeout 2s"), &words)?;
    assert!(java.is_alive() && cgroup.oom_kills()? == 0);
    Ok(())
}

#[test]
fn only_the_owner_may_ask_and_the_request_lapses_even_where_there_is_no_limit() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::new()?);
    fails_saying(shrink(&agent, &cgroup, "100M"), &["no process in that cgroup has joined"])?;
    let mut participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    eventually(IN_TIME, || has_agent(&mut participant, true))?;
    let as_nobody = || as_user(NOBODY, &shrink(&agent, &cgroup, "100M --hold 3s"));
    fails_saying(as_nobody()?, &["only the cgroup's owner or root"])?;
    std::os::unix::fs::chown(cgroup.dir(), Some(NOBODY), None)?;
    printed(as_nobody()?)?;
    figure_is(&agent, participant.pid(), "budget_bytes", 8.0, 100.0)?;
    eventually(IN_TIME, || figure_is(&agent, participant.pid(), "budget_bytes", 300.0, f64::MAX))
}
