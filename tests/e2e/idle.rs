//! What a participant costs and gives back while its program does nothing.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;
use prmm_tests::check::{has_all, mib, printed, within};
use prmm_tests::{Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm};

/// How often the threads and processes of prmm's in a cgroup have gone to sleep, if there are any.
fn sleeps(cgroup: &Cgroup) -> Result<Option<u64>> {
    let list = cgroup.dir().join(if cgroup.is_v2() { "cgroup.threads" } else { "tasks" });
    let count = |id: &str| {
        let status = kernel_file::read(format!("/proc/{id}/status")).ok()?;
        field(&status, "voluntary_ctxt_switches").filter(|_| status.starts_with(b"Name:\tprmm"))
    };
    Ok(std::fs::read_to_string(list)?.lines().filter_map(count).reduce(|sum, one| sum + one))
}

/// How often that is in the next second.
fn sleeps_a_second(cgroup: &Cgroup) -> Result<u64> {
    let before = sleeps(cgroup)?.context("it does not take part")?;
    std::thread::sleep(Duration::from_secs(1));
    Ok(sleeps(cgroup)?.unwrap_or(0).saturating_sub(before))
}

fn after_a_little_work(name: &str) -> Result<(Running, Cgroup)> {
    let cgroup = Cgroup::limited(1024 * MIB, false)?;
    let command = name.parse::<Runtime>()?.command(&Heap::Prmm("--no-agent".into()));
    let mut process = Running::ready(cgroup.enclose(command)?)?;
    process.work(10, 2)?;
    Ok((process, cgroup))
}

/// It has just worked, so it does not yet count as idle. Its usual wait would make 50 or 100.
#[test]
fn between_requests_a_participant_wakes_about_ten_times_a_second() -> Result<()> {
    let _host = Host::share()?;
    for name in ["g1", "node", "go-current-stock"] {
        let (mut process, cgroup) = after_a_little_work(name)?;
        eventually(IN_TIME, || {
            process.work(10, 2)?;
            let count = sleeps_a_second(&cgroup)?;
            holds!(count <= 35, "{name}: {count}")
        })?;
    }
    Ok(())
}

#[test]
fn guile_gets_its_idle_thread_even_if_it_has_not_collected_since_it_grew() -> Result<()> {
    let _host = Host::share()?;
    let mut guile = prmm("run --no-agent -- guile -c");
    guile.arg(
        "(gc-disable) (map (lambda (n) (make-vector 1000 n)) (iota 16000))
         (display \"ready\n\") (force-output) (read)",
    );
    let cgroup = Cgroup::limited(1024 * MIB, false)?;
    let _process = Running::ready(cgroup.enclose(guile)?)?;
    eventually(IN_TIME, || holds!(sleeps(&cgroup)?.is_some()))
}

#[test]
fn an_idle_participant_wakes_twice_a_second_at_most_and_again_as_it_works() -> Result<()> {
    let _host = Host::share()?;
    let names = ["g1", "z", "node", "go-current-stock", "mono"];
    let started = names.into_iter().map(after_a_little_work).collect::<Result<Vec<_>>>()?;
    for (name, (mut process, cgroup)) in names.into_iter().zip(started) {
        let in_a_second = || sleeps_a_second(&cgroup);
        eventually(IN_TIME, || {
            in_a_second().and_then(|count| holds!(count <= 2, "{name}: {count}"))
        })?;
        process.order(10, 1_000_000)?;
        eventually(IN_TIME, || {
            in_a_second().and_then(|count| holds!(count > 10, "{name}: {count}"))
        })?;
    }
    Ok(())
}

/// With memory to spare, each holds 120 MiB of live data and then 20. On a busy machine a pause would be too long.
#[test]
fn heaps_whose_data_has_shrunk_give_back_once_idle() -> Result<()> {
    let _host = Host::claim()?;
    let jvms = ["serial", "serial-25", "parallel", "parallel-25", "g1", "g1-11", "shenandoah"];
    let names =
        [&jvms[..], &["node", "dotnet", "go-stock", "go-current-stock", "mono", "guile"]].concat();
    let agent = Agent::start("")?;
    let start = |name: &&str| {
        let (runtime, cgroup) = (name.parse::<Runtime>()?, Cgroup::limited(2048 * MIB, false)?);
        let command = agent.reach(runtime.command(&Heap::Prmm("--verbose".into())));
        let mut process = Running::start(cgroup.enclose(command)?)?;
        let port = process.expect("ready")?;
        process.work(120, 30).and_then(|_| process.work(20, 1))?;
        prmm_tests::http::probe(&port);
        anyhow::Ok((process, cgroup, port.is_empty().then_some(runtime)))
    };
    let (mut started, mut given_mib) = (names.iter().map(start).collect::<Result<Vec<_>>>()?, 0.0);
    for (name, (process, cgroup, unprobed)) in names.iter().zip(&mut started) {
        let held = || (cgroup.private_bytes().unwrap_or(0) / MIB) as f64;
        eventually(2.0 * IN_TIME, || within(name, held(), 10.0, 105.0))
            .with_context(|| process.stderr())?;
        agent.tick()?;
        given_mib += mib(&agent.process(process.pid())?["saving"], "given_back_bytes")?;
        let checksum = process.work(60, 30)?.checksum;
        if let Some(runtime) = unprobed {
            let mut plain = Running::ready(runtime.command(&Heap::Stock))?;
            plain.work(120, 30).and_then(|_| plain.work(20, 1))?;
            ensure!(plain.work(60, 30)?.checksum == checksum, "{name} computes something else");
        }
    }
    within("what is said to have been given back", given_mib, 100.0, 400.0 * names.len() as f64)?;
    has_all(&printed(agent.reach(prmm("status")))?, &["given back by heaps", "forced collections"])
}
