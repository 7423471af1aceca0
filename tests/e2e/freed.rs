//! Freed memory goes back when a program is idle, and from a busy one only under pressure.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::within;
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, eventually, http, prmm, scratch_dir, workloads_dir,
};

fn held_mib(process: &Running) -> Result<f64> {
    let status = std::fs::read(format!("/proc/{}/status", process.pid()))?;
    Ok((prmm_budget::kernel_file::field(&status, "RssAnon").unwrap() / MIB) as f64)
}

/// It holds 200 MiB that it has freed, until its limit comes near.
fn gives_back(agent: &Agent, cgroup: &Cgroup, process: &Running) -> Result<()> {
    (0..3).try_for_each(|_| agent.tick())?;
    let held = held_mib(process)?;
    within("what it holds with room to spare", held, 200.0, 330.0)?;
    cgroup.set_limit(cgroup.used_bytes().unwrap() + 8 * MIB)?;
    eventually(IN_TIME, || within("what it holds", held_mib(process)?, 0.0, held - 160.0))
}

const SERVICES: [(&str, &str); 2] =
    [("-- /usr/bin/python3", "freed.py"), ("--no-agent -- ruby", "freed.rb")];

/// One of [`SERVICES`] that has just freed 200 MiB, and its port.
fn start(agent: &Agent, cgroup: &Cgroup, (line, script): (&str, &str)) -> Result<(Running, u16)> {
    let mut command = agent.reach(prmm(&format!("run {line}")));
    command.arg(workloads_dir().join(script));
    let mut service = Running::start(cgroup.enclose(command)?)?;
    let port = service.expect("ready")?.parse()?;
    http::get(port, "/200").map(|_| (service, port))
}

/// Keeps a service busy for as long as `work` lasts.
fn under_load(port: u16, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..).map(|_| http::get(port, "/")).any(|it| it.is_err() || is_over.load(Relaxed))
        });
        let result = work();
        is_over.store(true, Relaxed);
        result
    })
}

#[test]
fn python_and_ruby_give_back_once_they_are_idle() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(2048 * MIB, false)?);
    let both = [start(&agent, &cgroup, SERVICES[0])?, start(&agent, &cgroup, SERVICES[1])?];
    both.iter().try_for_each(|(service, port)| {
        eventually(IN_TIME, || within("what it holds", held_mib(service)?, 0.0, 60.0))?;
        http::get(*port, "/").map(drop)
    })
}

#[test]
fn busy_python_and_ruby_give_back_what_they_have_freed_when_memory_is_short() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for kind in SERVICES {
        let cgroup = Cgroup::limited(1024 * MIB, false)?;
        let (service, port) = start(&agent, &cgroup, kind)?;
        let answer = http::get(port, "/")?;
        under_load(port, || gives_back(&agent, &cgroup, &service))?;
        assert_eq!((http::get(port, "/")?, service.stderr()), (answer, String::new()));
    }
    Ok(())
}

#[test]
fn python_gives_back_when_its_cgroup_is_asked_to_shrink() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(1024 * MIB, false)?);
    let (service, port) = start(&agent, &cgroup, SERVICES[0])?;
    under_load(port, || {
        eventually(IN_TIME, || agent.process(service.pid()))?;
        let output =
            agent.reach(prmm(&format!("shrink {} 80M", cgroup.dir().display()))).output()?;
        ensure!(output.status.success(), "{output:?}");
        within("what it holds", held_mib(&service)?, 0.0, 80.0)
    })
}

#[test]
fn a_native_program_does_under_a_flag_with_each_allocator() -> Result<()> {
    let _host = Host::share()?;
    let (agent, dir) = (Agent::start("")?, scratch_dir()?);
    let program = dir.path().join("freed");
    let mut compile = Command::new("cc");
    compile.args(["-Wall", "-Wextra", "-Werror", "-o"]).arg(&program);
    ensure!(compile.arg(workloads_dir().join("habits/freed.c")).status()?.success());
    let start = |flags: &str, allocator: &str, cgroup: &Cgroup| {
        let mut command = agent.reach(prmm(&format!("run {flags} --")));
        command.arg(&program).arg("busy").env("LD_PRELOAD", allocator);
        command.env("MALLOC_CONF", "dirty_decay_ms:-1").env("TCMALLOC_RELEASE_RATE", "0");
        Running::ready(cgroup.enclose(command)?)
    };
    for allocator in ["", "libjemalloc.so.2", "libtcmalloc_minimal.so.4"] {
        let cgroup = Cgroup::limited(1024 * MIB, false)?;
        let mut native = start("--trim all", allocator, &cgroup)?;
        gives_back(&agent, &cgroup, &native).map_err(|error| error.context(allocator))?;
        assert!(native.finish(IN_TIME)?.success());
    }
    let cgroup = Cgroup::new()?;
    let plain = start("", "", &cgroup)?;
    assert_eq!(std::fs::read_dir(format!("/proc/{}/task", plain.pid()))?.count(), 1);
    Ok(())
}

#[test]
fn the_jvm_and_node_give_back_what_is_outside_their_heaps() -> Result<()> {
    let _host = Host::share()?;
    let (agent, dir) = (Agent::start("")?, scratch_dir()?);
    let java = "class Freed { public static void main(String[] none) throws Exception {
        var field = sun.misc.Unsafe.class.getDeclaredField(\"theUnsafe\"); field.setAccessible(true);
        var unsafe = (sun.misc.Unsafe) field.get(null); long[] all = new long[13000];
        for (int n = 0; n < all.length; n++) unsafe.setMemory(all[n] = unsafe.allocateMemory(16384), 16384, (byte) 1);
        for (int n = 0; n < all.length; n++) if (n % 65 != 64) unsafe.freeMemory(all[n]);
        System.out.println(\"ready\"); System.in.read(); } }";
    let node = "let all = Array.from({ length: 13000 }, () => Buffer.alloc(16384, 1));
        all = all.filter((_, n) => n % 65 == 64); process.stdin.on('data', () => all);
        setTimeout(() => { gc(); console.log('ready'); });";
    for (line, name, source) in
        [("java", "Freed.java", java), ("node --expose-gc", "freed.js", node)]
    {
        std::fs::write(dir.path().join(name), source)?;
        let (cgroup, mut command) =
            (Cgroup::limited(1024 * MIB, false)?, prmm(&format!("run -- {line}")));
        command.arg(dir.path().join(name));
        let runtime = Running::ready(cgroup.enclose(agent.reach(command))?)?;
        gives_back(&agent, &cgroup, &runtime).map_err(|error| error.context(line))?;
    }
    Ok(())
}
