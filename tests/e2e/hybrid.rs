//! The hybrid heap under a budget.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::within;
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, eventually, prmm, program, scratch_dir, workload,
};
use tempfile::TempDir;

/// It keeps 200 messages of 160 KB and replaces them, for ever or for `ROUNDS`, and checks each.
const CHURN: &str = r#"-module(churn).
-export([main/0]).
main() -> io:format("ready~n"), churn(0, queue:from_list([message(N) || N <- lists:seq(0, 199)])).
message(N) -> self() ! lists:duplicate(10000, N), receive Message -> Message end.
churn(ROUNDS, Kept) -> put(kept, hd(queue:to_list(Kept))), io:format("resting~n"), timer:sleep(600000);
churn(N, Kept) ->
    {{value, Oldest}, Rest} = queue:out(Kept),
    true = lists:sum(Oldest) == 10000 * N,
    churn(N + 1, queue:in(message(N + 200), Rest)).
"#;

fn churn(flags: &str, rounds: i32) -> Result<(Command, TempDir)> {
    let (mut command, dir) =
        (prmm(&format!("run --verbose --gc-share 0.1% {flags} --")), scratch_dir()?);
    let file = dir.path().join("churn.erl");
    fs::write(&file, CHURN.replace("ROUNDS", &rounds.to_string()))?;
    command.arg(program("prmm-hybrid")).arg(file);
    Ok((command, dir))
}

fn holds(cgroup: &Cgroup, process: &Running, low_mib: f64, high_mib: f64) -> Result<()> {
    eventually(IN_TIME, || {
        let held = cgroup.used_bytes().unwrap_or(0) / MIB;
        within("what it holds", held as f64, low_mib, high_mib)
            .map_err(|error| error.context(process.stderr()))
    })
}

#[test]
fn it_fills_its_budget_and_makes_way_for_a_neighbour() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for flags in ["--policy auto", "--policy cramm", "--no-agent"] {
        let (cgroup, (command, _dir)) = (Cgroup::limited(1200 * MIB, false)?, churn(flags, -1)?);
        let mut process = Running::ready(cgroup.enclose(agent.reach(command))?)?;
        holds(&cgroup, &process, 140.0, 400.0)?;
        let grown = Running::ready(cgroup.enclose(workload("grow --size 1080M --rate 400M"))?)?
            .expect("grown");
        ensure!(
            grown.is_ok() && cgroup.oom_kills()? == 0 && process.is_alive(),
            "{flags}: {}",
            process.stderr()
        );
    }
    Ok(())
}

/// Its own size is twice its 31 MiB of live data, and more than `--max` leaves.
#[test]
fn every_policy_reports_to_the_agent_and_those_that_size_it_keep_to_the_most() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for policy in ["auto", "cramm", "thresholds", "poor-richard"] {
        let (command, _dir) = churn(&format!("--policy {policy} --max 64M"), 1000)?;
        let mut process = Running::ready(agent.reach(command))?;
        let heap = eventually(IN_TIME, || {
            let heap = agent.process(process.pid())?["heap"].clone();
            ensure!(heap["live_bytes"].as_u64() > Some(28 * MIB), "{heap}");
            Ok(heap)
        })?;
        ensure!(heap["runtime"] == "hybrid" && heap["policy"] == policy, "{heap}");
        process.expect("resting")?;
        let status = fs::read_to_string(format!("/proc/{}/status", process.pid()))?;
        let peak = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
        let peak_mib = peak.unwrap_or_default().parse::<u64>()? / 1024;
        ensure!(
            (peak_mib <= 68) == (policy != "poor-richard"),
            "{policy}: {peak_mib} MiB: {}",
            process.stderr()
        );
    }
    Ok(())
}

#[test]
fn its_pages_go_back_to_the_kernel_when_it_goes_idle() -> Result<()> {
    let _host = Host::share()?;
    let (cgroup, (command, _dir)) =
        (Cgroup::limited(1200 * MIB, false)?, churn("--no-agent", 1500)?);
    let mut process = Running::ready(cgroup.enclose(command)?)?;
    holds(&cgroup, &process, 110.0, 600.0)?;
    process.expect("resting")?;
    holds(&cgroup, &process, 1.0, 40.0)
}
