//! Whether the curve predicts: programs that we did not write, under real limits with swap.

use std::fmt::Write;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::{Cgroup, Heap, Running, Runtime, Swap, eventually, holds, prmm, scratch_dir};
use serde_json::Value;

use super::stats::Spread;
use super::table::{Cell, Table, output_dir, svg_start};
use crate::shell::{self, Run};
use crate::workloads;

/// The limits to try, in percent of the WSS.
const LIMITS: [u64; 5] = [70, 85, 100, 115, 140];
const TOLERANCE: f64 = 0.05;
const REDIS_KEYS: u32 = 250_000;

#[derive(Clone, Copy, Debug)]
enum Subject {
    H2,
    Redis,
    Sort,
    GoCompile,
}

pub fn prepare() -> Result<()> {
    // `redis-tools` has the server's program too, under another name, and starts no service.
    shell::install(&["redis-tools"])
}

/// `prmm wss` over the whole of whatever `work` does to `pid`.
fn measured_during(pid: u32, work: impl FnOnce() -> Result<()>) -> Result<Value> {
    let mut wss = Running::start(prmm(&format!("wss --json --duration 1h --window 1h {pid}")))?;
    work()?;
    let _ = wss.signal(rustix::process::Signal::INT);
    wss.finish(10.0)?;
    serde_json::from_str(&wss.stdout()).with_context(|| wss.stderr())
}

fn redis_benchmark(socket: &Path, keys: u32, requests: u32, test: &str) -> Command {
    let mut load = Command::new("redis-benchmark");
    load.arg("-s")
        .arg(socket)
        .args(format!("-q -c 2 -P 32 -d 1000 -r {keys} -n {requests} -t {test}").split(' '))
        .stdout(Stdio::null());
    load
}

/// Inputs that are made once, and stay in the page cache outside the limits.
struct Inputs {
    dir: tempfile::TempDir,
    go_compile: Vec<String>,
}

impl Inputs {
    fn new() -> Result<Self> {
        let dir = scratch_dir()?;
        let lines: String = (0..2_000_000u64)
            .map(|n| format!("{:x} {n}\n", n.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
            .collect();
        fs::write(dir.path().join("lines"), lines)?;
        std::os::unix::fs::symlink("/usr/bin/redis-check-rdb", dir.path().join("redis-server"))?;
        // `go build` is many short processes. Its heaviest step is the compiler on one package.
        let go = |arguments: &[&str]| {
            Command::new(workloads::current_go())
                .args(arguments)
                .env("CGO_ENABLED", "0")
                .env_remove("GOROOT")
                .current_dir("/")
                .read()
        };
        fs::write(
            dir.path().join("imports"),
            go(&[
                "list",
                "-deps",
                "-export",
                "-f",
                "{{if .Export}}packagefile {{.ImportPath}}={{.Export}}{{end}}",
                "go/types",
            ])?,
        )?;
        let files = go(&["list", "-f", "{{range .GoFiles}}{{$.Dir}}/{{.}} {{end}}", "go/types"])?;
        let line = format!(
            "{}/compile -p go/types -std -importcfg imports -o types.a {files}",
            go(&["env", "GOTOOLDIR"])?
        );
        Ok(Self { dir, go_compile: line.split_whitespace().map(String::from).collect() })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

impl Subject {
    /// Runs it in `cgroup`, and gives the seconds that its work took, and its figures if asked for.
    fn run(self, inputs: &Inputs, cgroup: &Cgroup, measure: bool) -> Result<(f64, Option<Value>)> {
        let timed = |pid: u32, work: &mut dyn FnMut() -> Result<()>| {
            let began = Instant::now();
            let figures =
                if measure { Some(measured_during(pid, work)?) } else { work().map(|()| None)? };
            Ok((began.elapsed().as_secs_f64(), figures))
        };
        let to_the_end = |mut command: Command| {
            command
                .current_dir(inputs.dir.path())
                .env("LC_ALL", "C.UTF-8")
                .env("GOMAXPROCS", "1")
                .stdout(File::create("/dev/null")?);
            let mut child = cgroup.enclose(command)?.spawn()?;
            timed(child.id(), &mut || holds!(child.wait()?.success(), "it failed"))
        };
        match self {
            Self::H2 => {
                let mut java = Running::ready(
                    cgroup.enclose("h2-serial".parse::<Runtime>()?.command(&Heap::Fixed(300)))?,
                )?;
                timed(java.pid(), &mut || java.work(0, 30).map(drop))
            }
            Self::Redis => {
                let (socket, mut server) =
                    (inputs.path("redis.sock"), Command::new(inputs.path("redis-server")));
                server
                    .args(["--port", "0", "--save", "", "--unixsocket"])
                    .arg(&socket)
                    .current_dir(inputs.dir.path());
                let server = Running::start(cgroup.enclose(server)?)?;
                eventually(5.0, || Ok(std::os::unix::net::UnixStream::connect(&socket)?))?;
                // The keys that will be hot are stored first, and so lie together.
                redis_benchmark(&socket, REDIS_KEYS / 5, REDIS_KEYS, "set").run()?;
                redis_benchmark(&socket, REDIS_KEYS, 2 * REDIS_KEYS, "set").run()?;
                let skewed = |_| {
                    [(REDIS_KEYS / 25, 200_000), (REDIS_KEYS / 5, 100_000), (REDIS_KEYS, 100)]
                        .into_iter()
                        .try_for_each(|(keys, requests)| {
                            redis_benchmark(&socket, keys, requests, "get").run()
                        })
                };
                (0..2).try_for_each(skewed)?;
                timed(server.pid(), &mut || (0..6).try_for_each(skewed))
            }
            Self::Sort => {
                let mut sort = Command::new("sort");
                sort.args(["--parallel=1", "-S", "1G", "-k1,1", "lines"]);
                to_the_end(sort)
            }
            Self::GoCompile => {
                let mut compile = Command::new(&inputs.go_compile[0]);
                compile.args(&inputs.go_compile[1..]);
                to_the_end(compile)
            }
        }
    }
}

/// The curve's slowdown at the largest size that is not above `bytes`.
fn predicted(figures: &Value, bytes: u64) -> Option<f64> {
    let points = figures["curve"].as_array()?;
    points.iter().rfind(|point| point["bytes"].as_u64() <= Some(bytes)).or(points.first())?["slowdown"].as_f64()
}

/// Predicted against measured, both in percent on a logarithmic scale.
fn plot(points: &[(Subject, f64, f64)]) -> Result<String> {
    let place = |percent: f64| 90.0 * (1.0 + percent.clamp(0.0, 1e4)).log10();
    let mut svg =
        svg_start(560, 470, "Slowdown under real limits, %: predicted (across) and measured (up)");
    write!(svg, r##"<path d="M60 420l360 -360" stroke="#999"/>"##)?;
    for mark in [0.0, 10.0, 100.0, 1000.0, 1e4] {
        write!(
            svg,
            r#"<text x="{}" y="445" text-anchor="middle">{mark}</text><text x="50" y="{}" text-anchor="end">{mark}</text>"#,
            60.0 + place(mark),
            424.0 - place(mark)
        )?;
    }
    for &(subject, predicted, measured) in points {
        let colour = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"][subject as usize];
        write!(
            svg,
            r#"<circle cx="{:.1}" cy="{:.1}" r="5" fill="{colour}"/>"#,
            60.0 + place(predicted),
            420.0 - place(measured)
        )?;
        write!(
            svg,
            r#"<text x="450" y="{}" fill="{colour}">{subject:?}</text>"#,
            80 + 20 * subject as usize
        )?;
    }
    Ok(svg + "</svg>\n")
}

pub fn run(runs: usize) -> Result<()> {
    let (inputs, _swap) = (Inputs::new()?, Swap::on(2048 * MIB)?);
    let mut detail = Table::new(
        "Prediction: slowdown under limits",
        &["program", "limit, % of WSS", "predicted, %", "measured, %"],
    );
    let mut summary = Table::new(
        "Prediction: the least limit",
        &["program", "RSS, MiB", "WSS, MiB", "least limit under 5%, % of WSS"],
    );
    let mut points = Vec::new();
    for subject in [Subject::H2, Subject::Redis, Subject::Sort, Subject::GoCompile] {
        let figures = subject.run(&inputs, &Cgroup::new()?, true)?.1.context("no figures")?;
        let wss_bytes =
            figures["wss_bytes"].as_u64().with_context(|| format!("{subject:?} has no WSS"))?;
        let limits: Vec<Option<u64>> = std::iter::once(None)
            .chain(LIMITS.map(|percent| Some(wss_bytes / 100 * percent)))
            .collect();
        let seconds = super::interleaved(runs, &limits, |limit| {
            let cgroup = limit.map_or_else(Cgroup::new, |bytes| Cgroup::limited(bytes, true))?;
            match subject.run(&inputs, &cgroup, false) {
                // The kernel may kill rather than wait for swap. Such a run never ends.
                Err(_) if cgroup.oom_kills()? > 0 => Ok(f64::INFINITY),
                outcome => Ok(outcome?.0),
            }
        })?;
        let mut least = None;
        for (percent, times) in LIMITS.into_iter().zip(&seconds[1..]).rev() {
            let measured = Spread::of(
                times.iter().zip(&seconds[0]).map(|(limited, free)| 100.0 * (limited / free - 1.0)),
            )
            .context("no runs")?;
            let predicted =
                predicted(&figures, wss_bytes / 100 * percent + 100).map(|share| 100.0 * share);
            least = if measured.median < 100.0 * TOLERANCE { Some(percent as f64) } else { least };
            points.extend(predicted.map(|predicted| (subject, predicted, measured.median)));
            detail.row([
                format!("{subject:?}").into(),
                percent.to_string().into(),
                Cell::Number(predicted, 0),
                Cell::Runs(Some(measured), 0),
            ]);
        }
        let mib = |bytes: Option<u64>| Cell::Number(bytes.map(|bytes| (bytes / MIB) as f64), 0);
        summary.row([
            format!("{subject:?}").into(),
            mib(figures["rss_bytes"].as_u64()),
            mib(Some(wss_bytes)),
            Cell::Number(least, 0),
        ]);
    }
    fs::write(output_dir()?.join("prediction.svg"), plot(&points)?)?;
    detail.publish().and(summary.publish())
}
