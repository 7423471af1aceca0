//! The least memory in which six real services run as well as with plenty, in each way of running them.

mod course;
mod load;
mod schedule;
mod senpai;
pub mod settling;
mod tenants;
mod terms;
mod trial;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use schedule::Schedule;
use tenants::TENANTS;
pub use tenants::install as prepare;
use terms::{Baseline, Search, are_met};
use trial::{Arrangement, Outcome, Reclaimer};

use super::table::{Cell, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Way {
    /// A limit each, with one flag
    Own,
    /// One limit, with no settings
    Default,
    /// One limit, with the least heaps that meet the terms
    Fixed,
    /// One limit, with prmm
    Prmm,
    /// Those heaps, and the kernel's reclaim to zram
    Kernel,
    /// Those heaps, and a loop that follows pressure
    Senpai,
    /// prmm with --reclaim
    Reclaim,
}

#[derive(Args, Debug)]
pub struct Flags {
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    ways: Vec<Way>,
    /// The seed of the schedule. Tune on 1, and report another
    #[arg(long, default_value_t = 2)]
    schedule: u64,
    /// The runs in each search. Five find a shared limit to within 5%
    #[arg(long, default_value_t = 5)]
    steps: usize,
    /// Search for nothing: run each way that has no fixed heaps under this shared limit, and show its figures
    #[arg(long, value_name = "MIB")]
    at: Option<u64>,
    /// With --at, have the agent watch every service, and keep its recording
    #[arg(long, requires = "at")]
    record: bool,
}

/// What is searched, in MiB: a service's limit or its heap, and a shared limit.
const OWN: (u64, u64) = (100, 900);
const HEAP: (u64, u64) = (50, 450);
const SHARED: (u64, u64) = (450, 2200);

type Each = [Search; TENANTS.len()];

impl Way {
    fn name(self) -> &'static str {
        [
            "a limit each with one flag",
            "one limit with no settings",
            "one limit with fixed heaps",
            "one limit with prmm",
            "zram with the kernel's reclaim",
            "zram with Senpai's loop",
            "zram with prmm --reclaim",
        ][self as usize]
    }

    fn has_fixed_heaps(self) -> bool {
        matches!(self, Self::Fixed | Self::Kernel | Self::Senpai)
    }

    fn arrangement(self, shared_mib: Option<u64>, heaps: &Each) -> Arrangement {
        let fixed = |at: usize| TENANTS[at].fixed_heap(heaps[at].least.unwrap_or(HEAP.1));
        Arrangement {
            shared_mib,
            variables: std::array::from_fn(|at| fixed(at).filter(|_| self.has_fixed_heaps())),
            has_prmm: matches!(self, Self::Prmm | Self::Reclaim),
            reclaimer: match self {
                Self::Kernel => Some(Reclaimer::Kernel),
                Self::Senpai => Some(Reclaimer::Senpai),
                Self::Reclaim => Some(Reclaimer::Prmm),
                _ => None,
            },
            ..Arrangement::default()
        }
    }
}

/// The least that a way has met the terms in, with all that no limit counts, and its two ratios there.
type Found = Option<(u64, [f64; 2])>;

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

impl Bench {
    /// The services do not share memory here, so one run is a step of each one's search.
    fn step_each(
        &self,
        searches: &mut Each,
        of_limits: bool,
    ) -> Result<[Option<[f64; 2]>; TENANTS.len()]> {
        let mib = searches.map(|search| search.next());
        let variable =
            if of_limits { tenants::Tenant::one_flag } else { tenants::Tenant::fixed_heap };
        let arrangement = Arrangement {
            own_mib: mib.map(|mib| of_limits.then_some(mib)),
            variables: std::array::from_fn(|at| variable(TENANTS[at], mib[at])),
            allowed_ms: self.baseline.allowed_ms(),
            ..Arrangement::default()
        };
        let run = trial::run(&arrangement, &self.schedule)?;
        show(&format!("{} of {mib:?}", if of_limits { "limits" } else { "heaps" }), &run);
        Ok(std::array::from_fn(|at| {
            let ratios = self.baseline.ratios_of(at, &run).filter(|&it| are_met(Some(it)));
            searches[at].learn(ratios.is_some());
            ratios
        }))
    }

    fn step_shared(&self, way: Way, search: &mut Search, heaps: &Each) -> Result<Found> {
        let mib = search.next();
        let allowed_ms = self.baseline.allowed_ms();
        let arrangement = Arrangement { allowed_ms, ..way.arrangement(Some(mib), heaps) };
        let run = trial::run(&arrangement, &self.schedule)?;
        show(&format!("{}, {mib} and {}", way.name(), run.outside_mib), &run);
        let ratios = self.baseline.ratios(&run).filter(|&it| are_met(Some(it)));
        search.learn(ratios.is_some());
        Ok(ratios.map(|ratios| (mib + run.outside_mib, ratios)))
    }

    /// The ways take turns. Those with fixed heaps have to wait for the heaps to be found.
    fn search(&self, ways: &[Way], steps: usize) -> Result<Vec<Found>> {
        let [mut own, mut heaps] = [OWN, HEAP].map(|(low, high)| [Search::between(low, high); _]);
        let mut shared = vec![Search::between(SHARED.0, SHARED.1); ways.len()];
        let (mut found, mut each) = (vec![None; ways.len()], [None; TENANTS.len()]);
        for has_heaps in [false, true].into_iter().flat_map(|it| std::iter::repeat_n(it, steps)) {
            if !has_heaps && ways.iter().any(|way| way.has_fixed_heaps()) {
                self.step_each(&mut heaps, false)?;
            }
            for (at, &way) in
                ways.iter().enumerate().filter(|it| it.1.has_fixed_heaps() == has_heaps)
            {
                found[at] = if way == Way::Own {
                    let met = self.step_each(&mut own, true)?;
                    each = std::array::from_fn(|at| met[at].or(each[at]));
                    let worst =
                        |all: [f64; 2], one: [f64; 2]| [0, 1].map(|at| all[at].max(one[at]));
                    let sum: Option<u64> = own.iter().map(|search| search.least).sum();
                    sum.zip(each.into_iter().flatten().reduce(worst))
                } else {
                    self.step_shared(way, &mut shared[at], &heaps)?.or(found[at])
                };
            }
        }
        let least = |searches: Each| searches.map(|search| search.least);
        eprintln!("{TENANTS:?}: limits {:?}, heaps {:?}", least(own), least(heaps));
        Ok(found)
    }
}

pub fn run(flags: &Flags, runs: usize) -> Result<()> {
    let schedule = Schedule::new(flags.schedule);
    let ways = if flags.ways.is_empty() { Way::value_variants() } else { &flags.ways };
    if let Some(mib) = flags.at {
        let heaps = [Search::between(HEAP.0, HEAP.1); _];
        let ways: Vec<_> =
            ways.iter().filter(|&&it| it != Way::Own && !it.has_fixed_heaps()).collect();
        let run = |way: &&Way| {
            let arrangement = Arrangement {
                is_recorded: flags.record,
                is_shown: true,
                ..way.arrangement(Some(mib), &heaps)
            };
            trial::run(&arrangement, &schedule).map(|run| show(way.name(), &run))
        };
        return super::interleaved(runs, &ways, run).map(drop);
    }
    let with_plenty = |what: &str, has_prmm| {
        let arrangement = Arrangement { has_prmm, is_recorded: has_prmm, ..Arrangement::default() };
        trial::run(&arrangement, &schedule).inspect(|run| show(what, run))
    };
    let plenty = (0..runs).map(|_| with_plenty("plenty", false)).collect::<Result<Vec<_>>>()?;
    let baseline = Baseline::of(&plenty).context("a service failed with plenty")?;
    let planning = ways.contains(&Way::Prmm).then(|| with_plenty("plenty, with prmm", true));
    let planned_mib = planning.transpose()?.and_then(|run| run.planned_mib);
    let found = Bench { schedule, baseline }.search(ways, flags.steps)?;

    let own_mib =
        ways.iter().zip(&found).find(|it| *it.0 == Way::Own).and_then(|it| Some(it.1.as_ref()?.0));
    let columns = ["way", "MiB", "against a limit each", "99th percentile", "CPU", "planned"];
    let mut table = Table::new("Density", &columns);
    for (way, found) in ways.iter().zip(found) {
        let (mib, ratios) = found.unzip();
        table.row([
            way.name().into(),
            Cell::runs(mib.map(|mib| mib as f64), 0),
            Cell::Number(mib.zip(own_mib).map(|(mib, own)| mib as f64 / own as f64), 2),
            Cell::Number(ratios.map(|it| it[0]), 2),
            Cell::Number(ratios.map(|it| it[1]), 2),
            Cell::Number(planned_mib.filter(|_| *way == Way::Prmm).map(|mib| mib as f64), 0),
        ]);
    }
    table.publish()
}
