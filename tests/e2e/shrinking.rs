//! How real heaps get down to their budgets, and when they need not.

use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm, workload,
    workloads_dir,
};

/// The store under `prmm run`. A JVM logs its collections on standard error.
fn store(name: &str, flags: &str, java_options: &str) -> Result<Command> {
    let mut command = name.parse::<Runtime>()?.command(&Heap::Prmm(format!("--verbose {flags}")));
    command.env("JDK_JAVA_OPTIONS", format!("-Xlog:gc:stderr {java_options}"));
    Ok(command)
}

fn used_mib(cgroup: &Cgroup) -> u64 {
    cgroup.used_bytes().unwrap() / MIB
}

fn works_until_it_holds(process: &mut Running, cgroup: &Cgroup, mib: u64) -> Result<()> {
    eventually(2.0 * IN_TIME, || {
        process.work(40, 20)?;
        holds!(used_mib(cgroup) > mib, "it holds {} MiB", used_mib(cgroup))
    })
}

/// A participant that takes no memory, but whose claim leaves the others about `left_mib`.
fn claimant(agent: &Agent, cgroup: &Cgroup, limit_mib: u64, left_mib: u64) -> Result<Running> {
    let mut command = agent.reach(workload("participant"));
    command.env("PRMM_MIN", format!("{}M", limit_mib - left_mib)).env("PRMM_WEIGHT", "100");
    Running::ready(cgroup.enclose(command)?)
}

#[test]
fn g1_goes_under_xms_only_with_min_and_then_with_no_full_collection() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let pinned = "-Xms400m -Xmx400m -XX:+AlwaysPreTouch";
    for (name, flags) in [("g1", "--min 100M"), ("g1-25", "--min 100M"), ("g1", "")] {
        let cgroup = Cgroup::limited(900 * MIB, false)?;
        let mut java = Running::ready(cgroup.enclose(agent.reach(store(name, flags, pinned)?))?)?;
        works_until_it_holds(&mut java, &cgroup, 400)?;
        let claimant = claimant(&agent, &cgroup, 900, 200)?;
        if flags.is_empty() {
            agent.within_ticks(20, || {
                let budget = |pid| agent.figure(pid, "budget_bytes").map(|bytes| bytes / MIB);
                holds!(budget(java.pid())? >= 400 && budget(claimant.pid())? < 500)
            })?;
            java.work(40, 200)?;
            ensure!(used_mib(&cgroup) > 400 && !java.stderr().contains("System.gc"));
        } else {
            eventually(IN_TIME, || holds!(used_mib(&cgroup) < 260, "{}", java.stderr()))?;
            ensure!(!java.stderr().contains("Pause Full"), "{}", java.stderr());
        }
    }
    Ok(())
}

#[test]
fn serial_and_parallel_make_way_by_a_smaller_eden_with_no_full_collection() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let young = "-Xmx600m -XX:InitialHeapSize=600m -XX:-UseAdaptiveSizePolicy";
    for name in ["serial", "parallel"] {
        let cgroup = Cgroup::limited(2000 * MIB, false)?;
        let mut java = Running::ready(cgroup.enclose(agent.reach(store(name, "", young)?))?)?;
        works_until_it_holds(&mut java, &cgroup, 220)?;
        // A heap that is still touching its spaces for the first time is not waited for.
        java.work(40, 100)?;
        let (before, _claimant) = (used_mib(&cgroup), claimant(&agent, &cgroup, 2000, 250)?);
        eventually(IN_TIME, || {
            java.work(40, 10)?;
            holds!(used_mib(&cgroup) < before - 30, "{name}: {}", java.stderr())
        })?;
        ensure!(!java.stderr().contains("Pause Full"), "{name}: {}", java.stderr());
    }
    Ok(())
}

#[test]
fn serial_gives_some_of_an_eden_that_holds_live_data_and_can_still_fill_it() -> Result<()> {
    let _host = Host::share()?;
    for name in ["serial", "serial-25"] {
        let start = |flags: &str| {
            let cgroup = Cgroup::limited(2000 * MIB, false)?;
            let command = store(name, flags, "-Xmx200m -XX:InitialHeapSize=200m")?;
            let mut java = Running::ready(cgroup.enclose(command)?)?;
            java.work(145, 60)?;
            anyhow::Ok((java, cgroup))
        };
        let held_mib = |cgroup: &Cgroup| cgroup.private_bytes().unwrap_or(0) / MIB;
        let unbounded = start("--no-agent").map(|both| held_mib(&both.1))?;
        let (mut java, cgroup) = start("--no-agent --max 200M")?;
        eventually(IN_TIME, || {
            java.work(145, 3)?;
            let mib = held_mib(&cgroup);
            holds!(mib < unbounded - 6, "{name}: {mib} of {unbounded}: {}", java.stderr())
        })?;
        java.work(175, 3)?;
    }
    Ok(())
}

#[test]
fn node_makes_way_by_marking_in_steps_while_plenty_is_free() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(1200 * MIB, false)?);
    let mut command =
        agent.reach(prmm("run --verbose -- node --heap-growing-percent=300 --trace-gc"));
    command.arg(workloads_dir().join("service.cjs"));
    let mut node = Running::ready(cgroup.enclose(command)?)?;
    works_until_it_holds(&mut node, &cgroup, 200)?;
    let before = used_mib(&cgroup);
    cgroup.set_limit((before + 70) * MIB)?;
    let _claimant = claimant(&agent, &cgroup, before + 70, 100)?;
    node.expect_on_stderr(&["collecting (over-budget)"])?;
    eventually(IN_TIME, || {
        let has_shrunk = used_mib(&cgroup) < before - 20 && node.stdout().contains("(reduce)");
        holds!(has_shrunk, "it holds {} MiB of {before}: {}", used_mib(&cgroup), node.stdout())
    })?;
    // V8 gives this reason only for a collection that stops the program throughout.
    holds!(!node.stdout().contains("memory pressure"), "{}", node.stdout())
}

#[test]
fn a_heap_that_goes_idle_gives_memory_back_and_takes_it_again() -> Result<()> {
    let _host = Host::share()?;
    let mut all = Vec::new();
    for (name, mib) in [("g1", 250), ("serial", 150), ("shenandoah", 200)] {
        let cgroup = Cgroup::limited(1200 * MIB, false)?;
        let mut process = Running::ready(cgroup.enclose(store(name, "--gc-share 0.5%", "")?)?)?;
        works_until_it_holds(&mut process, &cgroup, mib)?;
        all.push((process, cgroup, name, mib));
    }
    for (process, cgroup, name, mib) in &mut all {
        let held = || format!("{name} holds {} MiB: {}", used_mib(cgroup), process.stderr());
        process.expect_on_stderr(&["idle: "])?;
        eventually(IN_TIME, || holds!(used_mib(cgroup) < *mib * 5 / 6, "{}", held()))?;
        ensure!(*name != "g1" || !process.stderr().contains("Pause Full"), "{}", held());
        works_until_it_holds(process, cgroup, *mib * 9 / 10)?;
    }
    Ok(())
}

/// Each has the time to grow first. Go's and the smaller ZGC's neighbours take what the default heap leaves.
#[test]
fn heaps_that_shrink_slowly_or_not_at_all_are_not_killed_by_a_neighbour() -> Result<()> {
    let _host = Host::claim()?;
    let agent = Agent::start("")?;
    // The live MiB, the units, the limit and the neighbour.
    let rows = [
        ("guile", 40, 300, 700, 400),
        ("z", 40, 40, 700, 400),
        ("z", 50, 150, 500, 290),
        ("go-current", 150, 500, 900, 400),
    ];
    for (name, live, units, limit, taken) in rows {
        let cgroup = Cgroup::limited(limit * MIB, false)?;
        let mut process = Running::ready(cgroup.enclose(agent.reach(store(name, "", "")?))?)?;
        process.work(live, units)?;
        process.order(live, 1_000_000)?;
        let grow = workload(&format!("grow --size {taken}M --rate 200M"));
        let grown = Running::ready(cgroup.enclose(grow)?)?.expect("grown");
        ensure!(grown.is_ok() && cgroup.oom_kills()? == 0, "{name}: {}", process.stderr());
    }
    Ok(())
}

/// By default its garbage stays, and the two do not fit.
#[test]
fn erlangs_waiting_processes_give_their_garbage_to_a_neighbour() -> Result<()> {
    let (_host, agent) = (Host::claim()?, Agent::start("")?);
    let cgroup = Cgroup::limited(1200 * MIB, false)?;
    let mut erlang = Running::ready(cgroup.enclose(agent.reach(store("erlang", "", "")?))?)?;
    works_until_it_holds(&mut erlang, &cgroup, 500)?;
    let grow = workload("grow --size 800M --rate 400M");
    let grown = Running::ready(cgroup.enclose(grow)?)?.expect("grown");
    holds!(grown.is_ok() && cgroup.oom_kills()? == 0, "{}", erlang.stderr())
}

/// Nothing can make libgc collect while its program sleeps.
#[test]
fn an_idle_libgc_heap_leaves_a_neighbour_what_the_stock_heap_would() -> Result<()> {
    let _host = Host::share()?;
    let cgroup = Cgroup::limited(600 * MIB, false)?;
    let mut guile = Running::ready(cgroup.enclose(store("guile", "--gc-share 0.1%", "")?)?)?;
    guile.work(15, 1500)?;
    let grow = workload("grow --size 520M --rate 400M");
    Running::ready(cgroup.enclose(grow)?)?.expect("grown")?;
    holds!(cgroup.oom_kills()? == 0, "{}", guile.stderr())
}

/// Plain Mono grows to about 190 MiB with this store, and is killed.
#[test]
fn mono_stays_under_its_ceiling_by_its_own_collections() -> Result<()> {
    let _host = Host::share()?;
    let cgroup = Cgroup::limited(176 * MIB, false)?;
    let mut mono = Running::ready(cgroup.enclose(store("mono", "", "")?)?)?;
    works_until_it_holds(&mut mono, &cgroup, 110)?;
    mono.work(40, 600)?;
    holds!(!mono.stderr().contains("collecting"), "{}", mono.stderr())
}

#[test]
fn a_busy_node_has_its_maximum_raised_and_works_on() -> Result<()> {
    let _host = Host::share()?;
    // Node 19 takes no notice of the limit, so its maximum is high enough.
    for release in [18, 20, 21, 22, 23, 24, 25] {
        let cgroup = Cgroup::limited(1000 * MIB, false)?;
        // Without swap it takes more than a quarter of the limit only if it is told that it may.
        let mut command = prmm("run --verbose --gc-share 0.5% --min 600M --");
        command.arg(prmm_tests::release("node", release));
        command.arg(workloads_dir().join("service.cjs")).env("PRMM_DIR", "/nonexistent/prmm");
        let mut node = Running::ready(cgroup.enclose(command)?)?;
        eventually(2.0 * IN_TIME, || {
            node.work(120, 20)?;
            holds!(node.stderr().contains("maximum heap is raised"), "{release}: {}", node.stderr())
        })?;
        // V8 checks its maximum at the next full collection.
        node.work(120, 150)?;
    }
    Ok(())
}
