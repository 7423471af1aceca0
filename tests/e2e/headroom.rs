//! The arithmetic against the kernel itself. Beside a neighbour of each kind, a process takes all
//! that prmm says it may, and lives; then it takes a little more, and is killed.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::check::{mib, state, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, Swap, eventually, holds, scratch_dir, workload,
    workloads_dir,
};
use tempfile::TempDir;

pub const LIMIT: u64 = 128 * MIB;
/// The reserve, the neighbour's code, and the kernel's batches of charges.
const MARGIN_MIB: f64 = 16.0;

/// A process that asks how much more it may have, and takes it. It has joined no agent.
pub struct Taker(Running);

impl Taker {
    pub fn start(command: Command) -> Result<Self> {
        let process = Running::ready(command)?;
        std::fs::write(format!("/proc/{}/oom_score_adj", process.pid()), "1000")?;
        Ok(Self(process))
    }

    /// The MiB that the library offers beyond what it holds.
    pub fn offer(&mut self) -> Result<f64> {
        let available = mib(&state(&mut self.0)?, "available_bytes")?;
        let status = std::fs::read(format!("/proc/{}/status", self.0.pid()))?;
        Ok(available - field(&status, "VmRSS").context("it has ended")? as f64 / MIB as f64)
    }

    /// The same, from an agent that watches it.
    pub fn agents_offer(&self, agent: &Agent) -> Result<f64> {
        let process = agent.process(self.0.pid())?;
        Ok(mib(&process, "available_bytes")? - mib(&process, "rss_bytes")?)
    }

    pub fn take(&mut self, mib: f64) -> Result<()> {
        let taken = self.0.ask(&format!("heap {}", (mib * MIB as f64) as u64));
        taken.map(drop).with_context(|| format!("it was killed for taking {mib:.0} MiB"))
    }

    pub fn is_killed_for(&mut self, mib: f64) -> Result<()> {
        ensure!(self.take(mib).is_err(), "it could take {mib:.0} MiB more");
        holds!(self.0.finish(IN_TIME)?.code().is_none(), "it failed: {}", self.0.stderr())
    }
}

/// A neighbour and a taker, under one limit.
pub struct Scene {
    holdings: &'static str,
    pub taker: Taker,
    neighbour: Running,
    cgroup: Cgroup,
    _dir: TempDir,
}

pub fn neighbour(dir: &TempDir, holdings: &str) -> Command {
    workload(&format!("hold --dir {} {holdings}", dir.path().display()))
}

impl Scene {
    /// In a cgroup below `parent`, from which it inherits whether it may swap.
    pub fn new(parent: &Cgroup, holdings: &'static str) -> Result<Self> {
        let (dir, cgroup) = (scratch_dir()?, parent.child()?);
        cgroup.set_limit(LIMIT)?;
        let neighbour = Running::ready(cgroup.enclose(neighbour(&dir, holdings))?)?;
        let taker = Taker::start(cgroup.enclose(workload("participant"))?)?;
        Ok(Self { holdings, taker, neighbour, cgroup, _dir: dir })
    }

    /// Every offer can be taken, and not much more than `close` can.
    fn holds(mut self, offers: &[f64], close: Option<f64>) -> Result<()> {
        println!("{}: offered {offers:.0?} MiB", self.holdings);
        let most = offers.iter().copied().fold(0.0, f64::max);
        let mut check = || {
            self.taker.take(most)?;
            ensure!(self.cgroup.oom_kills()? == 0 && self.neighbour.is_alive(), "there was a kill");
            let Some(close) = close else { return Ok(()) };
            within("the closest offer", close, most - MARGIN_MIB / 2.0, most)?;
            self.taker.is_killed_for(close + MARGIN_MIB - most)
        };
        check().with_context(|| format!("beside {}, offered {offers:.0?} MiB", self.holdings))
    }
}

/// The Go module's arithmetic, as a program. A test machine has no Go to build it with.
struct Go(Option<(PathBuf, TempDir)>);

impl Go {
    fn build() -> Result<Self> {
        if env!("CARGO_CRATE_NAME") == "guest" {
            return Ok(Self(None));
        }
        let dir = scratch_dir()?;
        let program = dir.path().join("available");
        let mut go = Command::new("go");
        go.args(["build", "-buildvcs=false", "-o"]).arg(&program).arg("./internal/limit/available");
        go.current_dir(workloads_dir().join("../../prmm-client/adapters/go"));
        go.env("GOCACHE", dir.path().join("cache")).env("GOPATH", dir.path()).env_remove("GOROOT");
        ensure!(go.status()?.success(), "cannot build {go:?}");
        Ok(Self(Some((program, dir))))
    }

    fn offer(&self, cgroup: &Cgroup) -> Result<Option<f64>> {
        let Some((program, _)) = &self.0 else { return Ok(None) };
        let output = cgroup.enclose(Command::new(program))?.output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(Some(String::from_utf8(output.stdout)?.trim().parse::<f64>()? / MIB as f64))
    }
}

pub fn watching(cgroup: &Cgroup) -> Result<Agent> {
    Agent::start(&format!("--watch {}", cgroup.dir().display()))
}

/// The offers of the agent, of the library without one, and of the Go module.
fn offers(scene: &mut Scene, agent: &Agent, go: &Go) -> Result<Vec<f64>> {
    let agents = eventually(IN_TIME, || scene.taker.agents_offer(agent))?;
    Ok([agents, scene.taker.offer()?].into_iter().chain(go.offer(&scene.cgroup)?).collect())
}

fn least(offers: &[f64]) -> Option<f64> {
    offers.iter().copied().reduce(f64::min)
}

/// A parent for scenes that must not swap.
fn without_swap() -> Result<Cgroup> {
    Cgroup::limited(8 * LIMIT, false)
}

#[test]
fn beside_memory_that_no_process_maps() -> Result<()> {
    let (go, _host, parent) = (Go::build()?, Host::claim()?, without_swap()?);
    let agent = watching(&parent)?;
    let counts_unsplit = Path::new(
        "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon_partially_mapped",
    )
    .exists();
    for holdings in [
        "memfd=64M",
        "tmpfs=64M",
        "tmpfs-names=24M",
        "clean-cache=96M",
        "dirty-cache=96M",
        "pipes=64M",
        "sockets=64M",
        "page-tables=32M",
        "spliced=64M",
        "unsplit=96M",
    ] {
        let mut scene = Scene::new(&parent, holdings)?;
        let offers = offers(&mut scene, &agent, &go)?;
        let is_known = counts_unsplit || !holdings.starts_with("unsplit");
        scene.holds(&offers, least(&offers).filter(|_| is_known))?;
    }
    Ok(())
}

#[test]
fn beside_idle_memory_that_cannot_be_taken_and_some_that_can() -> Result<()> {
    let (go, _host, parent) = (Go::build()?, Host::claim()?, without_swap()?);
    let agent = watching(&parent)?;
    let start = |holdings| Scene::new(&parent, holdings);
    let kept = [
        "anonymous=48M",
        "shared=48M clean-cache=48M",
        "system-v=48M",
        "locked=32M clean-cache=32M",
        "locked-file=32M clean-cache=32M",
        "rewritten=48M",
    ]
    .map(start);
    // Only an agent can see that these are idle. By then it has seen that the others are, too.
    let idle = [("lazy=48M", 128.0), ("tmpfs=32M mapped-file=48M", 96.0)];
    for (scene, truth) in idle.map(|(holdings, truth)| (start(holdings), truth)) {
        let mut scene = scene?;
        eventually(IN_TIME, || {
            within("the offer", scene.taker.agents_offer(&agent)?, truth - 13.0, truth)
        })
        .context(scene.holdings)?;
        let offers = offers(&mut scene, &agent, &go)?;
        for &alone in &offers[1..] {
            within("an offer with no agent", alone, truth - 64.0, truth - 44.0)
                .context(scene.holdings)?;
        }
        scene.holds(&offers, Some(offers[0]))?;
    }
    for scene in kept {
        let mut scene = scene?;
        let offers = offers(&mut scene, &agent, &go)?;
        scene.holds(&offers, least(&offers))?;
    }
    Ok(())
}

#[test]
fn lazily_freed_pages_are_not_both_held_and_free() -> Result<()> {
    let (_host, parent) = (Host::claim()?, without_swap()?);
    let scene = Scene::new(&parent, "lazy=48M")?;
    let _more = Running::ready(scene.cgroup.enclose(workload("touch --size 48M --hot 0"))?)?;
    let agent = watching(&parent)?;
    let process = eventually(IN_TIME, || agent.process(scene.neighbour.pid()))?;
    within("its available memory", mib(&process, "available_bytes")?, 68.0, 82.0)
}

#[test]
fn with_swap_idle_memory_is_offered_unless_it_is_pinned() -> Result<()> {
    let (_host, _swap, parent) = (Host::claim()?, Swap::on(512 * MIB)?, Cgroup::new()?);
    let agent = watching(&parent)?;
    let pinned = Scene::new(&parent, "pinned=64M")?;
    let mut idle = Scene::new(&parent, "anonymous=32M shared=32M")?;
    eventually(IN_TIME, || within("the offer", idle.taker.agents_offer(&agent)?, 110.0, 124.0))?;
    within("the offer beside pinned pages", pinned.taker.agents_offer(&agent)?, 48.0, 62.0)?;
    let offer = idle.taker.agents_offer(&agent)?;
    idle.taker.take(offer)?;
    // What is swapped out, or waits in the swap cache, is not offered a second time.
    eventually(IN_TIME, || within("the offer", idle.taker.agents_offer(&agent)?, -8.0, 16.0))?;
    holds!(idle.cgroup.oom_kills()? == 0)
}
