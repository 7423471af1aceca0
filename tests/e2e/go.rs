//! Go programs that work without the module, and must work the same with it.

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::within;
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, built_dir, eventually, holds};
use rustix::process::{Resource, Rlimit, setrlimit};

const TOOLCHAINS: [&str; 2] = ["system", "current"];
/// Under this, the module raises GOGC as far as it ever does.
const MINIMUM: (&str, &str) = ("PRMM_MIN", "200M");

/// One of `workloads/go/habits`; `tag` is `stock` or `prmm`.
fn habit(toolchain: &str, tag: &str, name: &str) -> Command {
    let mut command = Command::new(built_dir().join(format!("habits-{toolchain}-{tag}")));
    command.arg(name).env("PRMM_DIR", "/nonexistent/prmm").env_remove("PRMM_VERBOSE");
    command
}

fn with_descriptors(most: u64, mut command: Command) -> Command {
    let limit = Rlimit { current: Some(most), maximum: Some(most) };
    // SAFETY: between fork and exec the closure makes one system call.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nofile, limit)?)) };
    command
}

/// Runs it to its end, which must be good and silent, and gives its output.
fn output(command: Command) -> Result<String> {
    let mut go = Running::start(command)?;
    let status = go.finish(2.0 * IN_TIME)?;
    ensure!(status.success() && go.stderr().is_empty(), "{status}: {}", go.stderr());
    Ok(go.stdout())
}

#[test]
fn a_deadlocked_program_aborts_with_the_same_words() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut pairs = Vec::new();
    for name in ["deadlock", "deadlock-after-work", "deadlock-in-a-crowd", "goexit"] {
        for toolchain in TOOLCHAINS {
            let start = |tag| Running::start(agent.reach(habit(toolchain, tag, name)));
            pairs.push((name, start("stock")?, start("prmm")?));
        }
    }
    for (name, mut stock, mut ours) in pairs {
        let end = |go: &mut Running| {
            let (code, said) = (go.finish(IN_TIME).context(name)?.code(), go.stderr());
            let goroutines = said.lines().filter(|line| line.starts_with("goroutine ")).count();
            anyhow::Ok((code, said.lines().next().map(String::from), goroutines))
        };
        let expected = end(&mut stock)?;
        assert!(expected.0 == Some(2) && stock.stderr().contains("deadlock!"), "{expected:?}");
        assert_eq!(end(&mut ours)?, expected, "{name}");
    }
    Ok(())
}

#[test]
fn a_program_that_only_seemed_deadlocked_takes_part_again_and_stays_while_it_reads() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let mut command = agent.reach(habit("current", "prmm", "timer"));
    command.env("PRMM_VERBOSE", "1");
    let go = Running::ready(command)?;
    go.expect_on_stderr(&["standing aside"])?;
    let takes_part = || holds!(agent.process(go.pid())?["heap"]["runtime"] == "go");
    eventually(IN_TIME, takes_part)?;
    (0..12).try_for_each(|_| agent.tick().and_then(|()| takes_part()))
}

#[test]
fn dropped_files_are_closed_in_time() -> Result<()> {
    let _host = Host::share()?;
    for toolchain in TOOLCHAINS {
        let mut command = habit(toolchain, "prmm", "drop-files");
        command.envs([MINIMUM]);
        output(with_descriptors(768, command))?;
        // This one ends when GOGC, having risen, has come down again.
        let mut command = habit(toolchain, "prmm", "many-files");
        command.envs([MINIMUM]);
        output(with_descriptors(16384, command))?;
    }
    Ok(())
}

#[test]
fn a_bound_that_the_program_sets_holds_until_it_takes_it_off() -> Result<()> {
    let _host = Host::share()?;
    for toolchain in TOOLCHAINS {
        for (name, expected) in [("set-stock-percent", "100"), ("set-bounds-late", "50 40")] {
            let mut command = habit(toolchain, "prmm", name);
            command.envs([MINIMUM]);
            assert_eq!(output(with_descriptors(16384, command))?, expected, "{toolchain}");
        }
    }
    Ok(())
}

#[test]
fn a_program_that_fits_hears_nothing() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for (toolchain, alone) in TOOLCHAINS.into_iter().zip(["0", "1"]) {
        let cgroup = Cgroup::limited(128 * MIB, false)?;
        let mut command = agent.reach(habit(toolchain, "prmm", "ballast"));
        command.env("PRMM_NO_AGENT", alone).env("PRMM_POLICY", "cramm");
        output(cgroup.enclose(command)?)?;
    }
    Ok(())
}

#[test]
fn live_data_past_a_maximum_is_said_once_not_to_fit() -> Result<()> {
    let _host = Host::share()?;
    for toolchain in TOOLCHAINS {
        let mut command = habit(toolchain, "prmm", "keep");
        command.env("PRMM_MAX", "40M");
        let mut go = Running::ready(command)?;
        eventually(IN_TIME, || {
            go.ask("churn")?;
            holds!(go.stderr().contains("does not fit"), "{toolchain} has not said so")
        })?;
        go.ask("churn")?;
        assert!(go.finish(IN_TIME)?.success());
        assert_eq!(go.stderr().lines().count(), 1, "{}", go.stderr());
    }
    Ok(())
}

#[test]
fn an_idle_program_gives_its_garbage_back() -> Result<()> {
    let _host = Host::share()?;
    let mut all = Vec::new();
    for toolchain in TOOLCHAINS {
        let mut command = habit(toolchain, "prmm", "keep");
        command.env("PRMM_VERBOSE", "1");
        let mut go = Running::ready(command)?;
        // Without the live heap's metric, Go 1.19 needs a few cycles to show it.
        (0..3).try_for_each(|_| go.ask("churn").map(drop))?;
        all.push(go);
    }
    all.iter().try_for_each(|go| go.expect_on_stderr(&["idle: giving back"]).map(drop))
}

#[test]
fn a_job_peaks_as_it_does_without_the_module_however_dear_collection_is() -> Result<()> {
    let _host = Host::share()?;
    let start = |tag| {
        let cgroup = Cgroup::limited(1024 * MIB, false)?;
        let mut command = with_descriptors(16384, habit("current", tag, "burst"));
        // Garbage made during a concurrent collection would make the peak depend on scheduling.
        command.env("GODEBUG", "gcstoptheworld=1").env("PRMM_GC_SHARE", "0.1%");
        anyhow::Ok((Running::start(cgroup.enclose(command)?)?, cgroup))
    };
    let peak = |(mut go, cgroup): (Running, Cgroup)| {
        ensure!(go.finish(2.0 * IN_TIME)?.success(), "{}", go.stderr());
        Ok(cgroup.peak_bytes().context("no peak")? as f64)
    };
    let (default, ours) = (start("stock")?, start("prmm")?);
    within("the peak, in percent", 100.0 * peak(ours)? / peak(default)?, 75.0, 125.0)
}
