//! The request and the limit: for peaks that are hard to see, and for heaps that have not joined.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, has_all, mib, printed, within};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, built_dir, eventually, holds, http,
    patience, prmm, program, scratch_dir, workload,
};
use serde_json::Value;

/// The one service of an agent, once it has advice.
fn advised(agent: &Agent) -> Result<Value> {
    eventually(IN_TIME, || {
        let service = agent.status()?["services"][0].clone();
        holds!(service["advice"].is_object(), "{service}").map(|()| service)
    })
}

fn needs(service: &Value, low_mib: f64, high_mib: f64) -> Result<()> {
    within("its need", mib(&service["advice"], "need_bytes")?, low_mib, high_mib)
        .with_context(|| service.to_string())
}

/// Watches a shape as a tree and as a cgroup. It has taken that shape once before, if `was_before`.
fn shape_needs(shape: &str, was_before: bool, low_mib: f64, high_mib: f64) -> Result<()> {
    let _host = Host::claim()?;
    for is_tree in [true, false] {
        let cgroup = Cgroup::new()?;
        let mut process = Running::ready(cgroup.enclose(workload(&format!("shape {shape}")))?)?;
        was_before.then(|| process.ask("now")).transpose()?;
        let subject =
            if is_tree { process.pid().to_string() } else { cgroup.dir().display().to_string() };
        let agent = Agent::start(&format!("--watch {subject}"))?;
        if !was_before {
            needs(&advised(&agent)?, 32.0, low_mib - 100.0)?;
            process.ask("now")?;
        }
        eventually(IN_TIME, || needs(&advised(&agent)?, low_mib, high_mib))?;
    }
    Ok(())
}

#[test]
fn a_spike_counts_however_short_and_even_if_it_came_before() -> Result<()> {
    [false, true]
        .into_iter()
        .try_for_each(|was_before| shape_needs("spike 200M", was_before, 228.0, 245.0))
}

#[test]
fn a_file_in_tmpfs_counts_though_it_is_not_mapped() -> Result<()> {
    [false, true]
        .into_iter()
        .try_for_each(|was_before| shape_needs("tmpfs 200M", was_before, 228.0, 245.0))
}

#[test]
fn pages_that_a_brief_child_copies_count() -> Result<()> {
    // The parent's own thread copies what it keeps in use too.
    shape_needs("copy 150M", false, 325.0, 385.0)
}

#[test]
fn the_limit_holds_a_mapped_file_that_another_cgroup_is_charged_for() -> Result<()> {
    let (_host, cgroup, dir) = (Host::share()?, Cgroup::new()?, scratch_dir()?);
    let path = dir.path().join("data");
    std::fs::write(&path, vec![1; 80 * MIB as usize])?;
    let mut python = Command::new("python3");
    python.arg("-c").arg(
        "import mmap, sys\n\
         file = open(sys.argv[1])\n\
         data = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)\n\
         data.find(b'x'); print('ready', flush=True); input()",
    );
    python.arg(path);
    let _process = Running::ready(cgroup.enclose(python)?)?;
    ensure!(cgroup.used_bytes().context("no use")? < 30 * MIB);
    let service = advised(&Agent::start(&format!("--watch {}", cgroup.dir().display()))?)?;
    within("its limit", mib(&service["advice"], "limit_bytes")?, 80.0, 120.0)
        .with_context(|| service.to_string())
}

/// `prmm wss` of a shell script, in which `$0` is the workload.
fn measure_script(flags: &str, text: &str) -> Result<String> {
    let mut command = prmm(&format!("wss {flags} -- sh -c"));
    command.arg(text).arg(program("workload"));
    printed(command)
}

fn service_in(output: &str) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(output.lines().last().unwrap_or_default())?["service"].take())
}

#[test]
fn a_file_in_tmpfs_counts_after_its_writer_has_ended() -> Result<()> {
    let (_host, dir) = (Host::claim()?, tempfile::tempdir_in("/dev/shm")?);
    let text = format!(
        "$0 files {}/scratch --write 200M; $0 touch --size 8M --hot 8M --time 2s",
        dir.path().display()
    );
    needs(&service_in(&measure_script("--json", &text)?)?, 195.0, 225.0)
}

#[test]
fn lazily_freed_pages_are_no_need_and_it_runs_in_what_is_advised() -> Result<()> {
    let _host = Host::claim()?;
    let service =
        service_in(&measure_script("--json", "(echo now; sleep 3) | $0 shape lazy 300M")?)?;
    needs(&service, 32.0, 100.0)?;
    let cgroup =
        Cgroup::limited(service["advice"]["limit_bytes"].as_u64().context("no limit")?, false)?;
    Running::ready(cgroup.enclose(workload("shape lazy 300M"))?)?.ask("now").map(drop)
}

#[test]
fn memory_that_is_still_rising_is_said_to_be_beside_the_advice() -> Result<()> {
    let _host = Host::share()?;
    let said = |text| measure_script(&format!("--duration {}ms", patience(4.0).as_millis()), text);
    let rising = said("exec $0 grow --size 1G --rate 20M")?;
    has_all(&rising.replace('\n', " "), &["  request ", "  limit ", "still rising"])?;
    let settled = said("exec $0 grow --size 80M")?;
    holds!(settled.contains("  request ") && !settled.contains("rising"), "{settled}")
}

/// Has it work on 100 MiB of live data, with rests, until the agent has seen enough of it.
fn watch_at_work(command: Command, limit_mib: u64) -> Result<Value> {
    let cgroup = Cgroup::limited(limit_mib * MIB, false)?;
    let mut process = Running::ready(cgroup.enclose(command)?)?;
    process.work(100, 10)?;
    let (agent, began) =
        (Agent::start(&format!("--watch {}", cgroup.dir().display()))?, Instant::now());
    eventually(IN_TIME, || {
        process.work(100, 5)?;
        let heap = &advised(&agent)?["heaps"][0];
        holds!(began.elapsed() > Duration::from_secs(4) && heap["has_collected"] == true, "{heap}")
    })?;
    advised(&agent)
}

/// The advice for a heap that is offered 3 GiB is far less, and it does its work in that.
fn heap_is_read_and_works_as_advised(
    command: impl Fn() -> Result<Command>,
    variable: &str,
) -> Result<()> {
    let _host = Host::claim()?;
    let service = watch_at_work(command()?, 3072)?;
    let (heap, advice) = (&service["heaps"][0], &service["advice"]);
    // Garbage in the old generation counts as live until that is collected.
    within("live data", mib(heap, "live_bytes")?, 80.0, 600.0)
        .with_context(|| service.to_string())?;
    within("what lies outside", mib(heap, "outside_bytes")?, 0.0, 160.0)
        .with_context(|| service.to_string())?;
    ensure!(heap["allocated_bytes_per_second"].as_u64() > Some(MIB), "{heap}");
    needs(&service, 120.0, 2000.0)?;
    let cgroup = Cgroup::limited(advice["limit_bytes"].as_u64().context("no limit")?, false)?;
    let mut advised = command()?;
    advised.env(
        variable,
        advice["environment"][variable].as_str().with_context(|| advice.to_string())?,
    );
    let mut process = Running::ready(cgroup.enclose(advised)?)?;
    process.work(100, 40).with_context(|| advice.to_string())?;
    holds!(cgroup.oom_kills()? == 0, "{advice}")
}

fn with_one_flag(name: &str) -> Result<Command> {
    Ok(name.parse::<Runtime>()?.command(&Heap::OneFlag { limit_mib: 3072 }))
}

#[test]
fn java_heaps_are_read_and_work_as_advised() -> Result<()> {
    ["g1-11", "serial-25", "parallel-21"].into_iter().try_for_each(|name| {
        heap_is_read_and_works_as_advised(|| with_one_flag(name), "_JAVA_OPTIONS").context(name)
    })
}

#[test]
fn go_heaps_are_read_and_work_as_advised() -> Result<()> {
    ["go-stock", "go-current-stock"].into_iter().try_for_each(|name| {
        heap_is_read_and_works_as_advised(|| with_one_flag(name), "GOMEMLIMIT").context(name)
    })
}

#[test]
fn another_users_jvm_is_read_with_no_file_of_counters_and_its_own_xms_is_overridden() -> Result<()>
{
    // The checkout may be closed to other users.
    let (dir, mut copy) = (scratch_dir()?, Command::new("cp"));
    copy.arg("-r").arg(built_dir().join("classes")).arg(dir.path());
    printed(copy)?;
    let command = || {
        let mut java = Command::new("/usr/bin/env");
        java.args("java -XX:+UseG1GC -XX:+PerfDisableSharedMem -Xms2500m -Xmx2500m -XX:MaxNewSize=400m -cp".split(' '));
        as_user(NOBODY, java.arg(dir.path().join("classes")).arg("Store"))
    };
    heap_is_read_and_works_as_advised(command, "_JAVA_OPTIONS")
}

#[test]
fn a_heap_that_cannot_be_read_is_said_to_follow_its_limit_in_every_view() -> Result<()> {
    let _host = Host::share()?;
    for (name, variable) in [("node", "NODE_OPTIONS"), ("z-21", "_JAVA_OPTIONS")] {
        let (cgroup, dir) = (Cgroup::limited(3072 * MIB, false)?, scratch_dir()?);
        let mut process = Running::ready(cgroup.enclose(with_one_flag(name)?)?)?;
        process.work(50, 1)?;
        let agent =
            Agent::start(&format!("--watch {} --metrics 127.0.0.1:0", cgroup.dir().display()))?;
        let file = dir.path().join("recording");
        let _trace = agent.trace(&format!("--record {}", file.display()))?;
        let said = agent.process.expect_on_stderr(&["/metrics"])?;
        let port = said.split_once("127.0.0.1:").and_then(|(_, rest)| rest.split_once('/'));
        let port = port.context("no address")?.0.parse()?;
        eventually(IN_TIME, || {
            let advice = advised(&agent)?["advice"].take();
            let limit = advice["limit_bytes"].as_u64().context("no limit")?;
            has_all(&advice["reason"].to_string(), &["follows today's limit"])?;
            has_all(
                &printed(agent.reach(prmm("status")))?,
                &[&format!("the limit goes with {variable}=")],
            )?;
            let metrics = http::get(port, "/metrics")?;
            let gauge =
                metrics.lines().find(|line| line.starts_with("prmm_service_advised_limit_bytes"));
            has_all(gauge.unwrap_or_default(), &[&format!("}} {limit}")])?;
            let page = printed(prmm(&format!("report {}", file.display())))?;
            has_all(&page, &[&format!("MemoryMax={}M", limit / MIB), variable, "follows today"])
        })?;
    }
    Ok(())
}

#[test]
fn reads_are_hooked_only_while_there_is_a_service() -> Result<()> {
    let (_host, cgroup, agent) =
        (Host::share()?, Cgroup::limited(64 * MIB, false)?, Agent::start("")?);
    let is_hooked = || -> Result<bool> {
        let all = std::fs::read_dir(format!("/proc/{}/fdinfo", agent.process.pid()))?.flatten();
        let mut details = all.filter_map(|entry| std::fs::read_to_string(entry.path()).ok());
        Ok(details.any(|text| text.contains("mm_filemap_get_pages")))
    };
    ensure!(!is_hooked()?);
    let participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    let sees_reads = advised(&agent)?["sees_reads"] == true;
    ensure!(is_hooked()? == sees_reads);
    drop((participant, cgroup));
    eventually(IN_TIME, || holds!(!is_hooked()?))
}
