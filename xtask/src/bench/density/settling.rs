//! How soon `--reclaim` reaches its size under a light load with no pressure, and how soon Senpai's loop reaches that.

use anyhow::{Context, Result, ensure};

use super::schedule::{SLOT_SECONDS, Schedule};
use super::trial::{self, Arrangement, Outcome, Reclaimer};
use crate::bench::table::{Cell, Table};

/// prmm is given two slots more than its target of two minutes, and Senpai the times as long that is the other target.
const SECONDS: u32 = 120 + 2 * SLOT_SECONDS;
const TIMES_SOONER: f64 = 5.0;
/// A size has been reached at this many times it.
const NEAR: f64 = 1.1;

fn under(reclaimer: Reclaimer, seconds: u32) -> Result<Outcome> {
    let has_prmm = reclaimer == Reclaimer::Prmm;
    let arrangement =
        Arrangement { has_prmm, reclaimer: Some(reclaimer), ..Arrangement::default() };
    let run = trial::run(&arrangement, &Schedule::steady(seconds))?;
    super::show(&format!("{reclaimer:?}"), &run);
    ensure!(run.served.iter().all(Option::is_some), "a service failed");
    Ok(run)
}

pub fn run() -> Result<()> {
    let prmm = under(Reclaimer::Prmm, SECONDS)?;
    let near_mib = NEAR * prmm.course.final_mib().context("nothing was measured")?;
    // The agent is at work while they start, so that time counts against it.
    let seconds = prmm.course.seconds_to(near_mib).map(|it| it + prmm.starting_seconds);
    let senpai =
        under(Reclaimer::Senpai, seconds.map_or(SECONDS, |it| (TIMES_SOONER * it) as u32))?;
    let columns =
        ["way", "MiB at the end", "MiB at first", "seconds run", "seconds to prmm's size"];
    let mut table = Table::new("Settling", &columns);
    let senpais = senpai.course.seconds_to(near_mib);
    for (name, run, seconds) in
        [("prmm --reclaim", prmm, seconds), ("Senpai's loop", senpai, senpais)]
    {
        table.row([
            name.into(),
            Cell::runs(run.course.final_mib(), 0),
            Cell::Number(run.course.points.first().map(|it| it.1), 0),
            Cell::Number(run.course.points.last().map(|it| it.0), 0),
            Cell::Number(seconds, 0),
        ]);
    }
    table.publish()
}
