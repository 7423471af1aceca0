//! Stock Go programs, sized from outside.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, has_all, within};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, built_dir, eventually, holds, prmm,
    scratch_dir,
};
use rustix::process::{Pid, Signal, kill_process};

fn habits(kind: &str) -> PathBuf {
    built_dir().join(format!("habits-{kind}-stock"))
}

fn run(flags: &str, program: PathBuf, habit: &str) -> Command {
    let mut command = prmm(&format!("run {flags} --"));
    command.arg(program).arg(habit);
    command
}

/// What Go says of no limit, in MiB.
const NO_LIMIT: f64 = (i64::MAX >> 20) as f64;

/// In MiB.
struct Sizes {
    goal: f64,
    limit: f64,
    by_variable: bool,
}

fn sizes(said: Result<String>) -> Result<Sizes> {
    let said = said?;
    let words: Vec<&str> = said.split(' ').collect();
    Ok(Sizes { goal: words[0].parse()?, limit: words[1].parse()?, by_variable: words[2].parse()? })
}

/// The limit that a habit starts with, and whether a variable set it.
fn limit(go: &mut Running) -> Result<(f64, bool)> {
    sizes(go.expect("ready")).map(|it| (it.limit, it.by_variable))
}

fn keepers(cgroup: &Cgroup) -> Vec<i32> {
    let pids = std::fs::read_to_string(cgroup.dir().join("cgroup.procs")).unwrap();
    let is_keeper = |pid: &&str| {
        std::fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"prmm-keeper\n")
    };
    pids.lines().filter(is_keeper).map(|pid| pid.parse().unwrap()).collect()
}

#[test]
fn each_kind_of_build_gets_one_keeper_however_it_is_started() -> Result<()> {
    let _host = Host::share()?;
    let by_python =
        "import os, sys; os.waitpid(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)";
    let starters: [&[&str]; 3] =
        [&[], &["sh", "-c", "$0 $1; :"], &["/usr/bin/python3", "-c", by_python]];
    for (kind, starter) in ["system", "current", "dynamic", "pie"]
        .into_iter()
        .flat_map(|kind| starters.map(|it| (kind, it)))
    {
        let (cgroup, mut command) = (Cgroup::limited(200 * MIB, false)?, prmm("run --"));
        command.args(starter).arg(habits(kind)).arg("squeezed");
        let mut go = Running::start(cgroup.enclose(command)?)?;
        let Sizes { goal, by_variable, .. } = sizes(go.expect("ready"))?;
        within(&format!("the goal of {kind} by {starter:?}"), goal, 110.0, 190.0)?;
        assert_eq!((by_variable, keepers(&cgroup).len()), (false, 1));
        assert!(go.finish(IN_TIME)?.success() && go.stderr().is_empty(), "{}", go.stderr());
        eventually(IN_TIME, || holds!(keepers(&cgroup).is_empty()))?;
    }
    Ok(())
}

#[test]
fn a_users_program_joins_the_agent_and_follows_its_limit() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup, dir) =
        (Agent::start("")?, Cgroup::limited(200 * MIB, false)?, scratch_dir()?);
    std::fs::copy(habits("current"), dir.path().join("go"))?;
    let command = as_user(NOBODY, &agent.reach(run("", dir.path().join("go"), "become-another")))?;
    let mut go = Running::start(command)?;
    cgroup.adopt(go.pid())?;
    within("the goal", sizes(go.expect("ready"))?.goal, 110.0, 190.0)?;
    eventually(IN_TIME, || holds!(agent.process(go.pid())?["heap"]["runtime"] == "go"))?;
    cgroup.set_limit(400 * MIB)?;
    eventually(IN_TIME, || within("the goal", sizes(go.ask("sizes"))?.goal, 195.0, 400.0))
}

#[test]
fn a_keeper_that_is_ended_or_killed_leaves_no_limit_behind() -> Result<()> {
    let _host = Host::share()?;
    for signal in [Signal::TERM, Signal::KILL] {
        let cgroup = Cgroup::limited(400 * MIB, false)?;
        let mut go =
            Running::start(cgroup.enclose(run("--max 40M", habits("current"), "spread"))?)?;
        within("the limit", limit(&mut go)?.0, 8.0, 130.0)?;
        kill_process(Pid::from_raw(keepers(&cgroup)[0]).unwrap(), signal)?;
        eventually(IN_TIME, || holds!(sizes(go.ask("sizes"))?.limit == NO_LIMIT))?;
    }
    Ok(())
}

#[test]
fn the_agent_finds_a_program_that_is_pid_1_of_its_own_namespace() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut command = agent.reach(prmm("run -- unshare --pid --kill-child --mount-proc"));
    command.arg(habits("current")).arg("limit");
    let _go = Running::ready(command)?;
    eventually(IN_TIME, || {
        let process = &agent.status()?["processes"][0];
        holds!(
            process["comm"] == "habits-current-" && process["heap"]["runtime"] == "go",
            "{process}"
        )
    })
}

#[test]
fn live_data_that_would_be_killed_at_twice_its_size_fits_under_each_policy() -> Result<()> {
    // The heap fills its limit in a tenth of a second, which leaves the keeper little time.
    let _host = Host::claim()?;
    let agent = Agent::start("")?;
    let work = |name: &str, heap: Heap| {
        let cgroup = Cgroup::limited(180 * MIB, false)?;
        let command = agent.reach(name.parse::<Runtime>()?.command(&heap));
        Running::ready(cgroup.enclose(command)?)?.work(105, 60)
    };
    assert!(work("go-current-stock", Heap::Stock).is_err());
    let expected = work("go-stock", Heap::Prmm("--no-agent".into()))?.checksum;
    for policy in ["auto", "cramm", "thresholds"] {
        let worked = work("go-current-stock", Heap::Prmm(format!("--policy {policy}")));
        assert_eq!(worked.context(policy)?.checksum, expected);
    }
    Ok(())
}

#[test]
fn a_bound_of_the_users_or_the_programs_holds_and_the_import_wins() -> Result<()> {
    let _host = Host::share()?;
    let cgroup = Cgroup::limited(1024 * MIB, false)?;
    let mut command = cgroup.enclose(run("", habits("system"), "limit"))?;
    command.env("GOMEMLIMIT", "50MiB");
    assert_eq!(limit(&mut Running::start(command)?)?, (50.0, true));

    let mut command = prmm("run --gc-share 0.1% --min 200M -- sh -c");
    command.arg("ulimit -n 16384; exec $0 set-bounds-late").arg(habits("current"));
    let mut go = Running::start(command)?;
    assert!(go.finish(2.0 * IN_TIME)?.success());
    assert_eq!(go.stdout(), "50 40");

    let cgroup = Cgroup::limited(200 * MIB, false)?;
    let command = run("--verbose", built_dir().join("habits-current-prmm"), "limit");
    let go = Running::ready(cgroup.enclose(command)?)?;
    assert_eq!(keepers(&cgroup), [0; 0]);
    go.expect_on_stderr(&["it imports prmm", "go takes part"]).map(drop)
}

#[test]
fn a_program_that_may_not_be_written_gets_a_limit_at_its_launch() -> Result<()> {
    let _host = Host::share()?;
    let (cgroup, dir) = (Cgroup::limited(200 * MIB, false)?, scratch_dir()?);
    let program = dir.path().join("go");
    std::fs::copy(habits("current"), &program)?;
    std::os::unix::fs::chown(&program, Some(NOBODY - 1), None)?;
    std::fs::set_permissions(&program, PermissionsExt::from_mode(0o4755))?;
    let mut go =
        Running::start(cgroup.enclose(as_user(NOBODY, &run("--verbose", program, "limit"))?)?)?;
    assert_eq!(limit(&mut go)?, (171.0, true));
    has_all(&go.stderr(), &["only GOMEMLIMIT", "it gains privileges"])
}

#[test]
fn a_heap_that_goes_idle_is_no_larger_than_its_stock_size_where_that_could_be_a_kill() -> Result<()>
{
    let _host = Host::share()?;
    let cgroup = Cgroup::limited(600 * MIB, false)?;
    let mut command = prmm("run --gc-share 0.1% -- sh -c");
    command.arg("ulimit -n 16384; exec $0").arg(built_dir().join("service-current-stock"));
    let mut go = Running::ready(cgroup.enclose(command)?)?;
    go.work(15, 400)?;
    let grow = prmm_tests::workload("grow --size 510M --rate 400M");
    Running::ready(cgroup.enclose(grow)?)?.expect("grown")?;
    assert_eq!(cgroup.oom_kills()?, 0);
    Ok(())
}
