//! The brake: a heap's loan comes back before the kernel kills, and whoever was held runs again.
//! Every neighbour here fits beside the default heaps, and grows as fast as it can.

use std::fs;
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, has_all, printed};
use prmm_tests::{
    Agent, Cgroup, CpuQuota, Heap, Host, IN_TIME, Running, Runtime, built_dir, eventually, holds,
    http, prmm, scratch_dir, workload,
};
use rustix::process::Signal;

/// In MiB. A JVM's default heap is at most a quarter of the limit.
#[derive(Clone, Copy)]
struct Sizes {
    live: u64,
    limit: u64,
    neighbour: u64,
}

/// By default a JVM comes to about 230 MiB.
const USUAL: Sizes = Sizes { live: 100, limit: 800, neighbour: 500 };
/// For an emulated machine, which is slow.
const SMALL: Sizes = Sizes { live: 70, limit: 640, neighbour: 425 };
const WARM_UP: Duration = Duration::from_secs(3);
/// The units of an order that takes a fraction of a second.
const UNITS: u64 = 20;
const HOLDING: &str = "holding ";
const LET_GO: &str = "let go after";

fn verbose(flags: &str) -> Heap {
    Heap::Prmm(format!("--verbose {flags}"))
}

/// One that wants all that it can be lent, however fast the machine collects.
fn keen(flags: &str) -> Heap {
    verbose(&format!("--gc-share 0.5% {flags}"))
}

fn command(name: &str, heap: &Heap) -> Result<Command> {
    Ok(name.parse::<Runtime>()?.command(heap))
}

fn in_mib(bytes: Option<u64>) -> Result<u64> {
    Ok(bytes.context("the kernel has no such figure")? / MIB)
}

fn status(process: &Running) -> Result<String> {
    Ok(fs::read_to_string(format!("/proc/{}/status", process.pid()))?)
}

fn is_stopped(process: &Running) -> Result<()> {
    has_all(&status(process)?, &["T (stopped)"])
}

fn has_a_brake(process: &Running) -> Result<()> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid()))?.flatten();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
    has_all(&names.collect::<String>(), &["prmm-brake"])
}

fn never_said(process: &Running, words: &str) -> Result<()> {
    holds!(!process.stderr().contains(words), "it said {words:?}:\n{}", process.stderr())
}

/// Fails unless the neighbour gets all of its memory, and everybody lives on.
fn all_survive(cgroup: &Cgroup, neighbour: &mut Running, heaps: &mut [Running]) -> Result<()> {
    let grown = neighbour.grown();
    sleep(Duration::from_millis(300));
    let said = heaps.iter().map(Running::stderr).collect::<Vec<_>>().join("\n\n");
    ensure!(cgroup.oom_kills()? == 0, "there was a kill:\n{said}");
    ensure!(heaps.iter_mut().all(Running::is_alive), "a heap's process ended:\n{said}");
    grown.map(drop).context(said)
}

/// A neighbour that fits beside what has been in `cgroup`, though another run may peak higher.
fn room_beside_peak(cgroup: &Cgroup, limit_mib: u64) -> Result<u64> {
    let peak = in_mib(cgroup.peak_bytes())?;
    let room = limit_mib.saturating_sub(peak + peak / 8);
    ensure!(room >= limit_mib / 4, "the default heaps take {peak} MiB of {limit_mib}");
    Ok(room)
}

/// A JVM alone under a limit with no swap.
struct Scene {
    quota: Option<CpuQuota>,
    java: Running,
    cgroup: Cgroup,
    sizes: Sizes,
}

impl Scene {
    /// It has grown so far that the neighbour does not fit, and waits for an order.
    fn with_loan(java: Command, sizes: Sizes) -> Result<Self> {
        let cgroup = Cgroup::limited(sizes.limit * MIB, false)?;
        let mut java = Running::ready(cgroup.enclose(java)?)?;
        let began = std::time::Instant::now();
        eventually(IN_TIME, || {
            java.work(sizes.live, UNITS)?;
            let used = in_mib(cgroup.used_bytes())?;
            let is_in_the_way = used + sizes.neighbour > sizes.limit + sizes.limit / 20;
            if !is_in_the_way {
                // Serial touches and resizes its heap only as garbage fills its old generation.
                java.work(sizes.live / 2, 1)?;
                bail!("it has no loan at {used} MiB");
            }
            holds!(began.elapsed() > WARM_UP)
        })
        .with_context(|| {
            format!("after {:?} kills:\n{}\n{}", cgroup.oom_kills(), java.stdout(), java.stderr())
        })?;
        Ok(Self { quota: None, java, cgroup, sizes })
    }

    fn busy(mut self) -> Result<Self> {
        self.java.order(self.sizes.live, 1_000_000)?;
        Ok(self)
    }

    /// Busy on a tenth of a core, where it cannot shrink in time unless it holds the neighbour.
    fn starved(java: Command) -> Result<Self> {
        Self::with_loan(java, USUAL)?.busy()?.on_a_tenth_of_a_core()
    }

    fn on_a_tenth_of_a_core(mut self) -> Result<Self> {
        self.quota = Some(self.cgroup.throttle(0.1)?);
        sleep(Duration::from_millis(300));
        Ok(self)
    }

    fn survives(&mut self, neighbour: &mut Running) -> Result<()> {
        all_survive(&self.cgroup, neighbour, std::slice::from_mut(&mut self.java))
    }

    fn neighbour(&self) -> Result<Running> {
        self.cgroup.neighbour(self.sizes.neighbour)
    }

    fn survives_a_neighbour(&mut self) -> Result<()> {
        self.survives(&mut self.neighbour()?)
    }

    fn holds_a_neighbour_and_lets_go(&mut self) -> Result<()> {
        self.survives_a_neighbour()?;
        self.java.expect_on_stderr(&["holding workload", LET_GO]).map(drop)
    }

    /// Starts a neighbour, and gives it while it is held.
    fn held_neighbour(&self) -> Result<Running> {
        let neighbour = self.neighbour()?;
        eventually(IN_TIME, || self.is_holding().and_then(|()| is_stopped(&neighbour)))?;
        Ok(neighbour)
    }

    fn is_holding(&self) -> Result<()> {
        let said = self.java.stderr();
        holds!(said.rfind(HOLDING) > said.rfind(LET_GO), "it holds nobody:\n{said}")
    }
}

fn g1() -> Result<Command> {
    command("g1", &keen("--no-agent"))
}

#[test]
fn g1_on_a_tenth_of_a_core_with_no_agent_holds_a_neighbour_until_it_has_shrunk() -> Result<()> {
    let _host = Host::claim()?;
    Scene::starved(g1()?)?.holds_a_neighbour_and_lets_go()
}

#[test]
fn serial_holds_a_neighbour_that_comes_as_the_agent_stops() -> Result<()> {
    let (_host, agent) = (Host::claim()?, Agent::start("")?);
    let mut scene = Scene::starved(agent.reach(command("serial", &keen(""))?))?;
    agent.process(scene.java.pid())?;
    agent.process.signal(Signal::STOP)?;
    scene.holds_a_neighbour_and_lets_go()
}

#[test]
fn a_quota_of_its_own_ends_the_loan_and_the_brake_passes_it_only_until_then() -> Result<()> {
    let _host = Host::claim()?;
    let mut scene = Scene::with_loan(g1()?, USUAL)?.busy()?;
    let tasks = format!("/proc/{}/task", scene.java.pid());
    let has_deadline = || -> Result<bool> {
        let threads = fs::read_dir(&tasks)?.flatten();
        let mut all = threads.filter_map(|it| fs::read_to_string(it.path().join("stat")).ok());
        // The policy is the 39th word after the name.
        let policy = |stat: String| stat.rsplit_once(") ")?.1.split(' ').nth(38)?.parse().ok();
        Ok(all.any(|stat| policy(stat) == Some(libc::SCHED_DEADLINE)))
    };
    ensure!(!has_deadline()?);
    scene.quota = Some(scene.cgroup.throttle(0.1)?);
    eventually(IN_TIME, || holds!(has_deadline()?))?;
    eventually(2.0 * IN_TIME, || {
        let used = in_mib(scene.cgroup.used_bytes())?;
        let is_repaid = used < USUAL.limit - USUAL.neighbour;
        holds!(is_repaid && !has_deadline()?, "{used} MiB:\n{}", scene.java.stderr())
    })
}

#[test]
fn node_leaves_a_neighbour_what_its_default_heap_would() -> Result<()> {
    let (_host, limit_mib) = (Host::claim()?, 760);
    let start = |heap: &Heap| -> Result<(Running, Cgroup)> {
        let cgroup = Cgroup::limited(limit_mib * MIB, false)?;
        let mut node = Running::ready(cgroup.enclose(command("node", heap)?)?)?;
        node.warm_up(100, UNITS, WARM_UP)?;
        Ok((node, cgroup))
    };
    let neighbour_mib = room_beside_peak(&start(&Heap::Stock)?.1, limit_mib)?;
    let (node, cgroup) = start(&verbose("--no-agent"))?;
    has_a_brake(&node)?;
    all_survive(&cgroup, &mut cgroup.neighbour(neighbour_mib)?, &mut [node])
}

#[test]
fn a_hold_shows_in_the_trace_the_status_and_the_metrics() -> Result<()> {
    let (_host, agent) = (Host::claim()?, Agent::start("--metrics 127.0.0.1:0")?);
    let said = agent.process.expect_on_stderr(&["/metrics"])?;
    let port = said.split_once("127.0.0.1:").and_then(|(_, rest)| rest.split_once('/'));
    let (port, trace) = (port.context("no address")?.0.parse()?, agent.trace("--json")?);
    let mut scene = Scene::starved(agent.reach(command("g1", &keen(""))?))?;
    scene.holds_a_neighbour_and_lets_go()?;
    eventually(IN_TIME, || has_all(&trace.stdout(), &["\"hold\""]))?;
    eventually(IN_TIME, || {
        let heap = &agent.process(scene.java.pid())?["heap"];
        holds!(heap["holds"].as_u64() > Some(0) && heap["held_ns"].as_u64() > Some(0), "{heap}")
    })?;
    eventually(IN_TIME, || {
        let metrics = http::get(port, "/metrics")?;
        let series = metrics.lines().filter(|line| line.starts_with("prmm_holds_total"));
        let counts = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        holds!(counts.sum::<f64>() >= 1.0, "{metrics}")
    })
}

#[test]
fn the_agent_does_not_take_the_brakes_helpers_for_more_heaps() -> Result<()> {
    let _host = Host::claim()?;
    let mut scene = Scene::with_loan(g1()?, USUAL)?;
    let agent = Agent::start(&format!("--watch {}", scene.cgroup.dir().display()))?;
    scene = scene.busy()?.on_a_tenth_of_a_core()?;
    let mut neighbour = scene.held_neighbour()?;
    while is_stopped(&neighbour).is_ok() {
        let status = agent.status()?;
        let pids = status["services"][0]["pids"].as_array().map_or(0, Vec::len);
        ensure!(pids <= 2 && !status.to_string().contains("prmm-brake"), "{status}");
        sleep(Duration::from_millis(100));
    }
    scene.survives(&mut neighbour)
}

/// Ways in which Python takes `size` in one system call.
const POPULATE: &str = "kept = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)";
const ALLOCATE: &str = "os.posix_fallocate(os.memfd_create('kept'), 0, size)";

/// As in a container, which may raise no priority.
fn without_priority(command: &Command) -> Command {
    let mut outer = Command::new("setpriv");
    outer.args(["--bounding-set=-sys_nice", "--inh-caps=-sys_nice"]);
    outer.arg(command.get_program()).args(command.get_args());
    outer.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    outer
}

fn cores(process: &Running) -> Result<u32> {
    let pid = rustix::process::Pid::from_raw(process.pid().try_into()?);
    Ok(rustix::thread::sched_getaffinity(pid)?.count())
}

impl Scene {
    /// It fails if it comes back from its call on fewer cores.
    fn neighbour_in_one_call(&self, call: &str, mib: u64) -> Result<Running> {
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-u", "-c"]).arg(format!(
            "import mmap, os; size, cores = {mib} << 20, os.sched_getaffinity(0); print('ready'); {call}\n\
             assert os.sched_getaffinity(0) == cores; print('grown 0 0'); input()"
        ));
        Running::ready(self.cgroup.enclose(without_priority(&python))?)
    }
}

#[test]
fn a_neighbour_that_takes_all_in_one_system_call_is_slowed_until_the_loan_is_back() -> Result<()> {
    let _host = Host::claim()?;
    for (java, call) in [(g1()?, ALLOCATE), (without_priority(&g1()?), POPULATE)] {
        let mut scene = Scene::with_loan(java, USUAL)?.busy()?;
        scene.survives(&mut scene.neighbour_in_one_call(call, USUAL.neighbour)?).context(call)?;
    }
    Ok(())
}

#[test]
fn a_neighbour_that_is_slowed_has_its_cores_back_when_its_holder_is_killed() -> Result<()> {
    let _host = Host::claim()?;
    // ZGC takes seconds to give memory back.
    let java = without_priority(&command("z", &keen("--no-agent"))?);
    let scene = Scene::with_loan(java, USUAL)?.busy()?;
    let mut neighbour = scene.neighbour_in_one_call(POPULATE, USUAL.neighbour)?;
    eventually(IN_TIME, || holds!(cores(&neighbour)? == 1, "{}", scene.java.stderr()))?;
    scene.java.signal(Signal::KILL)?;
    scene.cgroup.set_limit(2 * USUAL.limit * MIB)?;
    neighbour.grown().map(drop)
}

fn survives_filling_tmpfs(name: &str) -> Result<()> {
    let (_host, sizes) = (Host::claim()?, Sizes { live: 130, limit: 1024, neighbour: 650 });
    let mut scene = Scene::with_loan(command(name, &keen("--no-agent"))?, sizes)?;
    scene.java.tell(&format!("fill {} /dev/shm", sizes.neighbour))?;
    scene = scene.busy()?;
    let filled = scene.java.expect("fill");
    ensure!(scene.cgroup.oom_kills()? == 0, "there was a kill:\n{}", scene.java.stderr());
    filled?;
    holds!(
        in_mib(scene.cgroup.used_bytes())? > sizes.neighbour + sizes.live && scene.java.is_alive()
    )
}

#[test]
fn g1_survives_its_own_thread_filling_tmpfs() -> Result<()> {
    survives_filling_tmpfs("g1")
}

#[test]
fn zgc_survives_its_own_thread_filling_tmpfs() -> Result<()> {
    survives_filling_tmpfs("z")
}

#[test]
fn two_jvms_both_give_their_loans_back() -> Result<()> {
    // Each default heap is at most 300 MiB, and its JVM has about 40 more.
    let (_host, cgroup) = (Host::claim()?, Cgroup::limited(1200 * MIB, false)?);
    let start = || Running::ready(cgroup.enclose(g1()?)?);
    let mut both = [start()?, start()?];
    eventually(IN_TIME, || {
        both.iter_mut().try_for_each(|java| java.order(100, UNITS))?;
        both.iter_mut().try_for_each(|java| java.answer(IN_TIME).map(drop))?;
        both.iter().try_for_each(|java| {
            let held = in_mib(field(status(java)?.as_bytes(), "RssAnon"))?;
            holds!(held > 360, "one has no loan at {held} MiB:\n{}", java.stderr())
        })
    })?;
    both.iter_mut().try_for_each(|java| java.order(100, 1_000_000))?;
    all_survive(&cgroup, &mut cgroup.neighbour(480)?, &mut both)
}

#[test]
fn a_neighbour_runs_again_when_its_holder_is_killed() -> Result<()> {
    let _host = Host::claim()?;
    let mut scene = Scene::starved(g1()?)?;
    let mut neighbour = scene.held_neighbour()?;
    scene.java.signal(Signal::KILL)?;
    scene.quota = None;
    scene.java.finish(IN_TIME)?;
    scene.is_holding().context("the hold ended before its holder did")?;
    neighbour.grown().map(drop)
}

#[test]
fn nothing_is_left_stopped_by_a_thousand_holders_that_are_killed_at_random() -> Result<()> {
    let (_host, mut random) = (Host::share()?, fastrand::Rng::with_seed(1));
    let mut held = Running::ready(workload("touch --size 1M --hot 0"))?;
    let mut killed_while_holding = 0;
    for _ in 0..1000 {
        let mut holder = workload(&format!("holder {}", held.pid()));
        let mut holder = holder.stdout(Stdio::piped()).spawn()?;
        holder.stdout.as_mut().context("no pipe")?.read_exact(&mut [0])?;
        sleep(Duration::from_micros(random.u64(..2000)));
        killed_while_holding += u32::from(is_stopped(&held).is_ok());
        holder.kill()?;
        holder.wait()?;
        eventually(IN_TIME, || holds!(is_stopped(&held).is_err() && held.is_alive()))?;
    }
    holds!(killed_while_holding > 100, "only {killed_while_holding} were killed in a hold")
}

#[test]
fn a_neighbour_runs_again_when_its_holder_stalls() -> Result<()> {
    let _host = Host::claim()?;
    let scene = Scene::starved(g1()?)?;
    let mut neighbour = scene.held_neighbour()?;
    scene.java.signal(Signal::STOP)?;
    eventually(IN_TIME, || is_stopped(&scene.java))?;
    // A stopped heap gives nothing back, so the neighbour needs other room.
    scene.cgroup.set_limit(2 * USUAL.limit * MIB)?;
    is_stopped(&neighbour).context("the hold ended before its holder stalled")?;
    // The watchdog takes about 2 s. A hold's own deadline is 30.
    neighbour.expect_within("grown", 10.0)?;
    is_stopped(&scene.java)
}

#[test]
fn a_process_that_somebody_else_stopped_stays_stopped() -> Result<()> {
    let _host = Host::claim()?;
    let mut scene = Scene::starved(g1()?)?;
    // It has only just grown, so the brake has a reason to pick it.
    let mut bystander = scene.cgroup.neighbour(16)?;
    bystander.grown()?;
    bystander.signal(Signal::STOP)?;
    eventually(IN_TIME, || is_stopped(&bystander))?;
    scene.holds_a_neighbour_and_lets_go()?;
    is_stopped(&bystander)
}

/// The JVM must stay near its default size, and so need no hold.
fn takes_no_loan(java: Command, cgroup: Cgroup) -> Result<Scene> {
    let mut java = Running::ready(cgroup.enclose(java)?)?;
    java.warm_up(USUAL.live, UNITS, WARM_UP)?;
    let used = in_mib(cgroup.used_bytes())?;
    ensure!(used < USUAL.limit - USUAL.neighbour, "it holds {used} MiB:\n{}", java.stderr());
    let mut scene = Scene { quota: None, java, cgroup, sizes: USUAL };
    scene.survives_a_neighbour()?;
    never_said(&scene.java, HOLDING).map(|()| scene)
}

#[test]
fn with_the_brake_off_there_is_no_loan_and_no_hold() -> Result<()> {
    let (_host, cgroup) = (Host::claim()?, Cgroup::limited(USUAL.limit * MIB, false)?);
    takes_no_loan(command("g1", &keen("--no-agent --no-brake"))?, cgroup).map(drop)
}

#[test]
fn beside_another_users_process_there_is_no_loan_and_no_hold() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let cgroup = Cgroup::limited(USUAL.limit * MIB, false)?;
    let _roots = Running::ready(cgroup.enclose(workload("touch --size 1M --hot 0"))?)?;
    // The checkout may be closed to other users.
    let mut copy = Command::new("cp");
    copy.arg("-r").arg(built_dir().join("classes")).arg(dir.path());
    printed(copy)?;
    let mut java = prmm("run --verbose --no-agent --gc-share 0.5% -- java -XX:+UseG1GC -cp");
    java.arg(dir.path().join("classes")).arg("Store");
    has_a_brake(&takes_no_loan(as_user(NOBODY, &java)?, cgroup)?.java)
}

#[test]
fn a_heap_alone_is_neither_held_nor_made_to_collect_from_its_first_instant() -> Result<()> {
    let (_host, agent) = (Host::claim()?, Agent::start("")?);
    for flags in ["", "--no-agent"] {
        let cgroup = Cgroup::limited(600 * MIB, false)?;
        let java = agent.reach(command("g1", &verbose(flags))?);
        let mut java = Running::ready(cgroup.enclose(java)?)?;
        java.warm_up(150, UNITS, WARM_UP)?;
        never_said(&java, HOLDING)?;
        never_said(&java, "collecting (")?;
        has_a_brake(&java)?;
    }
    Ok(())
}

/// Runs three services in `cgroup`. Each takes one request after another, through a warm-up and for
/// as long as `meanwhile` lasts. It fails if any request does.
fn serve(
    cgroup: &Cgroup,
    heap: &Heap,
    agent: &Agent,
    meanwhile: impl FnOnce(&mut [Running]) -> Result<()>,
) -> Result<()> {
    let (mut services, mut ports) = (Vec::new(), Vec::new());
    for name in ["tomcat-g1", "node", "go-current-stock"] {
        let mut service = Running::start(cgroup.enclose(agent.reach(command(name, heap)?))?)?;
        ports.push((name, service.expect("ready")?.parse::<u16>()?));
        service.work(60, 1)?;
        services.push(service);
    }
    let is_over = AtomicBool::new(false);
    let load = |name, port| {
        loop {
            http::get(port, "/").with_context(|| format!("a request to {name} failed"))?;
            if is_over.load(Relaxed) {
                return anyhow::Ok(());
            }
        }
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> =
            ports.iter().map(|&(name, port)| scope.spawn(move || load(name, port))).collect();
        sleep(2 * WARM_UP);
        let verdict = meanwhile(&mut services);
        is_over.store(true, Relaxed);
        verdict?;
        clients
            .into_iter()
            .try_for_each(|one| one.join().map_err(|_| anyhow!("a client panicked"))?)
    })
}

#[test]
fn tomcat_node_and_go_under_one_limit_answer_every_request_beside_a_neighbour() -> Result<()> {
    let (_host, agent, limit_mib) = (Host::claim()?, Agent::start("")?, 1400);
    let limited = || Cgroup::limited(limit_mib * MIB, false);
    let (by_default, cgroup) = (limited()?, limited()?);
    serve(&by_default, &Heap::Stock, &agent, |_| Ok(()))?;
    let neighbour_mib = room_beside_peak(&by_default, limit_mib)?;
    serve(&cgroup, &verbose(""), &agent, |services| {
        services.iter().try_for_each(|service| agent.process(service.pid()).map(drop))?;
        all_survive(&cgroup, &mut cgroup.neighbour(neighbour_mib)?, services)
    })
}

/// These need only a JVM, so `cargo xtask vm` runs them too, on cgroup v2.
mod on_any_kernel {
    use super::*;

    fn gives_its_loan_back(name: &str) -> Result<()> {
        let _host = Host::claim()?;
        (0..prmm_tests::rounds(1)?).try_for_each(|round| {
            let java = command(name, &keen("--no-agent"))?;
            let survived =
                Scene::with_loan(java, SMALL).and_then(|it| it.busy()?.survives_a_neighbour());
            survived.with_context(|| format!("in round {round}"))
        })
    }

    #[test]
    fn g1_gives_its_loan_back() -> Result<()> {
        gives_its_loan_back("g1")
    }

    #[test]
    fn serial_gives_its_loan_back() -> Result<()> {
        gives_its_loan_back("serial")
    }
}
