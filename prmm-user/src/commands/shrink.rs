//! `prmm shrink`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use prmm_budget::cgroup::{Cgroup, Mounts, Placement, Version};
use prmm_budget::limit::{Limit, Survey};
use prmm_client::units::{parse_duration, parse_size, show_duration, show_size};
use prmm_common::protocol::Request;

use super::flags::Dir;
use crate::model::snapshot::is_within;
use crate::monitor::service::scope::Place;
use crate::stream::Stream;

const LOOK: Duration = Duration::from_millis(50);
/// While the command waits, it renews a short request, which so lapses if the command is killed.
const LEASE: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(1));
/// Use must stay down for this long, in which every participant has had its new budget.
const SETTLED: Duration = Duration::from_millis(750);
/// Squeezing costs time, so it stops once it has gained nothing for this long.
const STUCK: Duration = Duration::from_secs(10);

#[derive(Args, Debug)]
pub struct Flags {
    /// A directory, a path from /proc/PID/cgroup, a unit's name or a container's id
    cgroup: PathBuf,
    /// The limit that it is to get
    #[arg(value_parser = parse_size)]
    size: u64,
    /// How long the participants then stay under that size; up to 1h
    #[arg(long, env = "PRMM_HOLD", default_value = "1m", value_parser = parse_hold, value_name = "TIME")]
    hold: Duration,
    /// How long to wait for them
    #[arg(long, env = "PRMM_TIMEOUT", default_value = "1m", value_parser = parse_duration, value_name = "TIME")]
    timeout: Duration,
    #[command(flatten)]
    dir: Dir,
}

fn parse_hold(text: &str) -> Result<Duration, String> {
    let hold = parse_duration(text).map_err(|error| error.to_string())?;
    (1..=3600).contains(&hold.as_secs()).then_some(hold).ok_or("give from 1s to 1h".into())
}

/// A cgroup, as it would be under the size that is asked for.
struct Gauge {
    survey: Survey,
    placement: Placement,
    id: u64,
    bytes: u64,
}

impl Gauge {
    fn new(Place { name, dir }: &Place, bytes: u64) -> Result<Self> {
        let counters = [("memory.usage_in_bytes", Version::V1), ("memory.current", Version::V2)];
        let found = counters.into_iter().find(|(file, _)| dir.join(file).exists());
        let (_, version) =
            found.with_context(|| format!("{} has no memory controller", name.display()))?;
        let cgroup = Cgroup { version, name: name.clone(), dir: dir.clone(), depth: 0 };
        let (id, placement) = (dir.metadata()?.ino(), Placement::In(cgroup));
        let mut survey = Survey::read()?;
        survey.included = vec![id];
        Ok(Self { survey, placement, id, bytes })
    }

    fn read(&mut self) -> Result<Limit> {
        self.survey.renew()?;
        self.survey.chain(&self.placement)?;
        let found = self.survey.limits.iter().find(|limit| limit.id == self.id);
        Ok(Limit { limit_bytes: self.bytes, ..found.context("the cgroup has gone")?.clone() })
    }

    /// Kubernetes counts cache too. On v1 the kernel drops that by itself as the limit is lowered.
    fn drop_cache(&self, limit: &Limit) {
        let excess = (limit.used_bytes + limit.reserve_bytes()).saturating_sub(self.bytes);
        if let (Placement::In(cgroup), 1..) = (&self.placement, excess) {
            let _ = std::fs::write(cgroup.dir.join("memory.reclaim"), excess.to_string());
        }
    }
}

/// What the kernel could not take back.
fn held_bytes(limit: &Limit) -> u64 {
    limit
        .used_bytes
        .saturating_sub(limit.unused_bytes + limit.reused_cache_bytes + limit.droppable_bytes)
}

pub fn run(flags: &Flags) -> Result<()> {
    let place = Place::find(&Mounts::read()?, &flags.cgroup)?;
    let mut gauge = Gauge::new(&place, flags.size)?;
    let (cgroup, name, size) = (gauge.id, place.name.display(), show_size(flags.size));
    let ask = |time: Duration| -> Result<()> {
        let request = Request::Shrink { cgroup, bytes: flags.size, seconds: time.as_secs() as u16 };
        Stream::open(&flags.dir.dir, request).map(drop)
    };
    let began = Instant::now();
    let (mut renew_at, mut over_at, mut least) = (began, began, (u64::MAX, began));
    let limit = loop {
        let (now, limit) = (Instant::now(), gauge.read()?);
        if now >= renew_at {
            ask(LEASE.0)?;
            renew_at = now + LEASE.1;
        }
        let held = held_bytes(&limit);
        if held < least.0 - least.0 / 50 {
            least = (held, now);
        }
        if held + limit.reserve_bytes() / 2 <= flags.size {
            if now >= over_at + SETTLED {
                break limit;
            }
        } else if now - began > flags.timeout || now - least.1 > STUCK {
            let parts = parts(&flags.dir.dir, &place.name, held);
            ask(Duration::ZERO)?;
            bail!("{name} does not fit in {size}: it still holds {}; {}", show_size(held), parts?);
        } else {
            over_at = now;
        }
        std::thread::sleep(LOOK);
    };
    ask(flags.hold)?;
    gauge.drop_cache(&limit);
    let (held, hold) = (show_size(held_bytes(&limit)), show_duration(flags.hold));
    super::print(&format!(
        "{name} holds {held} beside its cache, and keeps under {size} for {hold}\n"
    ))
}

/// What each participant needs, and what the rest holds.
fn parts(dir: &Path, cgroup: &Path, held_bytes: u64) -> Result<String> {
    let snapshot = Stream::open(dir, Request::Status)?.snapshot()?;
    let cgroup = cgroup.to_str().ok_or_else(|| anyhow!("its name is not UTF-8"))?;
    let (mut parts, mut rest) = (Vec::new(), held_bytes);
    for process in snapshot.processes {
        let is_inside = process.cgroup.as_deref().is_some_and(|own| is_within(own, cgroup));
        let Some(heap) = process.heap.filter(|_| is_inside) else { continue };
        let [floor, live] = [heap.floor_bytes, heap.live_bytes]
            .map(|bytes| bytes.map_or("unknown".into(), show_size));
        let (comm, pid, rss) = (process.comm, process.pid, show_size(process.rss_bytes));
        parts.push(format!("{comm} ({pid}) holds {rss} and needs {floor}, with {live} live"));
        rest = rest.saturating_sub(process.rss_bytes);
    }
    ensure!(!parts.is_empty() || rest > 0, "its participants have gone");
    parts.extend(
        (rest > 0).then(|| format!("what does not take part holds at least {}", show_size(rest))),
    );
    Ok(parts.join("; "))
}
