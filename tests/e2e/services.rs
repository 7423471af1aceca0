//! Services whose use of memory is known: trees of processes, cgroups, and their files.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, fails_saying, has_all, mib, printed, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, holds, patience, prmm, program,
    scratch_dir, workload,
};
use rustix::process::Signal;
use serde_json::Value;

/// The last line of a command that must succeed.
fn json(mut command: Command) -> Result<Value> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_str(String::from_utf8(output.stdout)?.lines().last().unwrap_or_default())?)
}

fn wss(seconds: f64, rest: &str) -> Command {
    prmm(&format!("wss --json --duration {}ms {rest}", patience(seconds).as_millis()))
}

/// A shell script, in which `$0` is the workload.
fn script(mut command: Command, text: &str) -> Command {
    command.args(["sh", "-c", text]).arg(program("workload"));
    command
}

fn is(service: &Value, field: &str, low_mib: f64, high_mib: f64) -> Result<()> {
    within(field, mib(service, field)?, low_mib, high_mib).with_context(|| service.to_string())
}

fn reader(dir: &Path, rest: &str) -> Command {
    workload(&format!("read {} {rest}", dir.join("data").display()))
}

fn only_service(agent: &Agent) -> Result<Value> {
    let services = agent.status()?["services"].clone();
    ensure!(services.as_array().is_some_and(|all| all.len() == 1), "{services}");
    Ok(services[0].clone())
}

#[test]
fn the_part_of_a_file_that_is_reused_counts_and_a_stream_does_not() -> Result<()> {
    let (_host, dir, cgroup) = (Host::claim()?, scratch_dir()?, Cgroup::new()?);
    let mut process = Running::ready(cgroup.enclose(reader(dir.path(), "--size 200M --hot 48M"))?)?;
    process.ask("stream")?;
    let agent = Agent::start(&format!("--watch {}", cgroup.dir().display()))?;
    let service = eventually(IN_TIME, || only_service(&agent))?;
    if service["sees_reads"] == false {
        // The kernel's active list has what is reused, and may have the rest.
        has_all(&service["notes"].to_string(), &["Linux 6.12", "active cache"])?;
        return eventually(IN_TIME, || is(&only_service(&agent)?, "file_bytes", 45.0, 210.0));
    }
    let is_right = || is(&only_service(&agent)?, "file_bytes", 43.0, 54.0);
    eventually(IN_TIME, is_right)?;
    process.ask("stream")?;
    agent
        .within_ticks(8, || has_all(&only_service(&agent)?["notes"].to_string(), &["streamed"]))?;
    is_right()?;
    let service = only_service(&agent)?;
    let held = cgroup.used_bytes().context("it has no counter")? as f64 / MIB as f64;
    is(&service, "held_bytes", held - 2.0, held + 2.0)?;
    holds!(service["file_miss_ns"].as_u64() > Some(1000), "{service}")
}

#[test]
fn a_budget_leaves_room_for_a_file_for_as_long_as_that_is_read() -> Result<()> {
    let (_host, dir, cgroup) = (Host::claim()?, scratch_dir()?, Cgroup::limited(400 * MIB, false)?);
    let agent = Agent::start("")?;
    let reading = Running::ready(cgroup.enclose(reader(dir.path(), "--size 200M --hot 160M"))?)?;
    let mut participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    let mut has_budget = |low, high| {
        is(&serde_json::from_str(&participant.ask("state")?)?, "budget_bytes", low, high)
    };
    let sees_reads = eventually(IN_TIME, || only_service(&agent))?["sees_reads"] == true;
    eventually(IN_TIME, || is(&only_service(&agent)?, "file_bytes", 150.0, 210.0))?;
    eventually(IN_TIME, || has_budget(180.0, 245.0))?;
    // The kernel's counters go on showing the file as active. Only its curve says otherwise.
    reading.signal(Signal::STOP)?;
    let (low, high) = if sees_reads { (330.0, 400.0) } else { (180.0, 245.0) };
    eventually(IN_TIME, || has_budget(low, high))
}

#[test]
fn long_reads_and_a_file_that_several_read_count_once() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let read = format!("$0 read {}/data --size 96M --hot 64M --block", dir.path().display());
    drop(Running::ready(reader(dir.path(), "--size 96M --hot 0"))?);
    let text = format!("sleep 1h | {read} 16M & sleep 1h | {read} 8K");
    let service = &json(script(wss(3.0, "--"), &text))?["service"];
    let (low, high) = if service["sees_reads"] == true { (60.0, 72.0) } else { (0.0, 8.0) };
    is(service, "file_bytes", low, high)?;
    let blind = &json(wss(1.0, "--no-reads -- sleep 1h"))?["service"];
    has_all(&blind["notes"].to_string(), &["--no-reads", "leaves out files"])?;
    holds!(low > 0.0 || service["notes"].to_string().contains("leaves out files"), "{service}")
}

#[test]
fn what_processes_share_counts_once_and_without_swap_less_is_a_kill() -> Result<()> {
    let _host = Host::claim()?;
    for (backing, part) in [("small", "anonymous_bytes"), ("thrice", "shared_bytes")] {
        let cgroup = Cgroup::new()?;
        let touch = workload(&format!("touch --size 96M --hot 0 --backing {backing}"));
        let mut process = Running::ready(cgroup.enclose(touch)?)?;
        let private = json(wss(1.5, &process.pid().to_string()))?;
        is(&private["service"], part, 93.0, 101.0)?;
        (0..4).try_for_each(|_| process.ask("fork").map(drop))?;
        for subject in [process.pid().to_string(), cgroup.dir().display().to_string()] {
            let first = json(wss(3.0, &subject))?;
            let service = &first["service"];
            ensure!(service["processes"] == 5 && first["pid"] == process.pid(), "{first}");
            is(service, "least_bytes", 93.0, 106.0)?;
            is(service, "wss_bytes", 93.0, 112.0)?;
            let parts = ["anonymous_bytes", "shared_bytes", "file_bytes"]
                .map(|part| service[part].as_u64());
            assert_eq!(parts.into_iter().sum::<Option<u64>>(), service["wss_bytes"].as_u64());
            assert!(service["curve"][0]["bytes"].as_u64() >= service["least_bytes"].as_u64());
        }
    }
    Ok(())
}

#[test]
fn with_swap_only_what_its_processes_use_counts_and_a_miss_is_timed_beforehand() -> Result<()> {
    let (_host, _swap) = (Host::claim()?, Swap::on(512 * MIB)?);
    let touch = "sleep 1h | $0 touch --size 128M --hot";
    let mut shell =
        Running::ready(script(Command::new("env"), &format!("{touch} 24M & {touch} 40M")))?;
    shell.expect("ready")?;
    let cgroup = Cgroup::new()?;
    let first = json(wss(4.0, &shell.pid().to_string()))?;
    let service = &first["service"];
    // The cgroup ends them, however the test does.
    for pid in service["pids"].as_array().context("it has no PIDs")? {
        cgroup.adopt(pid.as_u64().context("a PID is a number")? as u32)?;
    }
    is(service, "anonymous_bytes", 61.0, 70.0)?;
    is(service, "pinned_bytes", 256.0, 264.0)?;
    is(service, "least_bytes", 0.0, 4.0)?;
    ensure!(service["swap_miss_ns"].as_u64() > Some(1000), "{service}");
    ensure!(first["major_fault_cost_source"] == "machine", "{first}");
    let alone = json(wss(1.0, &format!("--process-only {}", shell.pid())))?;
    holds!(alone.get("service").is_none() && alone["pid"] == shell.pid(), "{alone}")
}

#[test]
fn processes_that_come_and_go_count_while_they_run() -> Result<()> {
    let _host = Host::claim()?;
    let time = patience(0.7).as_millis();
    let job = |mib| format!("$0 touch --size {mib}M --hot {mib}M --time {time}ms");
    // One that starts as others end may be taken to have run beside them, so the last is no larger.
    let text = format!("{}; {} & {}; wait; {}", job(30), job(50), job(60), job(45));
    let service = &json(script(prmm("wss --json --"), &text))?["service"];
    is(service, "least_bytes", 110.0, 122.0)?;
    is(service, "wss_bytes", 110.0, 128.0)
}

#[test]
fn a_command_that_ends_at_once_has_its_peak_and_its_status() -> Result<()> {
    let _host = Host::share()?;
    let first =
        json(script(prmm("wss --json --"), "exec $0 touch --size 120M --hot 0 --time 1ms"))?;
    is(&first["service"], "least_bytes", 120.0, 130.0)?;
    let first = json(prmm("wss --json -- true"))?;
    assert!(first["rss_bytes"].is_null() && first["wss_bytes"].is_null(), "{first}");
    assert_eq!(script(prmm("wss --"), "exit 7").output()?.status.code(), Some(7));
    Ok(())
}

#[test]
fn a_duration_ends_all_of_a_command_even_its_orphans() -> Result<()> {
    let (_host, cgroup) = (Host::share()?, Cgroup::new()?);
    for flags in ["--", "--process-only --"] {
        let command = script(wss(1.0, flags), "(setsid sleep 1h &); sleep 1h & sleep 1h");
        json(cgroup.enclose(command)?)?;
        assert_eq!(std::fs::read_to_string(cgroup.dir().join("cgroup.procs"))?, "", "{flags}");
    }
    fails_saying(prmm(&format!("wss {}", cgroup.dir().display())), &["has no process"])?;
    fails_saying(prmm("wss no-such.service"), &["no cgroup no-such.service", "unit"]).map(drop)
}

#[test]
fn the_views_lead_with_the_service_and_the_report_gives_lines_to_paste() -> Result<()> {
    let (_host, dir, cgroup) = (Host::claim()?, scratch_dir()?, Cgroup::limited(400 * MIB, false)?);
    let mut process = Running::ready(cgroup.enclose(workload("touch --size 100M --hot 0"))?)?;
    let children = [process.ask("fork")?, process.ask("fork")?];
    let name = cgroup.dir().file_name().context("it has no name")?.to_string_lossy();
    let agent = Agent::start(&format!("--watch {name}"))?;
    eventually(IN_TIME, || is(&only_service(&agent)?, "wss_bytes", 100.0, 108.0))?;
    let text =
        |command| Ok::<_, anyhow::Error>(String::from_utf8(agent.reach(command).output()?.stdout)?);
    eventually(IN_TIME, || {
        let status = text(prmm("status"))?;
        let row = status.lines().find(|line| line.trim_start().starts_with(&children[0]));
        assert!(status.starts_with("PROCS"), "{status}");
        assert!(status.matches("cannot be observed").count() <= 1, "{status}");
        // Its RSS, WSS and available memory, and no budget.
        holds!(row.is_some_and(|row| row.matches("iB").count() == 3), "{status}")
    })?;
    assert!(!text(as_user(NOBODY, &prmm("status"))?)?.contains("SERVICE"));

    let file = dir.path().join("recording");
    let trace = agent.trace(&format!("--record {}", file.display()))?;
    eventually(IN_TIME, || has_all(&std::fs::read_to_string(&file)?, &["service_figures"]))?;
    drop(trace);
    let page = text(prmm(&format!("report {}", file.display())))?;
    has_all(
        &page,
        &["MemoryMax=120M", "memory: 120Mi", "--memory 120m", "3 of its processes", "cannot show"],
    )?;
    has_all(&text(prmm(&format!("top --replay {}", file.display())))?, &["SERVICE", &name])
}

#[test]
fn recordings_of_two_hosts_plan_one_limit_that_holds_both() -> Result<()> {
    let (_host, dir) = (Host::share()?, scratch_dir()?);
    let record = |size_mib: u32| {
        let cgroup = Cgroup::limited(1000 * MIB, false)?;
        let command = workload(&format!("touch --size {size_mib}M --hot 0"));
        let process = Running::ready(cgroup.enclose(command)?)?;
        let agent = Agent::start(&format!("--watch {}", cgroup.dir().display()))?;
        let mib = f64::from(size_mib);
        eventually(IN_TIME, || is(&only_service(&agent)?, "wss_bytes", mib, mib + 8.0))?;
        let file = dir.path().join(size_mib.to_string());
        let trace = agent.trace(&format!("--record {}", file.display()))?;
        eventually(IN_TIME, || has_all(&std::fs::read_to_string(&file)?, &["service_figures"]))?;
        drop((trace, agent, process));
        anyhow::Ok(file.display().to_string())
    };
    let page = printed(prmm(&format!("report {} {}", record(100)?, record(200)?)))?;
    has_all(&page, &["these 2 services", "recorded at different times"])?;
    let (_, rest) = page.split_once(r#"id="shared">"#).context("no limit is planned")?;
    let mib = rest.split(' ').next().unwrap_or_default().parse()?;
    within("the shared limit", mib, 300.0 * 1.1, 300.0 * 1.25)
}
