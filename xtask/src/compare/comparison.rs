//! One job's runs: in each way, under each limit.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use prmm_tests::patience;

use super::limits::{self, Limit};
use super::stage::{Mode, Outcome, Recipe, Setting, Stage};
use super::verdict::{Count, Verdict, is_in_doubt};
use super::{Flags, inputs};
use crate::bench::interleaved;

/// The plain runs in a row that must pass before a tight or least limit is used.
const STEADY_RUNS: usize = 3;
/// The further rounds that a failure brings, and how many times over while harm is in doubt.
const RECHECKS: usize = 5;
const BATCHES: usize = 12;
/// How often such a limit may be raised a step because plain runs fail there.
const RAISES: usize = 8;
/// The time for a run when nothing is yet known of the command.
const FIRST_RUN_SECONDS: f64 = 3600.0;

/// The runs in one way under one limit.
pub struct Series {
    pub mode: Mode,
    pub outcomes: Vec<Outcome>,
    pub count: Count,
    pub verdict: Verdict,
}

/// The runs under one limit. The plain ones come first.
pub struct Round {
    pub limit: Limit,
    pub mib: Option<u64>,
    pub series: Vec<Series>,
}

pub struct Comparison {
    /// A plain run with no limit, whose result every other must give.
    pub reference: Outcome,
    /// The share of its time that such a run stands still to collect.
    pub pause_share: Option<f64>,
    pub rounds: Vec<Round>,
}

impl Comparison {
    pub fn make(recipe: &Recipe, flags: &Flags) -> Result<Self> {
        let mut stage = Stage::new(recipe, flags.modes())?;
        let pause_seconds = stage.warm_up(patience(FIRST_RUN_SECONDS))?;
        let reference = stage.run(Mode::Plain, None, patience(FIRST_RUN_SECONDS))?;
        // The user's command may well end with another status, but a job that does has done no work.
        let is_job = matches!(recipe.setting, Setting::Fresh { .. });
        let code = reference.status.and_then(|status| status.code());
        ensure!(
            reference.kills == 0 && code.is_some_and(|code| code == 0 || !is_job),
            "it fails without prmm and with no limit ({}, {} OOM kills):\n{}{}",
            reference.ending(),
            reference.kills,
            reference.stdout,
            reference.stderr
        );
        // Output that differs by itself would fail under every limit, and tell nothing of why.
        let again = stage.run(Mode::Plain, None, patience(FIRST_RUN_SECONDS))?;
        ensure!(
            again.matches(&reference),
            "two plain runs differ; --mask can hide that:\n{}",
            again.differences(&reference).join("\n")
        );
        let mut runner = Runner { stage, recipe, flags, reference, again };
        let mut rounds = Vec::new();
        for &limit in flags.limits() {
            rounds.extend(runner.rounds(limit)?);
        }
        let reference = runner.reference;
        let pause_share = pause_seconds.map(|seconds| seconds / reference.seconds);
        Ok(Self { reference, pause_share, rounds })
    }

    pub fn verdict(&self) -> Verdict {
        let all = self.rounds.iter().flat_map(|round| &round.series);
        all.map(|series| series.verdict).max().unwrap_or(Verdict::Same)
    }
}

impl Round {
    fn has(&self, verdict: Verdict) -> bool {
        self.series.iter().any(|series| series.verdict == verdict)
    }

    /// Notes that plain runs were not sure to work here. Harm stays harm.
    fn excused(mut self) -> Self {
        for series in self.series.iter_mut().filter(|series| series.verdict == Verdict::Unsteady) {
            series.verdict = Verdict::PlainFails;
        }
        self
    }
}

struct Runner<'a> {
    stage: Stage<'a>,
    recipe: &'a Recipe,
    flags: &'a Flags,
    reference: Outcome,
    /// A second run like the reference.
    again: Outcome,
}

impl Runner<'_> {
    /// A plain run slower than this is thrashing, and does not count as working.
    fn crawl(&self) -> Duration {
        patience(5.0 + 4.0 * self.reference.seconds)
    }

    /// A plain run under a limit, if it works.
    fn working(&mut self, mib: u64) -> Result<Option<Outcome>> {
        let outcome = self.stage.run(Mode::Plain, Some(mib), self.crawl())?;
        Ok(outcome.matches(&self.reference).then_some(outcome))
    }

    fn peak_mib(&self) -> u64 {
        self.reference.peak_mib.max(self.again.peak_mib).ceil() as u64
    }

    /// One round, and before it any under a limit that turned out too low for plain runs.
    fn rounds(&mut self, limit: Limit) -> Result<Vec<Round>> {
        let mut mib = match limit {
            Limit::None => {
                let plain = vec![self.reference.clone(), self.again.clone()];
                return Ok(vec![self.round(limit, None, plain)?]);
            }
            Limit::Roomy => {
                let mib = limits::roomy_mib(self.peak_mib());
                return Ok(vec![self.round(limit, Some(mib), Vec::new())?]);
            }
            Limit::Mib(mib) => {
                return Ok(vec![self.round(limit, Some(mib), Vec::new())?.excused()]);
            }
            Limit::Tight => (self.peak_mib() * 3).div_ceil(2),
            Limit::Least => self.least_mib()?,
        };
        let mut rounds = Vec::new();
        for _ in 0..=RAISES {
            let steady =
                (0..STEADY_RUNS).map(|_| self.working(mib)).collect::<Result<Option<_>>>()?;
            if let Some(plain) = steady {
                let round = self.round(limit, Some(mib), plain)?;
                let is_settled = !round.has(Verdict::Unsteady) || round.has(Verdict::Harm);
                rounds.push(round.excused());
                if is_settled {
                    return Ok(rounds);
                }
            }
            mib = limits::above_mib(mib);
        }
        rounds.push(self.round(limit, Some(mib), Vec::new())?);
        Ok(rounds)
    }

    /// What the search finds, or found before.
    fn least_mib(&mut self) -> Result<u64> {
        let cache = inputs::cache_file(self.recipe)?;
        let cached = cache.as_ref().and_then(|file| fs::read_to_string(file).ok()?.parse().ok());
        if let Some(mib) = cached {
            return Ok(mib);
        }
        let mib = limits::search_mib(self.peak_mib(), |mib| Ok(self.working(mib)?.is_some()))?;
        cache.map(|file| fs::write(file, mib.to_string())).transpose()?;
        Ok(mib)
    }

    /// Runs in each way, adding to the `plain` runs that there have been under this limit.
    fn round(&mut self, limit: Limit, mib: Option<u64>, plain: Vec<Outcome>) -> Result<Round> {
        let (modes, deadline) = (self.flags.modes(), 4 * self.crawl());
        let mut outcomes = vec![Vec::new(); modes.len()];
        outcomes[0] = plain;
        let Self { stage, reference, .. } = self;
        let mut add = |outcomes: &mut [Vec<Outcome>], runs, ways: Vec<usize>| {
            let new = interleaved(runs, &ways, |&way| stage.run(modes[way], mib, deadline))?;
            ways.into_iter().zip(new).for_each(|(way, new)| outcomes[way].extend(new));
            anyhow::Ok(())
        };
        let count = |outcomes: &[Outcome]| Count {
            failed: outcomes.iter().filter(|outcome| !outcome.matches(reference)).count(),
            runs: outcomes.len(),
        };
        let runs = self.flags.runs.get();
        let has_enough_plain = runs == 1 && !outcomes[0].is_empty();
        add(&mut outcomes, runs, (usize::from(has_enough_plain)..modes.len()).collect())?;
        let mut failing: Vec<usize> =
            (1..modes.len()).filter(|&way| count(&outcomes[way]).failed > 0).collect();
        for _ in 0..BATCHES {
            if failing.is_empty() {
                break;
            }
            add(&mut outcomes, RECHECKS, [&[0], &failing[..]].concat())?;
            failing.retain(|&way| is_in_doubt(count(&outcomes[0]), count(&outcomes[way])));
        }
        let plain = count(&outcomes[0]);
        let series = modes.iter().zip(outcomes).map(|(&mode, outcomes)| {
            let count = count(&outcomes);
            Series { mode, outcomes, count, verdict: Verdict::of(plain, count) }
        });
        Ok(Round { limit, mib, series: series.collect() })
    }
}
