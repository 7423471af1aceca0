//! The programs: how each is started, and the work that is measured.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;
use prmm_tests::{Cgroup, Heap, Running, Runtime, eventually, holds, scratch_dir};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use crate::shell::Run;
use crate::workloads;

const REDIS_KEYS: u32 = 250_000;
/// A round of requests: the keys that they fall on, and how many. Two in three go to 4% of the keys.
const REDIS_SKEW: [(u32, u32); 3] =
    [(REDIS_KEYS / 25, 200_000), (REDIS_KEYS / 5, 100_000), (REDIS_KEYS, 128)];

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Subject {
    H2,
    Redis,
    Sort,
    GoCompile,
}

/// Inputs that are made once, and stay in the page cache outside the limits.
pub struct Inputs {
    dir: tempfile::TempDir,
    go_compile: Vec<String>,
}

impl Inputs {
    pub fn new() -> Result<Self> {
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

fn redis_benchmark(socket: &Path, keys: u32, requests: u32, test: &str) -> Result<()> {
    let output = Command::new("redis-benchmark")
        .arg("-s")
        .arg(socket)
        .args(format!("-q -c 2 -P 32 -d 1000 -r {keys} -n {requests} -t {test}").split(' '))
        .output()?;
    holds!(output.status.success(), "redis-benchmark: {}", String::from_utf8_lossy(&output.stderr))
}

fn skewed_reads(inputs: &Inputs, rounds: usize) -> Result<()> {
    let socket = inputs.path("redis.sock");
    let read = |(keys, requests)| redis_benchmark(&socket, keys, requests, "get");
    REDIS_SKEW.repeat(rounds).into_iter().try_for_each(read)
}

impl Subject {
    /// Starts it. Redis is also filled, which is no part of its work.
    pub fn start(self, inputs: &Inputs, cgroup: &Cgroup) -> Result<Running> {
        let start = |program: &Path, arguments: &[&str]| {
            let mut command = Command::new(program);
            command.args(arguments).current_dir(inputs.dir.path());
            command.env("LC_ALL", "C.UTF-8").env("GOMAXPROCS", "1");
            Running::start(cgroup.enclose(command)?)
        };
        match self {
            Self::H2 => {
                let java = "h2-serial".parse::<Runtime>()?.command(&Heap::Fixed(300));
                Running::ready(cgroup.enclose(java)?)
            }
            Self::Redis => {
                let arguments = ["--port", "0", "--save", "", "--unixsocket", "redis.sock"];
                let server = start(&inputs.path("redis-server"), &arguments)?;
                let socket = inputs.path("redis.sock");
                eventually(5.0, || Ok(std::os::unix::net::UnixStream::connect(&socket)?))?;
                // The keys that will be hot are stored first, and so lie together.
                redis_benchmark(&socket, REDIS_KEYS / 5, REDIS_KEYS, "set")?;
                redis_benchmark(&socket, REDIS_KEYS, 2 * REDIS_KEYS, "set")?;
                Ok(server)
            }
            Self::Sort => start(
                Path::new("sort"),
                &["--parallel=1", "-S", "1G", "-k1,1", "-o", "/dev/null", "lines"],
            ),
            Self::GoCompile => {
                let words: Vec<&str> = inputs.go_compile.iter().map(String::as_str).collect();
                start(Path::new(words[0]), &words[1..])
            }
        }
    }

    /// Lets the kernel find a server's cold pages, once its limit is set.
    pub fn warm_up(self, inputs: &Inputs) -> Result<()> {
        skewed_reads(inputs, if matches!(self, Self::Redis) { 2 } else { 0 })
    }

    /// Does the work. A program that ends is not reaped, so its figures can still be read.
    pub fn work(self, inputs: &Inputs, process: &mut Running) -> Result<()> {
        match self {
            Self::H2 => process.work(0, 30).map(drop),
            Self::Redis => skewed_reads(inputs, 6),
            Self::Sort | Self::GoCompile => {
                let pid = Pid::from_raw(process.pid() as i32).expect("a child's PID is not 0");
                let ended =
                    waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
                holds!(ended.and_then(|end| end.exit_status()) == Some(0), "it failed")
            }
        }
    }
}
