//! Available memory and budgets under real cgroups.

use std::fs::File;
use std::process::Command;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, scratch_dir, workload};

use prmm_tests::check::{figure_is, within};

pub fn has_mglru() -> bool {
    std::fs::read_to_string("/sys/kernel/mm/lru_gen/enabled")
        .is_ok_and(|bits| bits.trim() != "0x0000")
}

fn idle_in(cgroup: &Cgroup, mib: u64) -> Result<Running> {
    Running::ready(cgroup.enclose(workload(&format!("touch --size {mib}M --hot 0")))?)
}

#[test]
fn siblings_share_their_parents_headroom() -> Result<()> {
    let _host = Host::claim()?;
    let parent = Cgroup::limited(500 * MIB, false)?;
    let children = [parent.child()?, parent.child()?, parent.child()?, parent.child()?];
    // The last has no limit of its own.
    children[..3].iter().try_for_each(|child| child.set_limit(250 * MIB))?;
    let processes = children.iter().map(|child| idle_in(child, 115)).collect::<Result<Vec<_>>>()?;
    let agent = Agent::start(&format!("--watch {}", parent.dir().display()))?;
    let mut budgets = 0;
    for process in &processes {
        // 40 MiB are free in all, of which 10 are the reserve.
        figure_is(&agent, process.pid(), "available_bytes", 135.0, 152.0)?;
        budgets += agent.figure(process.pid(), "budget_bytes")?;
    }
    within("the sum of the budgets", (budgets / MIB) as f64, 470.0, 500.0)
}

#[test]
fn a_budget_follows_a_changed_limit_and_a_move() -> Result<()> {
    let _host = Host::claim()?;
    let (first, second) = (Cgroup::limited(512 * MIB, false)?, Cgroup::limited(128 * MIB, false)?);
    let agent = Agent::start("")?;
    let process = Running::ready(first.enclose(agent.reach(workload("participant")))?)?;
    let budget_is =
        |limit: f64| figure_is(&agent, process.pid(), "budget_bytes", limit * 0.7, limit);
    eventually(IN_TIME, || budget_is(512.0))?;
    first.set_limit(256 * MIB)?;
    agent.within_ticks(2, || budget_is(256.0))?;
    first.set_limit(512 * MIB)?;
    agent.within_ticks(8, || budget_is(512.0))?;
    second.adopt(process.pid())?;
    agent.within_ticks(2, || budget_is(128.0))
}

#[test]
fn cold_cache_and_slab_are_available_and_reused_cache_is_not() -> Result<()> {
    let _host = Host::claim()?;
    let (dir, cgroup) = (scratch_dir()?, Cgroup::limited(400 * MIB, false)?);
    let process = idle_in(&cgroup, 4)?;
    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    let run_inside = |command: Command| holds!(cgroup.enclose(command)?.status()?.success());
    let file = dir.path().join("data");
    let files = |action: &str| workload(&format!("files {action} {}", file.display()));

    // Some machines reclaim idle cache and slab with no shortage, so one filling may not do.
    eventually(IN_TIME, || {
        run_inside(files("--write 150M --miss 300000"))?;
        File::open(&file)?.sync_all()?;
        within("use", (cgroup.used_bytes().unwrap() / MIB) as f64, 190.0, 400.0)
    })?;
    eventually(IN_TIME, || figure_is(&agent, process.pid(), "available_bytes", 375.0, 400.0))?;
    run_inside(files("--read 3"))?;
    // MGLRU does not show that cache is being read, until it has been evicted.
    let (low, high) = if has_mglru() { (220.0, 400.0) } else { (220.0, 260.0) };
    eventually(IN_TIME, || figure_is(&agent, process.pid(), "available_bytes", low, high))
}

/// A cgroup's `memory.min` is capped by its parent's, unless that is the root.
#[test]
fn the_agents_unit_is_in_a_slice_that_lets_its_minimum_hold() {
    let unit = include_str!("../../packaging/prmm.service");
    let setting = |key| unit.lines().find_map(|line| line.strip_prefix(key));
    assert_eq!((setting("MemoryMin=").is_some(), setting("Slice=")), (true, Some("-.slice")));
}
