//! Lucene and H2 on files, and whether their heaps leave those the cache that they need.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use prmm_client::units::MIB;
use prmm_tests::{Heap, Running, built_dir, prmm, scratch_dir};
use rustix::fs::{Advice, fadvise};

use super::table::{Cell, Table};
use super::trial::{Scene, Stage, forced_collections, under_prmm};
use crate::shell::{self, Run, command, root};
use crate::workloads;

const JARS: &str = "/usr/share/java/lucene-core-8.7.0.jar:/usr/share/java/h2.jar";
/// Settings of `-Xmx` to try, in percent of the limit. The last is the one to beat.
const SWEEP: [u64; 4] = [10, 20, 40, 75];

#[derive(Args, Debug)]
pub struct Flags {
    #[arg(long, value_delimiter = ',', default_value = "h2,lucene")]
    programs: Vec<String>,
    /// In MiB
    #[arg(long, default_value_t = 480)]
    limit: u64,
    /// The MiB of the 600 in the file that are often read
    #[arg(long, default_value_t = 280)]
    hot: u64,
    /// The seconds of work before those that count, and as many that do
    #[arg(long, default_value_t = 12)]
    seconds: u64,
}

pub fn prepare() -> Result<()> {
    workloads::prepare()?;
    shell::install(&["liblucene8-java"])?;
    let classes = built_dir().join("classes");
    command("javac -Xlint:all,-path -Werror --release 17 -cp")
        .arg(format!("{}:{JARS}", classes.display()))
        .arg("-d")
        .args([classes, root().join("tests/workloads/OnDisk.java")])
        .run()
}

/// `program` on the files in `dir`. A fixed heap is only a maximum, as people set it.
pub fn java(program: &str, dir: &Path, heap: &Heap) -> Command {
    let mut java = match heap {
        Heap::Prmm(flags) => prmm(&format!("run {flags} -- java")),
        _ => Command::new("java"),
    };
    if let Heap::Fixed(mib) = heap {
        java.arg(format!("-Xmx{mib}m"));
    }
    java.args([
        "-XX:+UseG1GC",
        "-cp",
        &format!("{}:{JARS}", built_dir().join("classes").display()),
    ]);
    java.args(["OnDisk", program]).arg(dir);
    java
}

pub fn make(program: &str, dir: &Path) -> Result<()> {
    java(program, dir, &Heap::Stock).arg("make").stdin(Stdio::null()).read().map(drop)
}

/// Drops the files under `path` from the cache, so that whoever reads them next is charged for them.
pub fn uncache(path: &Path) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|entry| uncache(&entry?.path()));
    }
    if path.is_file() {
        let file = std::fs::File::open(path)?;
        file.sync_all()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// Units a second, the longest pause, and forced collections. It is `None` if the program died.
fn trial(flags: &Flags, program: &str, dir: &Path, heap: &Heap) -> Result<Option<[f64; 3]>> {
    uncache(dir)?;
    let scene = Scene::set(&Stage { limit_mib: Some(flags.limit), ..Stage::default() }, heap)?;
    let mut process = scene.start_command(java(program, dir, heap))?;
    let work = |process: &mut Running| -> Result<[f64; 3]> {
        let (began, mut units, mut pause_ms) = (Instant::now(), 0.0, 0);
        let forced = forced_collections(&process.stderr());
        while began.elapsed() < Duration::from_secs(flags.seconds) {
            pause_ms = process.work(flags.hot, 10)?.longest_pause_ms.max(pause_ms);
            units += 10.0;
        }
        Ok([
            units / began.elapsed().as_secs_f64(),
            pause_ms as f64,
            forced_collections(&process.stderr()) - forced,
        ])
    };
    let figures = work(&mut process).and_then(|_| work(&mut process));
    figures.as_ref().inspect_err(|error| eprintln!("{program} with {heap:?}: {error:#}")).ok();
    eprintln!(
        "{heap:?}: {figures:.0?}, {:?} MiB",
        scene.cgroup.used_bytes().map(|bytes| bytes / MIB)
    );
    Ok(figures.ok())
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let columns = [
        "program",
        "heap",
        "units a second",
        "prmm ÷ this",
        "longest pause ms",
        "forced collections",
        "died",
    ];
    let mut table = Table::new(
        format!("Cache: {} MiB of a file are hot, in {}", flags.hot, flags.limit),
        &columns,
    );
    let fixed = SWEEP
        .map(|percent| (format!("-Xmx at {percent}%"), Heap::Fixed(flags.limit * percent / 100)));
    let others = [under_prmm("auto")?, under_prmm("alone")?, ("stock".into(), Heap::Stock)];
    let variants: Vec<_> = others.into_iter().chain(fixed).collect();
    for program in &flags.programs {
        let dir = scratch_dir()?;
        make(program, dir.path())?;
        let results = super::interleaved(runs, &variants, |(_, heap)| {
            trial(flags, program, dir.path(), heap)
        })?;
        for ((label, _), own) in variants.iter().zip(&results) {
            let figure = |at: usize| own.iter().flatten().map(move |run| run[at]);
            let ratios = results[0]
                .iter()
                .zip(own)
                .filter_map(|(prmm, own)| Some(prmm.as_ref()?[0] / own.as_ref()?[0]));
            table.row([
                program.as_str().into(),
                label.as_str().into(),
                Cell::runs(figure(0), 0),
                Cell::runs(ratios, 2),
                Cell::runs(figure(1), 0),
                Cell::median(figure(2), 0),
                (own.len() - figure(0).count()).to_string().into(),
            ]);
        }
    }
    table.publish()
}
