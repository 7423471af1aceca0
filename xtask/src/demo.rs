//! `cargo xtask demo`: a JVM beside a neighbour, without prmm and with it.

use std::time::{Duration, Instant};

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Heap, Host, Running, Runtime, workload};

const LIMIT_MIB: u64 = 800;
const NEIGHBOUR_MIB: u64 = 400;
const STEPS: u32 = 10;
const STEP: Duration = Duration::from_millis(600);
const MIB_A_COLUMN: u64 = 20;

fn rss_mib(process: &Running) -> u64 {
    let statm =
        procfs::process::Process::new(process.pid() as i32).and_then(|process| process.statm());
    statm.map_or(0, |statm| statm.resident * procfs::page_size() / MIB)
}

/// Shows the two side by side, and says how it ended.
fn act(title: &str, heap: &Heap, agent: &Agent) -> Result<()> {
    println!("\n{title}");
    let cgroup = Cgroup::limited(LIMIT_MIB * MIB, false)?;
    let mut java =
        Running::ready(cgroup.enclose(agent.reach("g1".parse::<Runtime>()?.command(heap)))?)?;
    java.order(100, 1_000_000)?;
    let neighbour =
        Running::ready(cgroup.enclose(workload(&format!(
            "grow --size {NEIGHBOUR_MIB}M --rate 200M --away 2500ms"
        )))?)?;
    let began = Instant::now();
    for _ in 0..STEPS {
        std::thread::sleep(STEP);
        let (own, other) = (rss_mib(&java), rss_mib(&neighbour));
        let bar = "█".repeat((own / MIB_A_COLUMN) as usize)
            + &"░".repeat((other / MIB_A_COLUMN) as usize);
        println!(
            "{:4.1} s  java {own:3} MiB  neighbour {other:3} MiB  |{bar:<40}|",
            began.elapsed().as_secs_f64()
        );
        if !java.is_alive() {
            break;
        }
    }
    println!(
        "OOM kills: {}. The JVM is {}.",
        cgroup.oom_kills()?,
        if java.is_alive() { "still working" } else { "dead" }
    );
    Ok(())
}

pub fn run() -> Result<()> {
    let _host = Host::claim()?;
    println!(
        "A JVM with 100 MiB of live data has {LIMIT_MIB} MiB, and no swap. Then a neighbour takes {NEIGHBOUR_MIB} MiB of it."
    );
    let agent = Agent::start("")?;
    act("java -Xms650m -Xmx650m, tuned for the memory that it had:", &Heap::Fixed(650), &agent)?;
    act("prmm run -- java:", &Heap::Prmm(String::new()), &agent)
}
