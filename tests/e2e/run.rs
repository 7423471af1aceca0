//! `prmm run`, the C library, and the Boehm collector.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, fails_saying, mib, within};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm, program,
    scratch_dir,
};
use rustix::process::Signal;

fn guile(flags: &str) -> Command {
    Runtime::Guile.command(&Heap::Prmm(flags.into()))
}

#[test]
fn an_unknown_program_just_runs_with_its_streams_signals_and_status() -> Result<()> {
    let _host = Host::share()?;
    let script = |text: &str| {
        let mut command = prmm("run -- sh -c");
        command.arg(text);
        command
    };
    let mut shell = Running::start(as_user(
        NOBODY,
        &script("read line; echo \"$line $$\"; echo err >&2; exit 7"),
    )?)?;
    assert_eq!(shell.ask("hello")?, shell.pid().to_string());
    assert_eq!((shell.finish(IN_TIME)?.code(), shell.stderr()), (Some(7), "err".into()));
    let mut sleeper = Running::ready(script("echo ready; exec sleep 60"))?;
    sleeper.signal(Signal::PIPE)?;
    assert_eq!(sleeper.finish(IN_TIME)?.signal(), Some(libc::SIGPIPE));
    assert_eq!(
        fails_saying(prmm("run -- /nonexistent"), &["cannot run"])?.status.code(),
        Some(127)
    );
    fails_saying(prmm("run --min 2G --max 1G -- true"), &["--min"])?;
    Ok(())
}

#[test]
fn the_c_example_takes_part_when_linked_either_way() -> Result<()> {
    let _host = Host::share()?;
    let (dir, client) = (scratch_dir()?, concat!(env!("CARGO_MANIFEST_DIR"), "/../prmm-client"));
    for library in ["libprmm_client.so", "libprmm_client.a"] {
        let example = dir.path().join("example");
        let mut compile = Command::new("cc");
        compile.args([
            "-Wall",
            "-Wextra",
            "-Werror",
            &format!("-I{client}/include"),
            &format!("{client}/examples/collector.c"),
        ]);
        ensure!(
            compile.arg(program(library)).args(["-lm", "-o"]).arg(&example).status()?.success()
        );
        // It has 32 MiB live, and alone it would take 64.
        let cgroup = Cgroup::limited(56 * MIB, false)?;
        let output =
            cgroup.enclose(Command::new(&example))?.env("PRMM_DIR", dir.path()).output()?;
        let said = String::from_utf8(output.stdout)?;
        assert!(output.status.success() && output.stderr.is_empty(), "{}: {said}", output.status);
        within("the budget", said.split(' ').nth(6).unwrap().parse()?, 40.0, 56.0)?;
        let alone = Command::new(&example).env("PRMM_WEIGHT", "heavy").output()?;
        assert!(
            alone.status.success()
                && String::from_utf8(alone.stderr)?.contains("PRMM_WEIGHT: \"heavy\"")
        );
    }
    Ok(())
}

#[test]
fn two_collectors_with_100_mib_live_share_512_and_nobody_is_killed() -> Result<()> {
    let _host = Host::share()?;
    for flags in ["", "--no-agent"] {
        let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(512 * MIB, false)?);
        // Each would take all of the limit if it could.
        let start = || {
            Running::ready(cgroup.enclose(agent.reach(guile(&format!("--gc-share 0.1% {flags}"))))?)
        };
        let mut both = [start()?, start()?];
        both.iter_mut().try_for_each(|guile| guile.order(100, 250))?;
        assert_eq!(both[0].answer(60.0)?.checksum, both[1].answer(60.0)?.checksum);
        assert_eq!(cgroup.oom_kills()?, 0);
        within("the peak", (cgroup.peak_bytes().unwrap() / MIB) as f64, 340.0, 512.0)?;
    }
    Ok(())
}

#[test]
fn each_policy_leaves_room_for_memory_outside_the_heap() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for policy in ["auto", "cramm", "thresholds"] {
        let cgroup = Cgroup::limited(256 * MIB, false)?;
        let mut command = agent.reach(guile(&format!("--gc-share 0.1% --policy {policy}")));
        command.env("OUTSIDE_MIB", "64");
        let mut guile = Running::ready(cgroup.enclose(command)?)?;
        guile.work(60, 200)?;
        assert_eq!(cgroup.oom_kills()?, 0);
        eventually(IN_TIME, || {
            let heap = &agent.process(guile.pid())?["heap"];
            ensure!(heap["policy"] == policy, "{heap}");
            within("the target", mib(heap, "target_bytes")?, 60.0, 256.0 - 64.0)
        })?;
    }
    Ok(())
}

#[test]
fn live_data_over_the_budget_is_reported_once_and_does_not_spin() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut trace = agent.trace("")?;
    let mut guile = Running::ready(agent.reach(guile("--max 60M")))?;
    let pid = guile.pid();
    let collections = || {
        eventually(IN_TIME, || holds!(agent.process(pid)?["heap"]["fits"] == false))?;
        agent.tick()?;
        anyhow::Ok(agent.process(pid)?["heap"]["collections"].as_f64().unwrap())
    };
    guile.work(80, 10)?;
    let before = collections()?;
    // These allocate 400 MiB, so a quarter of the live data between collections makes 20.
    guile.work(80, 100)?;
    within("collections", collections()? - before, 5.0, 40.0)?;
    assert!(guile.finish(IN_TIME)?.success());
    assert_eq!(guile.stderr().matches("does not fit").count(), 1);
    trace.signal(Signal::INT)?;
    assert!(trace.finish(IN_TIME)?.success());
    assert_eq!(trace.stdout().matches("does not fit").count(), 1, "{}", trace.stdout());
    Ok(())
}

#[test]
fn verbose_says_what_was_added_and_why() -> Result<()> {
    let _host = Host::share()?;
    let dir = scratch_dir()?;
    let mut command = guile("--verbose --max 80M");
    command.env("PRMM_DIR", dir.path());
    let mut guile = Running::ready(command)?;
    guile.work(70, 50)?;
    // However cheap its collections, it wants half as much again as its live data, which is too much.
    guile
        .expect_on_stderr(&[
            "added to LD_PRELOAD",
            "boehm takes part",
            "as the budget allows no more",
        ])
        .map(drop)
}

#[test]
fn a_command_inherits_an_ignored_sigpipe_and_a_closed_stream() -> Result<()> {
    let _host = Host::share()?;
    let seen = |prefix: &str| {
        let script = format!(
            "trap '' PIPE; exec {prefix} sh -c 'grep SigIgn /proc/self/status; test -e /proc/$$/fd/0 || echo closed' <&-"
        );
        Command::new("sh").args(["-c", &script]).env("PRMM_DIR", "/nonexistent/prmm").output()
    };
    let plain = seen("")?;
    let said = String::from_utf8_lossy(&plain.stdout);
    let ignored = u64::from_str_radix(said.split_whitespace().nth(1).unwrap(), 16)?;
    assert!(ignored >> (libc::SIGPIPE - 1) & 1 == 1 && said.ends_with("\nclosed\n"), "{plain:?}");
    assert_eq!(seen(&format!("{} run --", program("prmm").display()))?, plain);
    Ok(())
}
