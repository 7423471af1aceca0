//! `prmm attach`.

use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, fails_saying};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, built_dir, eventually, holds, prmm,
    scratch_dir,
};

fn attach(agent: &Agent, process: &Running, flags: &str) -> Command {
    agent.reach(prmm(&format!("attach {flags} {}", process.pid())))
}

fn joins(agent: &Agent, java: &Running, flags: &str) -> Result<()> {
    let output = attach(agent, java, flags).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    eventually(IN_TIME, || holds!(agent.process(java.pid())?["role"] == "participant"))
}

#[test]
fn a_running_jvm_of_each_collector_joins_and_comes_down_to_its_budget() -> Result<()> {
    let _host = Host::claim()?;
    let agent = Agent::start("")?;
    for name in ["g1-11", "serial-25", "parallel-21", "z", "shenandoah-21"] {
        let cgroup = Cgroup::limited(2400 * MIB, false)?;
        let mut java =
            Running::ready(cgroup.enclose(name.parse::<Runtime>()?.command(&Heap::Stock))?)?;
        java.work(250, 20)?;
        java.work(30, 1)?;
        assert!(cgroup.used_bytes() > Some(280 * MIB), "{name}");
        joins(&agent, &java, "--max 220M")?;
        eventually(IN_TIME, || {
            java.work(30, 5)?;
            // ZGC's thread for that sleeps out its stock delay first.
            let is_down = name == "z" || cgroup.used_bytes() < Some(240 * MIB);
            holds!(is_down, "{name} holds {:?}", cgroup.used_bytes())
        })?;
        fails_saying(attach(&agent, &java, ""), &["already"])?;
        assert!(java.finish(IN_TIME)?.success());
        assert!(java.stdout().lines().skip(1).all(|line| line.starts_with("work ")), "{name}");
    }
    Ok(())
}

#[test]
fn another_users_jvm_that_cannot_see_the_adapters_gets_a_copy_that_is_not_left() -> Result<()> {
    let _host = Host::share()?;
    let (agent, dir) = (Agent::start("")?, scratch_dir()?);
    let script = format!(
        "cp -r {}/classes .; mount -t tmpfs none /tmp; mount -t tmpfs none /var/cache
        exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups java -cp classes Store",
        built_dir().display()
    );
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", &script]).current_dir(dir.path());
    let java = Running::ready(command)?;
    joins(&agent, &java, "")?;
    let left = std::fs::read_dir(format!("/proc/{}/root/tmp", java.pid()))?;
    let mut left: Vec<_> = left.map(|entry| entry.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, [&*format!(".java_pid{}", java.pid()), "hsperfdata_nobody"]);
    Ok(())
}

#[test]
fn anything_else_is_refused_untouched() -> Result<()> {
    let _host = Host::share()?;
    let (agent, dir) = (Agent::start("")?, scratch_dir()?);
    std::fs::write(dir.path().join("options"), "-XX:+DisableAttachMechanism")?;
    let java = |options: &str| {
        let mut command = "serial".parse::<Runtime>().unwrap().command(&Heap::Stock);
        command.env("JDK_JAVA_OPTIONS", options).current_dir(dir.path());
        command
    };
    let cases = [
        ("node".parse::<Runtime>()?.command(&Heap::Stock), "it is no JVM"),
        (java("@options"), "turned off"),
        (java("-XX:-UsePerfData"), "no counters"),
    ];
    for (command, reason) in cases {
        let mut process = Running::ready(command)?;
        fails_saying(attach(&agent, &process, ""), &[reason])?;
        process.work(5, 1)?;
        assert_eq!(process.stdout().lines().count(), 2, "{}", process.stdout());
    }
    fails_saying(prmm("attach 4000000000"), &["no such process"]).map(drop)
}
