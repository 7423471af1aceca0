//! Never worse than without it: shell scripts that must end the same under `prmm run`.
//!
//! A case has the agent unless it says otherwise. `PRMM_TEST_ROUNDS=20` runs each that many times,
//! with the agent and without in turn.

mod freed;
mod go;
mod java;
mod maximum;
mod node;
mod others;

use std::process::Command;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::{
    Agent, Cgroup, Host, RELEASES, Running, built_dir, prmm, release, scratch_dir, workloads_dir,
};

/// Each script starts with this, in an empty folder. `$java21` and the like are the releases.
const PRELUDE: &str = r#"
    set -e
    export CLASSPATH=$BUILT/classes
    habits=$SOURCES/habits.cjs
    compile() { "${CC:-cc}" -Wall -Wextra -Werror "$SOURCES/$1" "${@:2}"; }
"#;

#[derive(Debug, PartialEq, Eq)]
struct Ending {
    status: Option<i32>,
    stdout: String,
    stderr: String,
    kills: u64,
}

struct Case<'a> {
    limit_mib: u64,
    may_swap: bool,
    /// In the first round.
    has_agent: bool,
    flags: &'a str,
    script: &'a str,
}

/// A script under a limit, with the agent and no swap.
fn under(limit_mib: u64, script: &str) -> Case<'_> {
    Case { limit_mib, may_swap: false, has_agent: true, flags: "", script }
}

impl<'a> Case<'a> {
    fn flags(self, flags: &'a str) -> Self {
        Self { flags, ..self }
    }

    fn without_agent(self) -> Self {
        Self { has_agent: false, ..self }
    }

    /// How it ends after `bash`, and its peak in MiB.
    fn run(&self, mut bash: Command) -> Result<(Ending, u64)> {
        let (dir, cgroup) = (scratch_dir()?, Cgroup::limited(self.limit_mib * MIB, self.may_swap)?);
        bash.arg("-c").arg(format!("{PRELUDE}{}", self.script)).current_dir(dir.path());
        bash.env("BUILT", built_dir()).env("SOURCES", workloads_dir().join("habits"));
        for (name, majors) in RELEASES {
            bash.envs(majors.iter().map(|&major| (format!("{name}{major}"), release(name, major))));
        }
        let mut running = Running::start(cgroup.enclose(bash)?)?;
        let status = running.finish(180.0)?.code();
        let (stdout, stderr) = (running.stdout(), running.stderr());
        let ending = Ending { status, stdout, stderr, kills: cgroup.oom_kills()? };
        Ok((ending, cgroup.peak_bytes().unwrap() / MIB))
    }

    fn plain(&self) -> Result<(Ending, u64)> {
        let (ending, peak_mib) = self.run(Command::new("bash"))?;
        ensure!((ending.status, ending.kills) == (Some(0), 0), "it fails without prmm: {ending:?}");
        Ok((ending, peak_mib))
    }

    /// Whether each round has the agent.
    fn rounds(&self) -> Result<impl Iterator<Item = bool>> {
        let rounds = prmm_tests::rounds(1)?;
        Ok([self.has_agent, !self.has_agent].into_iter().cycle().take(rounds))
    }

    /// As [`Case::run`] under prmm, where it must succeed and pass `check`. Gives its peak in MiB.
    fn with_prmm(&self, has_agent: bool, check: impl Fn(&Ending) -> Result<()>) -> Result<u64> {
        let (agent, private) = (has_agent.then(|| Agent::start("")).transpose()?, scratch_dir()?);
        let mut bash = prmm(&format!("run {} -- bash", self.flags));
        bash.env("PRMM_DIR", agent.as_ref().map_or(private.path(), Agent::dir));
        let (ending, peak_mib) = self.run(bash)?;
        let how = format!("{ending:?}, {} the agent", if has_agent { "with" } else { "without" });
        ensure!((ending.status, ending.kills) == (Some(0), 0), "{how}");
        check(&ending).map_err(|error| error.context(how))?;
        Ok(peak_mib)
    }

    fn each_round(&self, check: impl Fn(&Ending) -> Result<()>) -> Result<()> {
        self.rounds()?.try_for_each(|has_agent| self.with_prmm(has_agent, &check).map(drop))
    }

    /// It ends the same with prmm and without, and its output has `expected` in it.
    fn is_same(&self, expected: &str) -> Result<()> {
        let _host = Host::share()?;
        let (plain, _) = self.plain()?;
        ensure!(plain.stdout.contains(expected), "{plain:?}");
        self.each_round(|ending| prmm_tests::holds!(*ending == plain, "plain, it is {plain:?}"))
    }

    /// Its median peak of three runs is within 1.25 times its plain memory, give or take the rounding.
    fn is_as_small(&self) -> Result<()> {
        // On a busy machine it would collect for more than its share of the time.
        let _host = Host::claim()?;
        // The first run may be charged for reading the runtime's files.
        self.plain()?;
        let (_, plain_mib) = self.plain()?;
        for has_agent in self.rounds()? {
            // A collector that is paced by the clock now and then starts a cycle late, with prmm or
            // without.
            let peak = || self.with_prmm(has_agent, |_| Ok(()));
            let mut peaks = [peak()?, peak()?, peak()?];
            peaks.sort_unstable();
            ensure!(
                peaks[1] <= plain_mib * 5 / 4 + 1,
                "it peaks at {peaks:?} MiB, and plain at {plain_mib}; agent: {has_agent}"
            );
        }
        Ok(())
    }

    /// For what the plain script cannot do, or does otherwise.
    fn ends(&self, check: impl Fn(&Ending) -> bool) -> Result<()> {
        let _host = Host::share()?;
        self.each_round(|ending| prmm_tests::holds!(check(ending), "that is not as expected"))
    }
}

impl Ending {
    /// Whether it printed only `text`.
    fn is(&self, text: &str) -> bool {
        self.stdout == text && self.stderr.is_empty()
    }

    /// Whether its lines start with numbers in these ranges.
    fn has_numbers(&self, ranges: &[std::ops::RangeInclusive<u64>]) -> bool {
        let numbers: Vec<u64> = self.stdout.lines().filter_map(|line| line.parse().ok()).collect();
        numbers.len() == ranges.len()
            && numbers.iter().zip(ranges).all(|(number, range)| range.contains(number))
    }
}
