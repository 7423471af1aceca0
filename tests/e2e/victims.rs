//! Who is killed first when live data does not fit. Linux 6.1 may then also kill one that grows on, before the
//! first one's memory is free.

use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, has_all};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, prmm, program, workload,
};
use rustix::process::Signal;

fn score(process: &Running) -> Result<i32> {
    Ok(std::fs::read_to_string(format!("/proc/{}/oom_score_adj", process.pid()))?.trim().parse()?)
}

/// A workload of a user who may lower no score.
fn run(flags: &str, arguments: &str) -> Command {
    prmm(&format!("run {flags} -- {} {arguments}", program("workload").display()))
}

struct Scene {
    agent: Agent,
    _participant: Running,
    cgroup: Cgroup,
}

impl Scene {
    fn new(flags: &str) -> Result<Self> {
        let (agent, cgroup) = (Agent::start(flags)?, Cgroup::limited(400 * MIB, false)?);
        let _participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
        Ok(Self { agent, _participant, cgroup })
    }

    fn start(&self, command: &Command) -> Result<Running> {
        Running::ready(self.cgroup.enclose(self.agent.reach(as_user(NOBODY, command)?))?)
    }

    fn wait_for_a_kill(&self) -> Result<()> {
        eventually(IN_TIME, || holds!(self.cgroup.oom_kills()? > 0, "nobody is killed"))
    }

    /// Its rate is such that an agent that is slowed as much as the tests are sees it.
    fn grow(&self, flags: &str, mib: u64) -> Result<Running> {
        let rate = 300.0 / prmm_tests::patience(1.0).as_secs_f64();
        self.start(&run(flags, &format!("grow --size {mib}M --rate {rate:.0}M")))
    }
}

#[test]
fn the_one_that_grew_goes_before_a_larger_one_at_rest_unless_that_is_turned_off() -> Result<()> {
    let _host = Host::claim()?;
    for (flags, is_spared) in [("", true), ("--no-oom-scores", false)] {
        let scene = Scene::new(flags)?;
        let mut resting = scene.start(&workload("touch --size 260M --hot 0"))?;
        // By then its own start has faded.
        std::thread::sleep(std::time::Duration::from_secs(if is_spared { 6 } else { 0 }));
        let mut grower = scene.grow("", 200)?;
        scene.wait_for_a_kill()?;
        eventually(IN_TIME, || {
            let is_right = if is_spared {
                resting.is_alive() && !grower.is_alive()
            } else {
                !resting.is_alive()
            };
            holds!(is_right, "{flags}")
        })?;
    }
    Ok(())
}

#[test]
fn a_protected_process_goes_last_even_if_it_is_the_largest_and_grows() -> Result<()> {
    let _host = Host::claim()?;
    let scene = Scene::new("")?;
    let mut other = scene.start(&workload("touch --size 130M --hot 0"))?;
    let protected = scene.grow("--protect", 300)?;
    scene.wait_for_a_kill()?;
    ensure!(protected.stderr().is_empty(), "{}", protected.stderr());
    eventually(IN_TIME, || holds!(!other.is_alive(), "the other lives"))
}

#[test]
fn scores_are_put_back_when_there_is_room_again_and_when_the_agent_is_killed() -> Result<()> {
    let _host = Host::share()?;
    let scenes = [Scene::new("")?, Scene::new("")?];
    let growers = [scenes[0].grow("", 370)?, scenes[1].grow("", 370)?];
    let own = score(&scenes[0].agent.process)?;
    for grower in &growers {
        eventually(IN_TIME, || holds!(score(grower)? == 1000, "it is not raised"))?;
    }
    scenes[0].cgroup.set_limit(800 * MIB)?;
    scenes[1].agent.process.signal(Signal::KILL)?;
    growers
        .iter()
        .try_for_each(|it| eventually(IN_TIME, || holds!(score(it)? == own, "it stays raised")))
}

#[test]
fn with_no_privilege_and_no_agent_the_command_runs_and_is_told() -> Result<()> {
    let output = as_user(NOBODY, &run("--protect", "--help"))?.output()?;
    ensure!(output.status.success() && !output.stdout.is_empty(), "{output:?}");
    has_all(&String::from_utf8(output.stderr)?, &["not protected", "a running agent"])
}
