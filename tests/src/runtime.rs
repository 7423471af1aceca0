//! The programs for real runtimes in `workloads/`: how to build, start and drive each.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::{Running, program, workloads_dir};

const JARS: [&str; 5] =
    ["h2", "xalan2", "serializer", "tomcat10-embed-core", "tomcat10-annotations-api"];

/// A program and the runtime under it, by a name such as `guile`, `go`, `g1`, `h2-serial` or `z-21`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Runtime {
    /// `store.scm`.
    Guile,
    /// `store.lisp`.
    Ecl,
    /// `Store.java`, `Service.java`, or one of `Real.java`'s programs.
    Java {
        /// `store`, `tomcat`, `h2`, `xalan` or `javac`.
        work: String,
        /// As in `-XX:+Use<this>GC`.
        collector: &'static str,
        /// 21 or 25; `None` for the system's.
        release: Option<u32>,
    },
    /// `go/`, built by the system's Go or by a current one.
    Go {
        /// Whether by a current one.
        current: bool,
        /// Whether it takes part by its import, and not through a keeper.
        imports: bool,
    },
    /// `service.cjs`.
    Node {
        /// Whether in a worker thread.
        worker: bool,
    },
    /// `store.erl`.
    Erlang,
    /// `Store.cs`.
    Mono,
    /// `Store.cs`, on .NET.
    Dotnet {
        /// 8 or 10.
        release: u32,
    },
}

/// How the heap is sized.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Heap {
    /// By the runtime's defaults.
    Stock,
    /// At about this many MiB, as an expert would set it.
    Fixed(u64),
    /// By the one flag that is usual in a container: `MaxRAMPercentage` or Node's old space at 75%
    /// of the limit, or `GOMEMLIMIT` at 90%. Other runtimes keep their defaults.
    OneFlag {
        /// The limit that it will run under.
        limit_mib: u64,
    },
    /// By `GOMEMLIMIT` alone, at this many MiB.
    GoLimit(u64),
    /// By `prmm run` with these flags.
    Prmm(String),
}

/// Where `cargo xtask` puts what the workloads are built into, and the runtimes that it fetches.
pub fn built_dir() -> PathBuf {
    program("..").join("workloads")
}

/// The releases that `cargo xtask test` installs, beside the system's.
pub const RELEASES: [(&str, &[u32]); 3] =
    [("java", &[11, 21, 25]), ("node", &[18, 20, 21, 22, 23, 24, 25, 26]), ("dotnet", &[8, 10])];

/// A release's program. It must be one of [`RELEASES`]: another task may have left more, which a
/// new machine lacks.
pub fn release(name: &str, major: u32) -> PathBuf {
    let is_listed = RELEASES.iter().any(|(own, majors)| *own == name && majors.contains(&major));
    assert!(is_listed, "{name} {major} is none of {RELEASES:?}");
    built_dir().join(format!("releases/{name}{major}/bin/{name}"))
}

impl std::str::FromStr for Runtime {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let collectors = [
            ("g1", "G1"),
            ("serial", "Serial"),
            ("parallel", "Parallel"),
            ("z", "Z"),
            ("shenandoah", "Shenandoah"),
        ];
        let parts: Vec<&str> = name.split('-').collect();
        Ok(match (name, collectors.iter().find(|(short, _)| parts.contains(short))) {
            ("guile", _) => Self::Guile,
            ("ecl", _) => Self::Ecl,
            ("go" | "go-current", _) => Self::Go { current: name != "go", imports: true },
            ("go-stock" | "go-current-stock", _) => {
                Self::Go { current: name != "go-stock", imports: false }
            }
            ("dotnet" | "dotnet-10", _) => {
                Self::Dotnet { release: if name == "dotnet" { 8 } else { 10 } }
            }
            ("node" | "node-worker", _) => Self::Node { worker: name != "node" },
            ("erlang", _) => Self::Erlang,
            ("mono", _) => Self::Mono,
            (_, Some(&(short, collector))) => Self::Java {
                work: if parts[0] == short { "store" } else { parts[0] }.into(),
                collector,
                release: parts.last().and_then(|last| last.parse().ok()),
            },
            _ => bail!("there is no workload {name}"),
        })
    }
}

impl Runtime {
    /// What [`Heap::OneFlag`] sets: an argument, or for Go a variable.
    pub fn one_flag(&self, limit_mib: u64) -> Option<String> {
        match self {
            Self::Java { .. } => Some("-XX:MaxRAMPercentage=75".into()),
            Self::Node { .. } => Some(format!("--max-old-space-size={}", limit_mib * 3 / 4)),
            Self::Go { .. } => Some(format!("GOMEMLIMIT={}MiB", limit_mib * 9 / 10)),
            _ => None,
        }
    }

    /// The command that starts it.
    pub fn command(&self, heap: &Heap) -> Command {
        let (built, sources) = (built_dir(), workloads_dir());
        let text = |path: PathBuf| path.display().to_string();
        let fixed = if let Heap::Fixed(mib) = heap { Some(*mib) } else { None };
        let one_flag =
            if let Heap::OneFlag { limit_mib } = heap { self.one_flag(*limit_mib) } else { None };
        let mut variables = Vec::new();
        let mut words: Vec<String> = match self {
            Self::Guile | Self::Ecl => {
                variables.extend(fixed.map(|mib| ("GC_INITIAL_HEAP_SIZE", format!("{mib}M"))));
                match self {
                    Self::Guile => [
                        "guile".into(),
                        "-c".into(),
                        format!("(load-compiled {:?})", built.join("store.go")),
                    ]
                    .into(),
                    _ => [
                        "ecl".into(),
                        "--norc".into(),
                        "--shell".into(),
                        text(sources.join("store.lisp")),
                    ]
                    .into(),
                }
            }
            Self::Java { work, collector, release } => {
                let java =
                    release.map_or("java".into(), |major| text(self::release("java", major)));
                let jars = JARS.map(|jar| format!(":/usr/share/java/{jar}.jar")).concat();
                let sizes = fixed
                    .into_iter()
                    .flat_map(|mib| [format!("-Xms{mib}m"), format!("-Xmx{mib}m")]);
                let main = match work.as_str() {
                    "store" => vec!["Store".into()],
                    "tomcat" => vec!["Service".into(), text(built.join("tomcat"))],
                    _ => vec!["Real".into(), work.clone(), text(built.join("javac/java.base"))],
                };
                [
                    java,
                    format!("-XX:+Use{collector}GC"),
                    "-cp".into(),
                    text(built.join("classes")) + &jars,
                ]
                .into_iter()
                .chain(sizes)
                .chain(one_flag.clone())
                .chain(main)
                .collect()
            }
            Self::Go { current, imports } => {
                match heap {
                    Heap::Fixed(mib) => variables
                        .extend([("GOMEMLIMIT", format!("{mib}MiB")), ("GOGC", "off".into())]),
                    Heap::GoLimit(mib) => variables.push(("GOMEMLIMIT", format!("{mib}MiB"))),
                    _ => {}
                }
                let setting = one_flag.as_deref().and_then(|flag| flag.split_once('='));
                variables.extend(setting.map(|(name, value)| (name, value.into())));
                let name = format!(
                    "service-{}-{}",
                    if *current { "current" } else { "system" },
                    if *imports && matches!(heap, Heap::Prmm(_)) { "prmm" } else { "stock" }
                );
                vec![text(built.join(name))]
            }
            Self::Node { worker } => {
                let sizes = fixed.into_iter().flat_map(|mib| {
                    ["max", "initial"].map(|which| format!("--{which}-old-space-size={mib}"))
                });
                let sizes = sizes.chain(fixed.map(|_| "--max-semi-space-size=16".into()));
                ["node".into()]
                    .into_iter()
                    .chain(sizes)
                    .chain(one_flag.clone())
                    .chain([text(sources.join("service.cjs"))])
                    .chain(worker.then(|| "worker".into()))
                    .collect()
            }
            // Erlang has no bound on all of its heaps together.
            Self::Erlang => ["erl", "-noshell", "-pa", &text(built), "-s", "store", "main"]
                .map(String::from)
                .into(),
            Self::Dotnet { release } => {
                variables.extend(
                    fixed.map(|mib| ("DOTNET_GCHeapHardLimit", format!("{:x}", mib << 20))),
                );
                variables.push(("DOTNET_SYSTEM_GLOBALIZATION_INVARIANT", "1".into()));
                vec![text(self::release("dotnet", *release)), text(built.join("Store.exe"))]
            }
            Self::Mono => {
                variables.extend(fixed.map(|mib| {
                    ("MONO_GC_PARAMS", format!("soft-heap-limit={mib}m,default-allowance-ratio=10"))
                }));
                vec!["mono".into(), text(built.join("Store.exe"))]
            }
        };
        if let Heap::Prmm(flags) = heap {
            let prefix = [text(program("prmm")), "run".into()]
                .into_iter()
                .chain(flags.split_whitespace().map(String::from));
            words.splice(..0, prefix.chain(["--".into()]));
        }
        let mut command = Command::new(&words[0]);
        command
            .args(&words[1..])
            .envs(variables)
            .env("PRMM_DIR", "/nonexistent/prmm")
            .current_dir(Path::new("/"));
        command
    }
}

/// The answer to an order to work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Worked {
    /// It depends only on the orders so far.
    pub checksum: String,
    /// The longest that the program was held up.
    pub longest_pause_ms: u64,
}

impl Running {
    /// Orders a workload to hold `live_mib` and do `units` of work, without waiting.
    pub fn order(&mut self, live_mib: u64, units: u64) -> Result<()> {
        self.tell(&format!("work {live_mib} {units}"))
    }

    /// Waits up to `seconds` for the answer to the oldest order.
    pub fn answer(&mut self, seconds: f64) -> Result<Worked> {
        let line = self.expect_within("work", seconds)?;
        let (checksum, pause) = line.split_once(' ').context("the answer has two words")?;
        ensure!(!checksum.is_empty(), "the answer has no checksum");
        Ok(Worked { checksum: checksum.into(), longest_pause_ms: pause.parse()? })
    }

    /// Gives an order and waits for its answer.
    pub fn work(&mut self, live_mib: u64, units: u64) -> Result<Worked> {
        self.order(live_mib, units)?;
        self.answer(60.0)
    }

    /// Has it work for `time`, in orders of `units`, and leaves it working without end.
    pub fn warm_up(&mut self, live_mib: u64, units: u64, time: Duration) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < time {
            self.work(live_mib, units)?;
        }
        self.order(live_mib, 1_000_000)
    }
}
