//! Whether the advice is the same under any limit, is enough, and is not much more than enough.
//!
//! The machine's speed drifts by more than the terms allow. So the copies of a service that are compared
//! run side by side, each under its own limit and with its own load at the same fixed rate.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use prmm_client::units::MIB;
use prmm_tests::check::printed;
use prmm_tests::{Cgroup, Running, eventually, prmm, scratch_dir};
use procfs::process::Process;
use regex_lite::{Captures, Regex};
use serde_json::Value;

use super::run::{looking, usual_figures};
use super::subjects::pids_in;
use crate::bench::requests::{Client, send_by};
pub use crate::bench::services::{Service, install};
use crate::bench::stats::Spread;
use crate::bench::stock_go::servers::free_port;
use crate::bench::table::{Cell, Table};

const CONNECTIONS: usize = 4;
/// The seconds for which a service is measured: at first, and again if its advice asks for longer.
const MEASURED: (u32, u32) = (15, 75);
const TIMED: u32 = 8;
/// It first gets this many seconds' requests as fast as it can take them, and a JVM the second.
const WARM_UP: (u32, u32) = (10, 40);
/// The limit under which its need is first found.
const FIRST_LIMIT_MIB: u64 = 1024;
/// The terms: CPU time and the 99th percentile, against a run under five times the need.
const TERMS: [f64; 2] = [1.05, 1.25];
/// The advised limit is to be within this much of the least that meets them.
const NEAR: f64 = 1.3;
/// What VPA and KRR add to the peak.
const USUAL_MARGIN: f64 = 1.15;

#[derive(Clone, Debug)]
struct Setting {
    limit_mib: u64,
    variables: BTreeMap<String, String>,
}

impl Setting {
    fn usual(service: Service, limit_mib: u64) -> Self {
        Self { limit_mib, variables: service.usual_setting(limit_mib).into_iter().collect() }
    }

    fn advised(advice: &Value) -> Result<Self> {
        let limit_mib = advice["limit_bytes"].as_u64().context("nothing is advised")? / MIB;
        Ok(Self { limit_mib, variables: serde_json::from_value(advice["environment"].clone())? })
    }

    /// With the limit and the heap both divided by `factor`.
    fn lower(&self, factor: f64) -> Result<Self> {
        let less = |mib: f64| (mib / factor).round() as u64;
        let size = Regex::new(r"(^|-Xm[sxn]|old-space-size=|Percent=)(\d+)")?;
        let scaled = |found: &Captures| {
            let number: f64 = found[2].parse().unwrap_or(0.0);
            let is_share = &found[1] == "Percent=";
            let new = if is_share { ((number * factor) as u64).min(100) } else { less(number) };
            format!("{}{new}", &found[1])
        };
        let variables = self
            .variables
            .iter()
            .map(|(name, value)| (name.clone(), size.replace_all(value, scaled).into()));
        Ok(Self { limit_mib: less(self.limit_mib as f64), variables: variables.collect() })
    }
}

/// One copy of a service.
struct Copy {
    clients: Vec<Client>,
    process: Running,
    cgroup: Cgroup,
    port: u16,
    _dir: tempfile::TempDir,
}

impl Copy {
    fn start(service: Service, setting: &Setting) -> Result<Self> {
        let (dir, port) = (scratch_dir()?, free_port()?);
        let cgroup = Cgroup::limited(setting.limit_mib * MIB, false)?;
        let mut command = service.command(dir.path(), port)?;
        command.envs(&setting.variables);
        let process = Running::start(cgroup.enclose(command)?)?;
        Ok(Self { clients: Vec::new(), process, cgroup, port, _dir: dir })
    }

    fn warm_up(&mut self, service: Service) -> Result<()> {
        let is_dead = || pids_in(self.cgroup.dir()).is_empty();
        eventually(60.0, || if is_dead() { Ok(()) } else { service.answers(self.port) })?;
        service.fill(self.port, is_dead)?;
        self.clients =
            (0..CONNECTIONS).map(|_| service.client(self.port)).collect::<Result<_>>()?;
        let seconds = if service.is_java() { WARM_UP.1 } else { WARM_UP.0 };
        send_by(&mut self.clients, u32::MAX, service.rate() * seconds).map(drop)
    }

    fn cpu_ticks(&self) -> f64 {
        let stats = pids_in(self.cgroup.dir())
            .into_iter()
            .filter_map(|pid| Process::new(pid).ok()?.stat().ok());
        stats.map(|stat| (stat.utime + stat.stime) as f64).sum()
    }

    /// Its CPU time, and the 99th percentile.
    fn time(&mut self, service: Service, seconds: u32) -> Result<[f64; 2]> {
        let before = self.cpu_ticks();
        let latencies = send_by(&mut self.clients, service.rate(), service.rate() * seconds)?;
        Ok([self.cpu_ticks() - before, latencies[latencies.len() * 99 / 100]])
    }

    /// The advice under load, and the peak of Kubernetes' working set.
    fn measure(&mut self, service: Service) -> Result<(Value, u64)> {
        let first = self.measure_for(service, MEASURED.0)?;
        let is_early =
            first.0["reason"].as_str().is_some_and(|it| it.contains("watch it for longer"));
        if is_early { self.measure_for(service, MEASURED.1) } else { Ok(first) }
    }

    fn measure_for(&mut self, service: Service, seconds: u32) -> Result<(Value, u64)> {
        let wss =
            prmm(&format!("wss --json --duration {seconds}s {}", self.cgroup.dir().display()));
        let (cgroup, clients, mut peak_bytes) = (&self.cgroup, &mut self.clients, 0);
        let look = || peak_bytes = peak_bytes.max(usual_figures(cgroup)[2]);
        let text = looking(look, || {
            std::thread::scope(|scope| {
                let load = scope
                    .spawn(|| send_by(clients, service.rate(), service.rate() * (seconds + 1)));
                let text = printed(wss);
                load.join().map_err(|_| anyhow!("a client panicked"))?.and(text)
            })
        })?;
        let mut figures = serde_json::from_str::<Value>(&text)?["service"].take();
        eprintln!("{service:?}: {}", figures["advice"]);
        Ok((figures["advice"].take(), peak_bytes))
    }
}

/// Starts a copy with each setting, and once all are warm has each do `work`. An inner error is of a
/// copy that was killed, or failed a request.
fn side_by_side<T: Send>(
    service: Service,
    settings: &[&Setting],
    work: impl Fn(&mut Copy) -> Result<T> + Sync,
) -> Result<Vec<Result<T>>> {
    let mut copies =
        settings.iter().map(|it| Copy::start(service, it)).collect::<Result<Vec<_>>>()?;
    let (warm, count) = (std::sync::Barrier::new(copies.len()), copies.len() as u32);
    let run = |turn: u32, copy: &mut Copy| {
        let warmed = copy.warm_up(service);
        warm.wait();
        // Compilers catch up, and the copies' requests then fall between each other's.
        std::thread::sleep(
            Duration::from_secs(2) + Duration::from_secs(1) * turn / count / service.rate(),
        );
        let result = warmed.and_then(|()| work(copy));
        anyhow::ensure!(copy.cgroup.oom_kills()? == 0, "it was killed");
        result.with_context(|| format!("{:.300}", copy.process.stderr()))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..)
            .zip(&mut copies)
            .map(|(turn, copy)| scope.spawn(move || run(turn, copy)))
            .collect();
        threads
            .into_iter()
            .map(|one| one.join().map_err(|_| anyhow!("a client panicked")))
            .collect()
    })
}

/// The runs of one setting against the baseline: the two ratios of each, or `None` if it failed.
struct Runs(Vec<Option<[f64; 2]>>);

impl Runs {
    fn ratio(&self, at: usize) -> Option<Spread> {
        Spread::of(self.0.iter().flatten().map(|ratios| ratios[at]))
    }

    fn meet_the_terms(&self) -> bool {
        let is_within = |at: usize| self.ratio(at).is_some_and(|ratio| ratio.median <= TERMS[at]);
        self.0.iter().all(Option::is_some) && is_within(0) && is_within(1)
    }

    fn cells(&self) -> [Cell; 4] {
        let failed = self.0.iter().filter(|run| run.is_none()).count();
        let verdict = if self.meet_the_terms() { "yes" } else { "no" };
        [
            format!("{failed} of {}", self.0.len()).into(),
            Cell::Runs(self.ratio(0), 2),
            Cell::Runs(self.ratio(1), 2),
            verdict.into(),
        ]
    }
}

fn try_service(service: Service, rounds: usize) -> Result<Vec<Cell>> {
    let measured = |settings: &[&Setting]| -> Result<Vec<(Setting, u64)>> {
        let each = side_by_side(service, settings, |copy| copy.measure(service))?.into_iter();
        each.map(|one| {
            one.and_then(|(advice, peak_bytes)| Ok((Setting::advised(&advice)?, peak_bytes)))
        })
        .collect()
    };
    let need_mib = measured(&[&Setting::usual(service, FIRST_LIMIT_MIB)])?[0].0.limit_mib;
    let [twice, baseline] = [2, 5].map(|times| Setting::usual(service, times * need_mib));
    let both = measured(&[&twice, &baseline])?;
    let (advised, lower) = (&both[1].0, both[1].0.lower(NEAR)?);

    let [mut at_advised, mut at_lower] = [Runs(Vec::new()), Runs(Vec::new())];
    for round in 0..rounds {
        let mut settings = [&baseline, advised, advised, &lower];
        settings.rotate_left(round % 4);
        let mut timed = side_by_side(service, &settings, |copy| copy.time(service, TIMED))?;
        timed.rotate_right(round % 4);
        let base = timed.remove(0).context("the baseline failed")?;
        let mut ratios = timed.into_iter().map(|run| {
            let run = run.inspect_err(|error| eprintln!("{service:?}: {error:#}")).ok()?;
            Some([0, 1].map(|at| run[at] / base[at]))
        });
        at_advised.0.extend(ratios.by_ref().take(2));
        at_lower.0.extend(ratios);
    }
    let mib = |mib: f64| Cell::Number(Some(mib), 0);
    let advice = both.iter().map(|(setting, _)| mib(setting.limit_mib as f64));
    let usual = both.iter().map(|&(_, bytes)| mib(USUAL_MARGIN * (bytes / MIB) as f64));
    let name = [format!("{service:?}").into()].into_iter();
    Ok(name.chain(advice).chain(usual).chain(at_advised.cells()).chain(at_lower.cells()).collect())
}

pub fn run(chosen: &[Service], rounds: usize) -> Result<()> {
    let columns = [
        "service",
        "advised under 2x",
        "under 5x",
        "peak and 15% under 2x",
        "that under 5x",
        "failed as advised",
        "CPU",
        "99th percentile",
        "meets the terms",
        "failed with 1.3 times less",
        "CPU there",
        "99th percentile there",
        "meets them there",
    ];
    let mut table = Table::new("Advice: limits in MiB", &columns);
    for &service in if chosen.is_empty() { Service::value_variants() } else { chosen } {
        table.row(try_service(service, rounds).with_context(|| format!("{service:?}"))?);
    }
    table.publish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_setting_has_a_smaller_heap_and_the_same_collector() {
        let setting = |limit_mib, values: [&str; 2]| {
            (
                limit_mib,
                ["a", "b"].map(String::from).into_iter().zip(values.map(String::from)).collect(),
            )
        };
        let (limit_mib, variables) =
            setting(400, ["-Xmx300m -Xmn40m -XX:+UseG1GC -XX:Percent=48", "90MiB"]);
        let lower = Setting { limit_mib, variables }.lower(2.0).unwrap();
        assert_eq!(
            (lower.limit_mib, lower.variables),
            setting(200, ["-Xmx150m -Xmn20m -XX:+UseG1GC -XX:Percent=96", "45MiB"])
        );
    }
}
