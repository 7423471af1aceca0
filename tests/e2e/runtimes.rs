//! Each real runtime under a limit that is lowered while it runs.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{mib, within};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, eventually, holds, prmm, scratch_dir,
    workload,
};

/// Live MiB and units: it grows, and then most of its data becomes garbage.
const ORDERS: [(u64, u64); 3] = [(150, 30), (30, 10), (30, 60)];
const LOWERED_MIB: u64 = 170;

/// What a stock run answers to the last order.
fn right_answer(runtime: &Runtime) -> Result<String> {
    let same_program = match runtime {
        Runtime::Java { .. } => "parallel".parse()?,
        other => other.clone(),
    };
    static KNOWN: std::sync::Mutex<Vec<(Runtime, String)>> = std::sync::Mutex::new(Vec::new());
    let mut known = KNOWN.lock().unwrap();
    if !known.iter().any(|(other, _)| *other == same_program) {
        let mut stock = Running::ready(same_program.command(&Heap::Stock))?;
        let answers = ORDERS.map(|(live, units)| stock.work(live, units));
        known.push((same_program.clone(), answers.into_iter().last().unwrap()?.checksum));
    }
    Ok(known.iter().find(|(other, _)| *other == same_program).unwrap().1.clone())
}

/// There is swap, because cgroup v1 refuses a limit under the present use without it. So the check
/// is that the process, with what it has swapped, ends up within the limit, as if there were none.
fn follows_a_lowered_limit(name: &str, flags: &str, slack: f64) -> Result<()> {
    let _host = Host::share_with_swap()?;
    let runtime: Runtime = name.parse()?;
    let expected = right_answer(&runtime)?;
    let agent = Agent::start("")?;
    let cgroup = Cgroup::limited(700 * MIB, true)?;
    let mut process =
        Running::ready(cgroup.enclose(agent.reach(runtime.command(&Heap::Prmm(flags.into()))))?)?;
    let _observer = prmm_client::whiteboard::Attached::observe(
        agent.dir(),
        process.pid(),
        prmm_tests::patience(5.0),
    )?;
    let [grow, drop, last] = ORDERS;
    process.work(grow.0, grow.1)?;
    process.work(drop.0, drop.1)?;
    eventually(10.0, || cgroup.set_limit(LOWERED_MIB * MIB))?;
    assert_eq!(process.work(last.0, last.1)?.checksum, expected);
    eventually(20.0, || {
        // Some runtimes give memory back only as they work.
        process.work(last.0, 10)?;
        let seen = agent.process(process.pid())?;
        ensure!((seen["role"] == "participant") != flags.contains("--no-agent"), "{seen}");
        within(
            "resident and swapped",
            mib(&seen, "rss_bytes")? + mib(&seen, "swap_bytes")?,
            30.0,
            LOWERED_MIB as f64 * slack,
        )
        .with_context(|| seen.to_string())
    })?;
    let status = process.finish(20.0)?;
    let warnings: Vec<_> = process
        .stderr()
        .lines()
        .filter(|line| !line.contains("does not fit"))
        .map(String::from)
        .collect();
    assert!(
        status.success() && cgroup.oom_kills()? == 0 && warnings.is_empty(),
        "{status}: {warnings:?}"
    );
    Ok(())
}

/// The number is how far over the limit it may end, counting library pages that are charged
/// elsewhere.
macro_rules! lowered {
    ($($test:ident: $name:literal $flags:literal $slack:literal,)*) => {$(
        #[test]
        fn $test() -> Result<()> {
            follows_a_lowered_limit($name, $flags, $slack)
        }
    )*};
}

lowered! {
    guile: "guile" "" 1.05,
    ecl: "ecl" "" 1.05,
    java_17_g1: "g1" "" 1.05,
    java_17_serial: "serial" "--no-agent" 1.05,
    java_17_parallel: "parallel" "" 1.05,
    java_17_z: "z" "" 1.05,
    java_17_shenandoah: "shenandoah" "" 1.05,
    java_21_g1: "g1-21" "--no-agent" 1.05,
    java_21_serial: "serial-21" "" 1.05,
    java_21_parallel: "parallel-21" "" 1.05,
    java_21_z: "z-21" "" 1.05,
    java_21_shenandoah: "shenandoah-21" "" 1.05,
    java_25_g1: "g1-25" "" 1.05,
    java_25_serial: "serial-25" "" 1.05,
    java_25_parallel: "parallel-25" "" 1.05,
    java_25_z: "z-25" "" 1.05,
    java_25_shenandoah: "shenandoah-25" "" 1.05,
    go_1_19: "go" "" 1.05,
    go_current_alone: "go-current" "--no-agent" 1.05,
    node: "node" "" 1.05,
    node_in_a_worker: "node-worker" "" 1.05,
    erlang: "erlang" "" 1.05,
    mono: "mono" "" 1.05,
}

#[test]
fn go_stops_collecting_when_idle_though_scattered_survivors_keep_it_over_its_budget() -> Result<()>
{
    let (_host, agent) = (Host::share_with_swap()?, Agent::start("")?);
    let cgroup = Cgroup::limited(400 * MIB, true)?;
    let command = Runtime::Go { current: true, imports: true }.command(&Heap::Prmm(String::new()));
    let mut go = Running::ready(cgroup.enclose(agent.reach(command))?)?;
    go.work(100, 100)?;
    go.work(30, 1)?;
    // A claimant cuts the budget, where a lower limit would only make it page.
    let mut claimant = agent.reach(workload("participant"));
    claimant.env("PRMM_MIN", "340M").env("PRMM_WEIGHT", "100");
    let _claimant = Running::ready(cgroup.enclose(claimant)?)?;
    eventually(10.0, || {
        let before = agent.process(go.pid())?;
        ensure!(mib(&before, "budget_bytes")? < mib(&before, "rss_bytes")?, "{before}");
        std::thread::sleep(std::time::Duration::from_secs(1));
        let after = agent.process(go.pid())?;
        holds!(after["heap"]["collections"] == before["heap"]["collections"], "{after}")
    })
}

/// With a tiny nursery, the program is nearly always about to collect by itself.
#[test]
fn monos_own_collections_and_forced_ones_do_not_wait_for_each_other() -> Result<()> {
    let (_host, dir) = (Host::share()?, scratch_dir()?);
    for _ in 0..6 {
        let mut command = Runtime::Mono.command(&Heap::Prmm("--max 30M --verbose".into()));
        command.env("MONO_GC_PARAMS", "nursery-size=64k").env("PRMM_DIR", dir.path());
        let mut mono = Running::ready(command)?;
        mono.order(10, 40)?;
        mono.answer(20.0)?;
        assert!(mono.finish(10.0)?.success() && mono.stderr().contains("collecting"));
    }
    Ok(())
}

fn store_by_script(options: &str) -> Command {
    let mut command = prmm("run --verbose -- sh -c");
    command.arg(format!(
        "exec java {options} -cp {} Store",
        prmm_tests::built_dir().join("classes").display()
    ));
    command
}

#[test]
fn java_started_by_a_script_may_use_more_than_a_quarter_of_the_limit() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(320 * MIB, false)?);
    let mut java = Running::ready(cgroup.enclose(agent.reach(store_by_script("")))?)?;
    java.work(110, 20)?;
    eventually(IN_TIME, || {
        holds!(agent.process(java.pid())?["heap"]["runtime"] == "hotspot serial")
    })
}

#[test]
fn java_uses_a_limit_that_is_raised_while_it_runs() -> Result<()> {
    let _host = Host::share()?;
    for collector in ["g1", "serial", "parallel", "z", "shenandoah"] {
        let (runtime, cgroup) = (collector.parse::<Runtime>()?, Cgroup::limited(300 * MIB, false)?);
        let command = runtime.command(&Heap::Prmm("--no-agent".into()));
        let mut java = Running::ready(cgroup.enclose(command)?)?;
        java.work(30, 5)?;
        cgroup.set_limit(1000 * MIB)?;
        java.work(400, 5).context(collector)?;
        ensure!(cgroup.oom_kills()? == 0, "{collector} was killed");
    }
    Ok(())
}

#[test]
fn java_joins_by_hand_and_a_lever_that_the_user_holds_is_reported() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    let library = String::from_utf8(prmm("run -- printenv PRMM_ADAPTERS").output()?.stdout)?;
    let mut command = agent.reach(Command::new("java"));
    command.args([
        &format!("-agentpath:{}", library.trim()),
        "-XX:+UseG1GC",
        "-XX:MaxHeapFreeRatio=60",
        "-cp",
    ]);
    command.arg(prmm_tests::built_dir().join("classes")).arg("Store");
    let java = Running::ready(command)?;
    eventually(IN_TIME, || agent.figure(java.pid(), "budget_bytes"))?;
    java.expect_on_stderr(&["the lever MaxHeapFreeRatio does not take, as you set it"]).map(drop)
}

/// The JVM's exit waits 300 ms for a thread of its own that is in native code.
#[test]
fn the_adapters_thread_is_not_the_jvms_or_else_sleeps_in_java() -> Result<()> {
    let _host = Host::share()?;
    for (options, is_attached) in [("-XX:+UseG1GC", false), ("-XX:+UseZGC", true)] {
        let java = Running::ready(store_by_script(options))?;
        java.expect_on_stderr(&["heap may be"])?;
        eventually(IN_TIME, || {
            let dump = Command::new("jstack").arg(java.pid().to_string()).output()?.stdout;
            let dump = String::from_utf8(dump)?;
            let state = dump.split_once("\"prmm\"").and_then(|(_, rest)| rest.lines().nth(1));
            let sleeps = state.map(|state| state.contains("TIMED_WAITING"));
            holds!(dump.contains("\"main\"") && sleeps == is_attached.then_some(true), "{dump}")
        })?;
    }
    Ok(())
}

#[test]
fn a_limit_that_the_user_set_stays_the_ceiling() -> Result<()> {
    let _host = Host::share()?;
    let dir = scratch_dir()?;
    let prmm = Heap::Prmm("--gc-share 0.1%".into());
    let limited = [
        ("g1", "JAVA_TOOL_OPTIONS", "-Xmx100m"),
        ("go-current", "GOMEMLIMIT", "100MiB"),
        ("node", "NODE_OPTIONS", "--max-old-space-size=70"),
        ("guile", "GC_MAXIMUM_HEAP_SIZE", "100M"),
    ];
    for (name, variable, value) in limited {
        let (cgroup, mut command) = (Cgroup::new()?, name.parse::<Runtime>()?.command(&prmm));
        command.env(variable, value).env("PRMM_DIR", dir.path());
        let mut process = Running::ready(cgroup.enclose(command)?)?;
        process.work(40, 50)?;
        within(
            name,
            (cgroup.peak_bytes().unwrap() / MIB) as f64,
            60.0,
            if name == "guile" || name == "go-current" { 125.0 } else { 200.0 },
        )?;
    }
    Ok(())
}
