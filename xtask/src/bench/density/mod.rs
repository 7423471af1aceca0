//! The least memory in which six real services run as well as with plenty, in each way of running them.

mod course;
pub mod demo;
mod load;
mod result;
mod schedule;
mod search;
mod senpai;
pub mod settling;
mod tenants;
mod terms;
mod trial;
mod way;

use std::array::from_fn;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use prmm_client::units::parse_share;
use result::{Found, Least};
use schedule::Schedule;
use search::{Search, Tried};
pub use tenants::install as prepare;
use tenants::{TENANTS, Tenant};
use terms::{Baseline, Terms};
use trial::{Arrangement, Outcome};
use way::Way;

#[derive(Args, Debug)]
pub struct Flags {
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    ways: Vec<Way>,
    /// The seed of the schedule. Tune on 1, and report another
    #[arg(long, default_value_t = 2)]
    schedule: u64,
    /// How near each search comes to the least size
    #[arg(long, default_value = "13%", value_parser = parse_share, value_name = "PERCENT")]
    within: f64,
    /// The four fixed heaps, as an earlier search has found them [default: search]
    #[arg(long, value_delimiter = ',', value_name = "MIB")]
    heaps: Vec<u64>,
    /// Search for nothing: run each way that has no fixed heaps under this shared limit, and show its figures
    #[arg(long, value_name = "MIB")]
    at: Option<u64>,
    /// With --at, have the agent watch every service, and keep its recording
    #[arg(long, requires = "at")]
    record: bool,
}

/// What is searched, in MiB: a service's limit or its heap, and a shared limit.
const OWN: (u64, u64) = (125, 560);
const HEAP: (u64, u64) = (60, 400);
const SHARED: (u64, u64) = (800, 2050);

type Each = [Search; TENANTS.len()];

struct Bench {
    schedule: Schedule,
    baseline: Baseline,
}

fn show(what: &str, run: &Outcome) {
    let each = run.served.map(|served| {
        served.map_or("failed".into(), |it| {
            format!("{:.1} ms, {:.1} s", it.percentile_ms, it.cpu_seconds)
        })
    });
    let held = super::stats::Spread::of(run.course.points.iter().map(|it| it.1));
    let held = held.map_or("-".into(), |spread| format!("{spread:.0}"));
    let (others, all) = (run.other_cpu_seconds, run.cpu_seconds());
    eprintln!("{what}: {}; others {others:.1} s, all {all:.1} s; held {held}", each.join(" | "));
}

/// The services' limits added up, and the worst of their ratios.
fn sum_of(limits: &Each, terms: Terms) -> Least {
    limits.iter().try_fold((0, [0.0; 2]), |(mib, worst), search| {
        let (least, ratios) = search.least(terms).and_then(|it| Some((it.mib, it.ratios?)))?;
        Some((mib + least, from_fn(|at| ratios[at].max(worst[at]))))
    })
}

impl Bench {
    fn run_with_plenty(&mut self) -> Result<()> {
        let run = trial::run(&Arrangement::default(), &self.schedule)?;
        show("plenty", &run);
        self.baseline.add(&run).context("a service failed with plenty")
    }

    /// The services do not share memory here, so one run is a step of each one's search. Says whether one was due.
    fn step_each(&self, searches: &mut Each, of_limits: bool) -> Result<bool> {
        let terms = &Terms::BOTH[usize::from(!of_limits)..];
        let has_part = |at: usize| of_limits || TENANTS[at].fixed_heap(0).is_some();
        let next: [_; _] = from_fn(|at| searches[at].next(terms).filter(|_| has_part(at)));
        if next == [None; TENANTS.len()] {
            return Ok(false);
        }
        let mib = from_fn(|at| next[at].unwrap_or(searches[at].enough_mib(Terms::Strict)));
        let variable = if of_limits { Tenant::one_flag } else { Tenant::fixed_heap };
        let arrangement = Arrangement {
            own_mib: mib.map(|mib| of_limits.then_some(mib)),
            variables: from_fn(|at| variable(TENANTS[at], mib[at])),
            allowed_ms: self.baseline.allowed_ms(),
            ..Arrangement::default()
        };
        let run = trial::run(&arrangement, &self.schedule)?;
        show(&format!("{} of {mib:?}", if of_limits { "limits" } else { "heaps" }), &run);
        for (at, search) in searches.iter_mut().enumerate().filter(|it| next[it.0].is_some()) {
            let ratios = self.baseline.ratios_of(at, &run);
            search.learn(Tried { mib: mib[at], outside_mib: 0, ratios });
        }
        Ok(true)
    }

    fn step_shared(
        &self,
        way: Way,
        search: &mut Search,
        heaps_mib: [u64; TENANTS.len()],
    ) -> Result<()> {
        let Some(mib) = search.next(&Terms::BOTH) else { return Ok(()) };
        let allowed_ms = self.baseline.allowed_ms();
        let arrangement = Arrangement { allowed_ms, ..way.arrangement(Some(mib), heaps_mib) };
        let run = trial::run(&arrangement, &self.schedule)?;
        show(&format!("{}, {mib} and {}", way.name(), run.outside_mib), &run);
        let ratios = self.baseline.ratios(&run);
        search.learn(Tried { mib, outside_mib: run.outside_mib, ratios });
        Ok(())
    }

    /// The ways take turns, after a run with plenty. Those with fixed heaps have to wait for the heaps to be found.
    fn search(&mut self, ways: &[Way], flags: &Flags) -> Result<Vec<Found>> {
        let [mut own, mut heaps]: [Each; 2] =
            [OWN, HEAP].map(|it| from_fn(|_| Search::new(it, flags.within)));
        let mut shared = vec![Search::new(SHARED, flags.within); ways.len()];
        let mut awaits_heaps = flags.heaps.is_empty() && ways.iter().any(|it| it.has_fixed_heaps());
        let is_due = |search: &Search| search.next(&Terms::BOTH).is_some();
        while (ways.iter().zip(&shared)).any(|(&way, search)| {
            if way == Way::Own { own.iter().any(is_due) } else { is_due(search) }
        }) {
            self.run_with_plenty()?;
            awaits_heaps = awaits_heaps && self.step_each(&mut heaps, false)?;
            let heaps_mib = from_fn(|at| {
                flags.heaps.get(at).copied().unwrap_or(heaps[at].enough_mib(Terms::Strict))
            });
            for (&way, search) in ways.iter().zip(&mut shared) {
                match way {
                    Way::Own => _ = self.step_each(&mut own, true)?,
                    _ if way.has_fixed_heaps() && awaits_heaps => {}
                    _ => self.step_shared(way, search, heaps_mib)?,
                }
            }
        }
        let sizes = |all: &Each, terms| all.each_ref().map(|it| Some(it.least(terms)?.mib));
        let limits = Terms::BOTH.map(|terms| sizes(&own, terms));
        eprintln!("{TENANTS:?}: limits {limits:?}, heaps {:?}", sizes(&heaps, Terms::Strict));
        let found = |(&way, search): (&Way, &Search)| {
            let least = Terms::BOTH.map(|terms| match way {
                Way::Own => sum_of(&own, terms),
                _ => search.least(terms).and_then(|it| Some((it.mib + it.outside_mib, it.ratios?))),
            });
            Found { way, least }
        };
        Ok(ways.iter().zip(&shared).map(found).collect())
    }
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let schedule = Schedule::new(flags.schedule);
    let ways = if flags.ways.is_empty() { Way::value_variants() } else { &flags.ways };
    if let Some(mib) = flags.at {
        let ways: Vec<_> =
            ways.iter().filter(|&&it| it != Way::Own && !it.has_fixed_heaps()).collect();
        let run = |way: &&Way| {
            let arrangement = Arrangement {
                is_recorded: flags.record,
                is_shown: true,
                ..way.arrangement(Some(mib), [HEAP.1; _])
            };
            trial::run(&arrangement, &schedule).map(|run| show(way.name(), &run))
        };
        return super::interleaved(runs, &ways, run).map(drop);
    }
    let planning = ways.contains(&Way::Prmm).then(|| {
        let arrangement =
            Arrangement { has_prmm: true, is_recorded: true, ..Arrangement::default() };
        trial::run(&arrangement, &schedule).inspect(|run| show("plenty, with prmm", run))
    });
    let planned_mib = planning.transpose()?.and_then(|run| run.planned_mib);
    let mut bench = Bench { schedule, baseline: Baseline::default() };
    (1..runs).try_for_each(|_| bench.run_with_plenty())?;
    result::publish(&bench.search(ways, flags)?, planned_mib)
}
