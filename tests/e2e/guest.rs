//! What needs cgroup v2, or a change to the whole machine. These run only in `cargo xtask vm`.

use anyhow::Result;
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::check::{figure_is, has_all, within, wss_is};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, holds, patience, workload,
};

use crate::awkward::{is_unobserved, settles};
use crate::faults::longest_silence;

#[test]
fn memory_high_bounds_the_budget_and_throttling_is_pressure_as_psi_agrees() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, parent) = (Agent::start("")?, Cgroup::limited(400 * MIB, false)?);
    parent.write("memory.high", 200 * MIB)?;
    let leaf = parent.child()?;
    let participant = Running::ready(leaf.enclose(agent.reach(workload("participant")))?)?;
    eventually(IN_TIME, || figure_is(&agent, participant.pid(), "budget_bytes", 140.0, 200.0))?;
    assert_eq!(agent.process(participant.pid())?["pressure"], "none");
    let trace = agent.trace("")?;
    let _neighbour = Running::ready(leaf.enclose(workload("grow --size 260M --rate 200M"))?)?;
    eventually(IN_TIME, || holds!(agent.process(participant.pid())?["pressure"] == "high"))?;
    eventually(IN_TIME, || has_all(&trace.stdout(), &["passed memory.high"]))?;
    eventually(IN_TIME, || {
        holds!(
            !std::fs::read_to_string(parent.dir().join("memory.pressure"))?.contains("total=0\n")
        )
    })
}

#[test]
fn hugetlb_pages_count_as_in_use() -> Result<()> {
    std::fs::write("/proc/sys/vm/nr_hugepages", "32")?;
    let result = settles("--size 64M --backing hugetlb", None, 16.0, |process| {
        is_unobserved(process, 64.0, 1.0)
    });
    std::fs::write("/proc/sys/vm/nr_hugepages", "0")?;
    result
}

/// The machine's command line chooses the size: huge pages, or from Linux 6.12 smaller folios.
#[test]
fn folios_of_the_kernels_own_choice_are_measured_and_not_split() -> Result<()> {
    let count = |name: &str| {
        let sizes = std::fs::read_dir("/sys/kernel/mm/transparent_hugepage").unwrap().flatten();
        sizes
            .filter_map(|size| {
                std::fs::read_to_string(size.path().join("stats").join(name))
                    .ok()?
                    .trim()
                    .parse::<u64>()
                    .ok()
            })
            .sum::<u64>()
    };
    let huge = |name| field(&std::fs::read("/proc/vmstat").unwrap(), name).unwrap();
    let counts = || {
        (
            count("anon_fault_alloc") + huge("thp_fault_alloc"),
            count("split") + huge("thp_split_page"),
        )
    };
    let before = counts();
    settles("--size 256M --backing any", None, 100.0, |process| wss_is(process, 100.0))?;
    within("large folios", (counts().0 - before.0) as f64, 100.0, f64::MAX)?;
    within("splits", (counts().1 - before.1) as f64, 0.0, 2.0)
}

#[test]
fn the_agent_publishes_on_time_while_the_machine_thrashes_and_sees_kswapd() -> Result<()> {
    let _host = Host::claim()?;
    let (_swap, agent) = (Swap::on(1024 * MIB)?, Agent::start("")?);
    let total = field(&std::fs::read("/proc/meminfo")?, "MemAvailable").unwrap() + 64 * MIB;
    let _pager =
        Running::start(workload(&format!("touch --size {total} --hot {total} --pattern random")))?;
    eventually(60.0, || {
        holds!(agent.status()?["machine"]["major_faults_per_second"].as_f64() > Some(20.0))
    })?;
    let silence = longest_silence(&agent, 2.0)?;
    assert!(silence < patience(1.0), "{silence:?}");
    eventually(IN_TIME, || holds!(agent.status()?["machine"]["kswapd_wakes"].as_u64() > Some(0)))
}

#[test]
fn an_oom_kill_names_its_victim() -> Result<()> {
    let _host = Host::claim()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(32 * MIB, false)?);
    let trace = agent.trace("--json")?;
    let victim = Running::ready(cgroup.enclose(workload(&format!(
        "grow --size 64M --rate 64M --away {}s",
        patience(1.5).as_secs_f64()
    )))?)?;
    let line = eventually(IN_TIME, || {
        trace
            .stdout()
            .lines()
            .find(|line| line.contains("oom_kill"))
            .map(String::from)
            .ok_or_else(|| anyhow::anyhow!("no kill"))
    })?;
    has_all(&line, &[&format!("\"pid\":{}", victim.pid()), "\"comm\":\"workload\""])?;
    holds!(agent.status()?["machine"]["oom_kills"] == 1)
}
