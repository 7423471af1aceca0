//! One run of some programs in one cgroup, with or without a neighbour.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use prmm_client::units::MIB;
use prmm_tests::{Agent, Cgroup, Heap, Running, Runtime, prmm, scratch_dir, workload};
use procfs::process::Process;

use super::table::output_dir;

/// A program, the live data that it holds, the work that makes a run, and a limit that is tight for it.
#[derive(Clone, Debug)]
pub struct Program {
    pub name: String,
    pub runtime: Runtime,
    pub live_mib: u64,
    pub units: u64,
    pub tight_mib: u64,
}

impl std::str::FromStr for Program {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let runtime = name.parse()?;
        let (live_mib, units, tight_mib) = match &runtime {
            Runtime::Guile => (100, 400, 320),
            Runtime::Ecl => (100, 400, 320),
            Runtime::Go { .. } => (100, 350, 320),
            Runtime::Node { .. } => (100, 250, 360),
            Runtime::Erlang => (100, 1500, 480),
            Runtime::Java { collector: "Z" | "Shenandoah", .. } => (100, 150, 400),
            Runtime::Mono | Runtime::Dotnet { .. } => (100, 700, 320),
            Runtime::Java { work, collector, .. } => match work.as_str() {
                "h2" => (0, 30, 400),
                "xalan" => (0, 2, 400),
                "javac" => (0, 1, 280),
                _ => (100, if *collector == "Serial" { 400 } else { 1000 }, 400),
            },
        };
        Ok(Self { name: name.into(), runtime, live_mib, units, tight_mib })
    }
}

/// The label and the heap for a policy, a strategy of poor-richard's, or `alone`, which has no agent.
pub fn under_prmm(name: &str) -> Result<(String, Heap)> {
    let (label, flags): (String, String) = match name {
        "alone" => ("auto, no agent".into(), "--no-agent".into()),
        "auto" | "cramm" | "thresholds" => (name.into(), format!("--policy {name}")),
        "selfish" | "communal" | "leadered" => {
            (format!("poor-richard, {name}"), format!("--policy poor-richard --strategy {name}"))
        }
        _ => anyhow::bail!("there is no variant {name}"),
    };
    Ok((format!("prmm {label}"), Heap::Prmm(format!("--verbose {flags}"))))
}

/// How many a program under `--verbose` has said that it was made to do.
pub fn forced_collections(stderr: &str) -> f64 {
    stderr.matches("collecting (").count() as f64
}

/// How many times a program under `--verbose` has said that its brake held something.
pub fn holds_said(stderr: &str) -> f64 {
    stderr.matches("holding ").count() as f64
}

/// The processor time that it has used so far.
pub fn cpu_seconds(process: &Running) -> Result<f64> {
    let stat = Process::new(process.pid() as i32)?.stat()?;
    Ok((stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64)
}

/// Saves a run's standard error, which has prmm's decisions and any log of the collector's.
pub fn keep_log(program: &Program, process: &Running) -> Result<PathBuf> {
    let dir = output_dir()?.join("logs");
    std::fs::create_dir_all(&dir)?;
    let path = dir.join(format!("{}-{}.log", program.name, process.pid()));
    std::fs::write(&path, process.stderr())?;
    Ok(path)
}

/// The surroundings of a run.
#[derive(Clone, Debug, Default)]
pub struct Stage {
    pub limit_mib: Option<u64>,
    pub swap: bool,
    /// The arguments of a workload that shares the limit.
    pub neighbour: Option<String>,
    /// How long the neighbour has the stage to itself first.
    pub head_start_seconds: u64,
    /// A run is stopped after this long, and counts as having taken that.
    pub timeout_seconds: f64,
    /// Whether to keep what the agent saw.
    pub record: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub major_faults: f64,
    pub peak_mib: Option<f64>,
    pub longest_pause_ms: Option<f64>,
    pub forced_collections: f64,
    pub oom_kills: u64,
    /// Each answer's checksum; `None` unless it finished.
    pub checksums: Option<String>,
    pub timed_out: bool,
}

/// With several programs, each in turn holds its whole live data and does its work, while the
/// others hold a fifth and do a tenth.
fn phases(programs: &[Program]) -> impl Iterator<Item = Vec<(u64, u64)>> {
    let order = |program: &Program, is_peak| {
        if is_peak {
            (program.live_mib, program.units)
        } else {
            (program.live_mib / 5, program.units / 10)
        }
    };
    (0..programs.len()).map(move |peak| {
        programs.iter().enumerate().map(|(index, program)| order(program, index == peak)).collect()
    })
}

/// Records into a file that is named after the cgroup.
fn record(agent: &Agent, cgroup: &Cgroup) -> Result<Running> {
    let file = output_dir()?.join(cgroup.dir().file_name().unwrap_or_default());
    let mut trace = agent.reach(prmm("trace --record"));
    trace.arg(file.with_extension("prmm"));
    Running::start(trace)
}

/// A stage that has been set: its cgroup, its neighbour, and an agent if the heap needs one.
pub struct Scene {
    pub agent: Option<Agent>,
    private: tempfile::TempDir,
    _neighbour: Option<Running>,
    pub cgroup: Cgroup,
}

impl Scene {
    pub fn set(stage: &Stage, heap: &Heap) -> Result<Self> {
        let limited = |mib| Cgroup::limited(mib * MIB, stage.swap);
        let cgroup = stage.limit_mib.map_or_else(Cgroup::new, limited)?;
        let start = |arguments: &String| Running::ready(cgroup.enclose(workload(arguments))?);
        let neighbour = stage.neighbour.as_ref().map(start).transpose()?;
        let has_agent = matches!(heap, Heap::Prmm(flags) if !flags.contains("--no-agent"));
        let watch = neighbour
            .as_ref()
            .filter(|_| stage.head_start_seconds > 0)
            .map_or(String::new(), |neighbour| format!("--watch {}", neighbour.pid()));
        let agent = has_agent.then(|| Agent::start(&watch)).transpose()?;
        if has_agent {
            std::thread::sleep(std::time::Duration::from_secs(stage.head_start_seconds));
        }
        Ok(Self { agent, private: scratch_dir()?, _neighbour: neighbour, cgroup })
    }

    pub fn start(&self, program: &Program, heap: &Heap) -> Result<Running> {
        self.start_command(program.runtime.command(heap))
    }

    pub fn start_command(&self, mut command: std::process::Command) -> Result<Running> {
        command.env("PRMM_DIR", self.agent.as_ref().map_or(self.private.path(), Agent::dir));
        Running::start(self.cgroup.enclose(command)?)
    }
}

/// Runs `programs`, each with its heap sized by `heap`.
pub fn run(stage: &Stage, programs: &[Program], heap: &Heap) -> Result<Outcome> {
    let scene = Scene::set(stage, heap)?;
    let cgroup = &scene.cgroup;
    let recorded = scene.agent.as_ref().filter(|_| stage.record);
    let _trace = recorded.map(|agent| record(agent, cgroup)).transpose()?;

    let began = Instant::now();
    let start = |program| scene.start(program, heap);
    let mut running = programs.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut answers = Vec::new();
    let finished = phases(programs).try_for_each(|orders| {
        running
            .iter_mut()
            .zip(orders)
            .try_for_each(|(process, (live_mib, units))| process.order(live_mib, units))?;
        running.iter_mut().try_for_each(|process| {
            process
                .answer(
                    stage.timeout_seconds
                        - began.elapsed().as_secs_f64().min(stage.timeout_seconds),
                )
                .map(|answer| answers.push(answer))
        })
    });
    let seconds = began.elapsed().as_secs_f64();
    let stats: Vec<_> = running
        .iter()
        .filter_map(|process| Process::new(process.pid() as i32).ok()?.stat().ok())
        .collect();
    Ok(Outcome {
        seconds,
        cpu_seconds: running.iter().filter_map(|one| cpu_seconds(one).ok()).sum(),
        major_faults: stats.iter().map(|stat| stat.majflt as f64).sum(),
        peak_mib: cgroup.peak_bytes().map(|bytes| (bytes / MIB) as f64),
        longest_pause_ms: answers
            .iter()
            .map(|answer| answer.longest_pause_ms)
            .max()
            .map(|pause| pause as f64),
        forced_collections: running.iter().map(|one| forced_collections(&one.stderr())).sum(),
        oom_kills: cgroup.oom_kills()?,
        checksums: finished
            .is_ok()
            .then(|| answers.iter().map(|answer| answer.checksum.clone() + " ").collect()),
        timed_out: finished.is_err() && seconds >= stage.timeout_seconds,
    })
}

impl Outcome {
    /// Whether its time counts: it finished or was stopped, and nothing was killed.
    pub fn is_timed(&self) -> bool {
        self.oom_kills == 0 && (self.checksums.is_some() || self.timed_out)
    }
}
