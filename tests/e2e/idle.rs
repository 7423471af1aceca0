//! What a participant costs while its program does nothing.

use std::time::Duration;

use anyhow::{Context, Result};
use prmm_budget::kernel_file::{self, field};
use prmm_client::units::MIB;
use prmm_tests::{Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds};

/// How often the threads and processes of prmm's in a cgroup have gone to sleep, if there are any.
fn sleeps(cgroup: &Cgroup) -> Result<Option<u64>> {
    let list = cgroup.dir().join(if cgroup.is_v2() { "cgroup.threads" } else { "tasks" });
    let count = |id: &str| {
        let status = kernel_file::read(format!("/proc/{id}/status")).ok()?;
        field(&status, "voluntary_ctxt_switches").filter(|_| status.starts_with(b"Name:\tprmm"))
    };
    Ok(std::fs::read_to_string(list)?.lines().filter_map(count).reduce(|sum, one| sum + one))
}

#[test]
fn an_idle_participant_wakes_twice_a_second_at_most_and_again_as_it_works() -> Result<()> {
    let _host = Host::share()?;
    let start = |name: &str| {
        let cgroup = Cgroup::limited(1024 * MIB, false)?;
        let command = name.parse::<Runtime>()?.command(&Heap::Prmm("--no-agent".into()));
        let mut process = Running::ready(cgroup.enclose(command)?)?;
        process.work(10, 2)?;
        anyhow::Ok((process, cgroup))
    };
    let names = ["g1", "z", "node", "go-current-stock", "mono"];
    let started = names.into_iter().map(start).collect::<Result<Vec<_>>>()?;
    for (name, (mut process, cgroup)) in names.into_iter().zip(started) {
        let in_a_second = || {
            let before = sleeps(&cgroup)?.context("it does not take part")?;
            std::thread::sleep(Duration::from_secs(1));
            anyhow::Ok(sleeps(&cgroup)?.unwrap_or(0).saturating_sub(before))
        };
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
