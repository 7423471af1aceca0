//! `cargo xtask compare`: whether a command works under prmm as it does without.
//! `docs/compare.md` has the method.

mod comparison;
pub mod inputs;
pub mod jobs;
mod limits;
mod output;
pub mod pauses;
mod programs;
mod report;
pub mod stage;
mod startup;
mod surroundings;
mod verdict;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use comparison::Comparison;
use jobs::Job;
use limits::Limit;
use prmm_tests::Host;
use regex_lite::Regex;
use rustix::thread::{UnshareFlags, unshare_unsafe};
use stage::{Mode, Recipe};
use surroundings::Surroundings;

use crate::privileged;
use crate::shell::{self, Run, command};

/// Set in the privileged copy of xtask, to the folder that the user called it from.
const CALLED_FROM: &str = "PRMM_COMPARE_FROM";

#[derive(Args, Debug)]
pub struct Flags {
    /// Only the jobs whose names contain one of these
    #[arg(value_name = "JOB")]
    filters: Vec<String>,
    /// Any of none, roomy, tight, least, and sizes [default: none,roomy,least]
    #[arg(long, value_delimiter = ',')]
    limits: Vec<Limit>,
    /// How many times to run in each way under each limit; a failure brings more
    #[arg(long, default_value = "1")]
    runs: std::num::NonZeroUsize,
    /// Run each job in these, instead of its own
    #[arg(long, conflicts_with = "command")]
    surroundings: Option<Surroundings>,
    /// The part for CI: a few jobs on the debug build, with no limit and a tight one
    #[arg(long)]
    quick: bool,
    /// Only check the jobs without prmm, and find their least limits
    #[arg(long)]
    plain: bool,
    /// Name the jobs, and run nothing
    #[arg(long)]
    list: bool,
    /// Ignore the output that this matches; for what differs between two plain runs
    #[arg(long, value_name = "REGEX")]
    mask: Vec<Regex>,
    /// Compare this command instead of the jobs. It runs many times, as root
    #[arg(last = true, value_name = "CMD", conflicts_with_all = ["filters", "quick", "list"])]
    command: Vec<OsString>,
}

impl Flags {
    fn limits(&self) -> &[Limit] {
        match (&self.limits[..], self.quick) {
            ([], true) => &[Limit::None, Limit::Tight],
            ([], false) => &[Limit::None, Limit::Roomy, Limit::Least],
            (given, _) => given,
        }
    }

    fn modes(&self) -> &'static [Mode] {
        if self.plain { &[Mode::Plain] } else { &[Mode::Plain, Mode::Agent, Mode::NoAgent] }
    }

    fn names(&self, name: &str) -> bool {
        self.command.is_empty()
            && (self.filters.is_empty() || self.filters.iter().any(|part| name.contains(part)))
    }

    fn times_startup(&self) -> bool {
        !self.plain && self.names(startup::NAME)
    }

    fn jobs(&self) -> Result<Vec<Job>> {
        let offered: Vec<Job> =
            jobs::all().into_iter().filter(|job| job.quick || !self.quick).collect();
        for part in &self.filters {
            ensure!(
                startup::NAME.contains(part) || offered.iter().any(|job| job.name().contains(part)),
                "no job's name contains {part:?}; --list names them, and a command goes after --"
            );
        }
        let mut jobs: Vec<Job> =
            offered.into_iter().filter(|job| self.names(&job.name())).collect();
        for job in &mut jobs {
            job.surroundings = self.surroundings.unwrap_or(job.surroundings);
        }
        Ok(jobs)
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let jobs = flags.jobs()?;
    if flags.list {
        for job in &jobs {
            println!("{:28}{:9}{}", job.name(), job.surroundings.name(), job.program.about);
        }
        if flags.times_startup() {
            println!("{:37}{}", startup::NAME, startup::ABOUT);
        }
        return Ok(());
    }
    if let Some(dir) = std::env::var_os(CALLED_FROM) {
        return compare(flags, &jobs, Path::new(&dir));
    }
    // Asked first, since the build may replace this file.
    let xtask = std::env::current_exe()?;
    let programs = programs(flags)?;
    inputs::prepare(&jobs)?;
    privileged::command_for("env")
        .arg(format!("{CALLED_FROM}={}", std::env::current_dir()?.display()))
        .arg(format!("PRMM_TEST_BIN={}", programs.display()))
        .arg(xtask)
        .args(std::env::args_os().skip(1))
        .status()
        .map(|status| std::process::exit(status.code().unwrap_or(1)))?
}

/// The folder of the `prmm` to compare: `PRMM_TEST_BIN`, or else this checkout's, freshly built.
fn programs(flags: &Flags) -> Result<PathBuf> {
    if let Some(dir) = std::env::var_os("PRMM_TEST_BIN") {
        let dir = std::path::absolute(dir)?;
        ensure!(dir.join("prmm").is_file(), "PRMM_TEST_BIN must name a folder that holds prmm");
        return Ok(dir);
    }
    // These are the builds of `test` and of `bench`, so either saves building again.
    let (profile, arguments) = match flags.quick {
        true => ("debug", "--workspace"),
        false => ("release", "--release --package prmm-user --package prmm-tests"),
    };
    if !flags.plain {
        command(&format!("cargo build {arguments}")).run()?;
    }
    Ok(shell::target_dir().join(profile))
}

/// Leaves this thread and its children a network of their own, with only loopback.
fn go_offline() -> Result<()> {
    // SAFETY: the flag does not touch the table of descriptors.
    unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.context("cannot make a network namespace")?;
    command("ip link set lo up").run()
}

fn compare(flags: &Flags, jobs: &[Job], called_from: &Path) -> Result<()> {
    let recipes = if flags.command.is_empty() {
        go_offline()?;
        jobs.iter().map(Job::recipe).collect::<Result<_>>()?
    } else {
        vec![Recipe::of_command(&flags.command, called_from)]
    };
    let (mut summary, mut failures) = (report::summary(), Vec::new());
    for mut recipe in recipes {
        recipe.masks.extend(flags.mask.iter().cloned());
        // A turn for each job, so that tests can run between them.
        let _host = Host::claim()?;
        let failure = match Comparison::make(&recipe, flags) {
            Ok(comparison) => {
                report::publish(&recipe, &comparison, &mut summary)?;
                comparison.verdict().fails().then(|| comparison.verdict().to_string())
            }
            Err(error) => {
                println!("### Compare {}\n\nNot compared: {error:#}\n", recipe.name);
                Some("not compared".into())
            }
        };
        failures.extend(failure.map(|failure| format!("{} ({failure})", recipe.name)));
    }
    if jobs.len() > 1 {
        summary.publish()?;
    }
    if flags.times_startup() {
        let _host = Host::claim()?;
        startup::run()?;
    }
    ensure!(failures.is_empty(), "these failed: {}", failures.join(", "));
    Ok(())
}
