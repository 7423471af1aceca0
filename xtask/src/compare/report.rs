//! The tables: one for each job, and one that has a row for each.

use super::comparison::{Comparison, Round, Series};
use super::limits::Limit;
use super::stage::{Mode, Outcome, Recipe};
use crate::bench::stats::Spread;
use crate::bench::table::{Cell, Table};

/// The most that a job should hold against its plain peak, if it spends little time collecting.
const PEAK_TARGET: f64 = 1.25;

type Figure = fn(&Outcome) -> f64;
const PEAK: Figure = |outcome| outcome.peak_mib;
const TIME: Figure = |outcome| outcome.seconds;

pub fn summary() -> Table {
    let columns = [
        "job",
        "surroundings",
        "plain MiB",
        "plain s",
        "pauses %",
        "least MiB",
        "prmm runs passed",
        "kills",
        "worst peak x",
        "worst time x",
        "result",
    ];
    Table::new("Compare", &columns)
}

impl Comparison {
    /// A figure of each run that got as far as the plain command does.
    fn figures(&self, series: &Series, figure: Figure) -> Vec<f64> {
        let got_there =
            |outcome: &&Outcome| outcome.kills == 0 && outcome.status == self.reference.status;
        series.outcomes.iter().filter(got_there).map(figure).collect()
    }

    /// Of the medians, against the plain runs under the same limit.
    fn ratio(&self, round: &Round, series: &Series, figure: Figure) -> Option<f64> {
        let median = |series| Some(Spread::of(self.figures(series, figure))?.median);
        Some(median(series)? / median(&round.series[0])?).filter(|_| series.mode != Mode::Plain)
    }
}

fn passed<'a>(all: impl Iterator<Item = &'a Series>) -> [Cell; 2] {
    let (mut passed, mut runs, mut kills) = (0, 0, 0);
    for series in all {
        passed += series.count.runs - series.count.failed;
        runs += series.count.runs;
        kills += series.outcomes.iter().map(|outcome| outcome.kills).sum::<u64>();
    }
    [format!("{passed} of {runs}").into(), Cell::Number(Some(kills as f64), 0)]
}

fn result(verdict: impl ToString, peak_ratio: Option<f64>) -> Cell {
    match peak_ratio {
        Some(ratio) if ratio > PEAK_TARGET => {
            format!("{}; peak over {PEAK_TARGET}x", verdict.to_string())
        }
        _ => verdict.to_string(),
    }
    .into()
}

/// Prints a job's table and how its failed runs differed, and adds its row to `summary`.
pub fn publish(
    recipe: &Recipe,
    comparison: &Comparison,
    summary: &mut Table,
) -> anyhow::Result<()> {
    let (Comparison { reference, pause_share, rounds }, name) = (comparison, &recipe.name[..]);
    let all =
        || rounds.iter().flat_map(|round| round.series.iter().map(move |series| (round, series)));
    let columns =
        ["limit", "MiB", "run", "passed", "kills", "peak MiB", "peak x", "s", "time x", "result"];
    let mut table = Table::new(format!("Compare {name}"), &columns);
    for (round, series) in all() {
        let [passed, kills] = passed(std::iter::once(series));
        let peak_ratio = comparison.ratio(round, series, PEAK);
        table.row([
            round.limit.to_string().into(),
            Cell::Number(round.mib.map(|mib| mib as f64), 0),
            series.mode.name().into(),
            passed,
            kills,
            Cell::runs(comparison.figures(series, PEAK), 0),
            Cell::Number(peak_ratio, 2),
            Cell::median(comparison.figures(series, TIME), 2),
            Cell::Number(comparison.ratio(round, series, TIME), 2),
            result(series.verdict, peak_ratio),
        ]);
    }
    table.publish()?;
    let pause_percent = pause_share.map(|share| 100.0 * share);
    if let Some(percent) = pause_percent {
        println!("Plain and with no limit, it pauses to collect for {percent:.1}% of its time.\n");
    }
    for (round, series) in all() {
        // A kill says more than the first failure may.
        let failures = series.outcomes.iter().filter(|outcome| !outcome.matches(reference));
        if let Some(outcome) =
            failures.max_by_key(|outcome| (outcome.kills, outcome.status != reference.status))
        {
            println!("{}, limit {}:\n", series.mode.name(), round.limit);
            println!("    {}\n", outcome.differences(reference).join("\n    "));
        }
    }

    let worst = |figure| {
        all().filter_map(|(round, series)| comparison.ratio(round, series, figure)).reduce(f64::max)
    };
    let least =
        rounds.iter().rfind(|round| round.limit == Limit::Least).and_then(|round| round.mib);
    let [passed, kills] =
        passed(all().map(|(_, series)| series).filter(|series| series.mode != Mode::Plain));
    summary.row([
        name.into(),
        recipe.surroundings.name().into(),
        Cell::Number(Some(reference.peak_mib), 0),
        Cell::Number(Some(reference.seconds), 1),
        Cell::Number(pause_percent, 1),
        Cell::Number(least.map(|mib| mib as f64), 0),
        passed,
        kills,
        Cell::Number(worst(PEAK), 2),
        Cell::Number(worst(TIME), 2),
        result(comparison.verdict(), worst(PEAK)),
    ]);
    Ok(())
}
