//! What needs cgroup v2, or a change to the whole machine. These run only in `cargo xtask vm`.

use anyhow::Result;
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::check::{figure_is, has_all, within, wss_is};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, holds, patience, scratch_dir, workload,
};

use crate::awkward::{is_unobserved, settles};
use crate::faults::longest_silence;
use crate::headroom::{LIMIT, Scene, Taker, neighbour, watching};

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

#[test]
fn huge_pages_that_are_mapped_page_by_page_are_not_split() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let count = |name| field(&std::fs::read("/proc/vmstat").unwrap(), name).unwrap() as f64;
    let (unmapped, split) = (count("thp_split_pmd"), count("thp_split_page"));
    let process = Running::ready(neighbour(&dir, "huge-in-pages=64M"))?;
    within("huge pages mapped page by page", count("thp_split_pmd") - unmapped, 16.0, f64::MAX)?;
    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    eventually(IN_TIME, || agent.figure(process.pid(), "wss_bytes"))?;
    within("splits", count("thp_split_page") - split, 0.0, 2.0)
}

#[test]
fn streaming_under_memory_high_and_a_childs_throttling_are_not_pressure() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let parent = Cgroup::limited(400 * MIB, false)?;
    parent.write("memory.high", 128 * MIB)?;
    let (leaf, throttled) = (parent.child()?, parent.child()?);
    throttled.write("memory.high", 16 * MIB)?;
    let idle = Running::ready(leaf.enclose(workload("touch --size 4M --hot 0"))?)?;
    let agent = Agent::start(&format!("--watch {}", idle.pid()))?;
    let passes = |cgroup: &Cgroup| -> Result<u64> {
        Ok(field(&std::fs::read(cgroup.dir().join("memory.events.local"))?, "high").unwrap())
    };
    let stays_calm_while_passed = |cgroup| {
        eventually(IN_TIME, || holds!(passes(cgroup)? > 0))?;
        (0..10).try_for_each(|_| {
            std::thread::sleep(patience(0.1));
            holds!(agent.process(idle.pid())?["pressure"] != "high")
        })
    };
    let _grower = Running::ready(throttled.enclose(workload("grow --size 32M --rate 100M"))?)?;
    stays_calm_while_passed(&throttled)?;
    let path = dir.path().join("stream");
    std::fs::File::create(&path)?.set_len(1 << 40)?;
    let _stream =
        Running::start(leaf.enclose(workload(&format!("files {} --read 1", path.display())))?)?;
    stays_calm_while_passed(&parent)
}

#[test]
fn headroom_leaves_out_cache_under_memory_min() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let parent = Cgroup::limited(LIMIT, false)?;
    let (protected, other) = (parent.child()?, parent.child()?);
    protected.write("memory.min", 48 * MIB)?;
    let _neighbour = Running::ready(protected.enclose(neighbour(&dir, "clean-cache=80M"))?)?;
    let mut taker = Taker::start(other.enclose(workload("participant"))?)?;
    let offer = taker.offer()?;
    within("the offer", offer, 64.0, 78.0)?;
    taker.take(offer)?;
    // Reclaim works in batches, and overshoots the minimum by up to one.
    taker.is_killed_for(32.0)
}

#[test]
fn headroom_has_no_swap_in_it_at_a_swappiness_of_zero() -> Result<()> {
    let (_host, _swap, parent) = (Host::claim()?, Swap::on(256 * MIB)?, Cgroup::new()?);
    let setting = "/proc/sys/vm/swappiness";
    let (agent, usual) = (watching(&parent)?, std::fs::read(setting)?);
    let mut scene = Scene::new(&parent, "anonymous=64M")?;
    eventually(IN_TIME, || within("the offer", scene.taker.agents_offer(&agent)?, 110.0, 124.0))?;
    std::fs::write(setting, "0")?;
    let result =
        eventually(IN_TIME, || within("the offer", scene.taker.agents_offer(&agent)?, 48.0, 62.0))
            .and_then(|()| scene.taker.take(scene.taker.agents_offer(&agent)?))
            .and_then(|()| scene.taker.is_killed_for(16.0));
    std::fs::write(setting, usual)?;
    result
}

#[test]
fn headroom_of_the_machine_can_be_taken() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let holdings = "shared=96M tmpfs=64M rewritten=96M locked-file=64M clean-cache=128M pipes=64M";
    let mut neighbour = Running::ready(neighbour(&dir, holdings))?;
    let mut taker = Taker::start(workload("participant"))?;
    let offer = taker.offer()?;
    println!("offered {offer:.0} MiB");
    taker.take(offer)?;
    holds!(neighbour.is_alive())?;
    // The reserve, the kernel's watermarks, and the part of the cache that it would rather keep.
    taker.is_killed_for(192.0)
}
