//! Available memory, budgets and pressure, for every process.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use prmm_budget::limit::{Chain, Limit, Throttling};
use prmm_budget::{Cache, Claim, Divider, Member, Pool};

use super::snapshot::{Pressure, Role};
use super::subject::{Causes, Share, Subject};
use crate::monitor::{Bounds, Id};

/// Stalls are pressure once they take this share of the time: the default tolerance.
const LOSING_TIME: f64 = 0.05;

/// One limit, and what the last division made of it.
#[derive(Clone, Debug, Default)]
pub struct Domain {
    pub limit: Limit,
    pub throttling: Throttling,
    /// Memory that sampled processes hold and do not use, and that the kernel can take from them.
    pub cold_bytes: u64,
    /// What is kept out of the participants' budgets.
    pub margin_bytes: u64,
    growth: Growth,
    /// The part of the limit that `prmm shrink` has asked for.
    pub withheld_bytes: u64,
    pub pressure: Pressure,
}

/// How fast the processes that do not take part are growing under a limit.
#[derive(Clone, Copy, Debug, Default)]
struct Growth {
    /// The time of the last reading, what was needed then, and what the participants held.
    last: Option<(Duration, u64, u64)>,
    bytes_per_second: u64,
}

impl Growth {
    /// Readings closer than this say more about the order in which files were read than about growth.
    const SHORTEST_SPAN: Duration = Duration::from_millis(40);

    fn update(&mut self, at: Duration, needed_bytes: u64, heap_bytes: u64) -> u64 {
        let (then, was_needed, were_heaps) =
            *self.last.get_or_insert((at, needed_bytes, heap_bytes));
        if at >= then + Self::SHORTEST_SPAN {
            let grown =
                needed_bytes.saturating_sub(was_needed + heap_bytes.saturating_sub(were_heaps));
            self.bytes_per_second = (grown as f64 / (at - then).as_secs_f64()) as u64;
            self.last = Some((at, needed_bytes, heap_bytes));
        }
        self.bytes_per_second
    }
}

impl Domain {
    /// Whether all that the kernel could find is under a tenth of a cgroup's limit, or will be within a second.
    pub fn is_near_a_kill(&self, swap_free_bytes: u64) -> bool {
        let room = self.limit.headroom_bytes().max(0) as u64
            + self.limit.reused_cache_bytes
            + self.limit.droppable_bytes;
        let needed = self.limit.limit_bytes / 10 + self.growth.bytes_per_second;
        self.limit.cgroup.is_some() && room.saturating_add(swap_free_bytes) < needed
    }

    /// The limit that is divided.
    pub fn asked_limit(&self) -> Limit {
        Limit { limit_bytes: self.limit.limit_bytes - self.withheld_bytes, ..self.limit.clone() }
    }
}

/// What a sampled process that does not take part would lose without noticing: pages that can be
/// dropped, and pages that need swap.
fn idle_bytes(subject: &Subject, at: Duration) -> (u64, u64) {
    let working_set = &subject.working_set;
    let (Role::Sampled, Ok(estimate), Some(sweep)) =
        (subject.role(), working_set.estimate(at), working_set.latest())
    else {
        return (0, 0);
    };
    let spare = subject.reading.rss_bytes.saturating_sub(estimate.bytes);
    let droppable = sweep.cold_file_bytes.min(spare);
    (droppable, sweep.cold_anonymous_bytes.min(spare - droppable))
}

/// Counts a process's idle pages as unused under each limit over it, as far as that limit has such
/// pages to give: they may be charged elsewhere, locked, protected, or counted already for another
/// process. `swapped` is the swap that has been promised so far. Gives the most that any limit took.
fn offer(limits: &mut [Limit], chain: &Chain, idle: (u64, u64), swapped: &mut u64) -> u64 {
    let swappable = idle.1.min(chain.swap_free_bytes.saturating_sub(*swapped));
    *swapped += swappable;
    let taken = chain.limits.iter().map(|&place| {
        let limit = &mut limits[place];
        let (dropped, swapped) =
            (idle.0.min(limit.droppable_bytes), swappable.min(limit.swappable_bytes));
        limit.droppable_bytes -= dropped;
        limit.swappable_bytes -= swapped;
        limit.unused_bytes += dropped + swapped;
        dropped + swapped
    });
    taken.max().unwrap_or(0)
}

/// A process whose limits are known, as the division sees it.
struct Placed<'a> {
    subject: &'a mut Subject,
    chain: Chain,
    cold_bytes: u64,
}

/// Fills in each subject's share, and each domain's reserve and pressure. A cache is named by its limit's id.
pub fn divide(
    at: Duration,
    divider: &mut Divider,
    domains: &mut HashMap<u64, Domain>,
    subjects: &mut BTreeMap<Id, Subject>,
    caches: &[&(u64, Vec<(u64, f64)>)],
) {
    let mut domains: Vec<&mut Domain> = domains.values_mut().collect();
    domains
        .sort_by_key(|domain| domain.limit.cgroup.as_ref().map(|name| name.components().count()));
    let places: HashMap<u64, usize> =
        domains.iter().enumerate().map(|(place, domain)| (domain.limit.id, place)).collect();
    let mut limits: Vec<Limit> = domains.iter().map(|domain| domain.asked_limit()).collect();
    let (mut placed, mut swapped) = (Vec::new(), 0);
    for subject in subjects.values_mut() {
        subject.share = Share::default();
        if let Bounds::Known { limits: ids, swap_free_bytes } = &subject.reading.bounds {
            let chain = Chain {
                limits: ids.iter().filter_map(|id| places.get(id).copied()).collect(),
                swap_free_bytes: *swap_free_bytes,
            };
            let cold_bytes = offer(&mut limits, &chain, idle_bytes(subject, at), &mut swapped);
            placed.push(Placed { cold_bytes, subject, chain });
        }
    }

    let caches: Vec<Cache> = caches
        .iter()
        .filter_map(|(id, curve)| Some(Cache { limit: *places.get(id)?, curve }))
        .collect();
    let margins = budget_participants(at, divider, (&limits, &caches), &mut placed);
    budget_bystanders(&limits, &mut placed);
    for (place, (domain, limit)) in domains.iter_mut().zip(&limits).enumerate() {
        domain.cold_bytes = limit.unused_bytes - domain.limit.unused_bytes;
        domain.margin_bytes = margins[place];
        let heaps = placed.iter().filter(|process| {
            process.subject.role() == Role::Participant && process.chain.limits.contains(&place)
        });
        let heap_bytes = heaps.map(|process| process.subject.reading.rss_bytes).sum();
        let growth = domain.growth.update(at, domain.limit.needed_bytes(), heap_bytes);
        // The early warning: at this rate of growth, the headroom is gone within a second.
        let needed_bytes = limit.reserve_bytes() + growth;
        domain.pressure = match limit.headroom_bytes() < needed_bytes as i64 {
            _ if domain.throttling.is_on(at) => Pressure::High,
            true => Pressure::Warning,
            false => Pressure::None,
        };
    }
    for process in &mut placed {
        judge(at, &limits, &mut domains, process);
    }
}

fn budget_participants(
    at: Duration,
    divider: &mut Divider,
    (limits, caches): (&[Limit], &[Cache]),
    placed: &mut [Placed],
) -> Vec<u64> {
    let member = |process: &'_ Placed| {
        let reading = &process.subject.reading;
        Some((
            process.chain.clone(),
            reading.rss_bytes - process.subject.cache_bytes(),
            reading.swap_bytes,
            reading.report?,
        ))
    };
    let owned: Vec<_> = placed.iter().filter_map(member).collect();
    let members: Vec<Member> = owned
        .iter()
        .map(|&(ref chain, rss_bytes, swap_bytes, ref report)| Member {
            chain,
            rss_bytes,
            swap_bytes,
            report,
        })
        .collect();
    let division = divider.divide(at, limits, &members, caches);
    let participants =
        placed.iter_mut().filter(|process| process.subject.role() == Role::Participant);
    for (process, budget) in participants.zip(division.budgets) {
        process.subject.share.budget_bytes = Some(budget.bytes);
        process.subject.share.floor_bytes = Some(budget.floor_bytes);
        process.subject.share.uncharged_bytes = budget.uncharged_bytes;
        process.subject.share.loan_limit_bytes = budget.loan_limit_bytes;
    }
    division.margin_bytes
}

/// Sampled processes that do not take part keep what they use, and share what participants leave.
fn budget_bystanders(limits: &[Limit], placed: &mut [Placed]) {
    let (mut held, mut given) = (vec![0; limits.len()], vec![0; limits.len()]);
    let mut claims = Vec::new();
    for process in placed.iter().filter(|process| process.subject.role() != Role::Counted) {
        let held_bytes = process.subject.reading.rss_bytes - process.cold_bytes;
        for &place in &process.chain.limits {
            held[place] += held_bytes;
            given[place] +=
                process.subject.share.budget_bytes.unwrap_or(0) + process.subject.cache_bytes();
        }
        if process.subject.role() == Role::Sampled {
            let pools = process.chain.limits.clone();
            claims.push(Claim {
                pools,
                floor_bytes: held_bytes,
                max_bytes: u64::MAX,
                share: 1.0,
                ..Claim::default()
            });
        }
    }
    let left =
        |place: usize| limits[place].available_bytes(held[place]).saturating_sub(given[place]);
    let pools: Vec<Pool> =
        (0..limits.len()).map(left).map(|bytes| Pool { bytes, stretched_bytes: bytes }).collect();
    let bystanders = placed.iter_mut().filter(|process| process.subject.role() == Role::Sampled);
    for (process, bytes) in bystanders.zip(prmm_budget::divide(&pools, &claims)) {
        process.subject.share.budget_bytes = Some(bytes);
    }
}

/// Sets a process's available memory and pressure, and passes the pressure to its tightest limit.
fn judge(at: Duration, limits: &[Limit], domains: &mut [&mut Domain], process: &mut Placed) {
    let cache_bytes = process.subject.cache_bytes();
    let Subject { reading, rates, share, .. } = &mut *process.subject;
    let held_bytes = reading.rss_bytes - process.cold_bytes;
    let choices = process
        .chain
        .limits
        .iter()
        .map(|&place| (limits[place].available_bytes(held_bytes), place));
    let Some((available_bytes, place)) = choices.min() else { return };
    let limit = &limits[place];
    // A first read of a file takes major faults too. They are pressure only if memory is short.
    let is_short = reading.swap_bytes > 0 || limit.is_short();
    let lost = rates.reclaim_share.max(if is_short || rates.reclaim_share > 0.001 {
        rates.fault_share
    } else {
        0.0
    });
    let throttled = process.chain.limits.iter().any(|&place| domains[place].throttling.is_on(at));
    let allowed =
        share.budget_bytes.filter(|_| reading.report.is_some()).unwrap_or(available_bytes)
            + share.uncharged_bytes
            + cache_bytes;
    let pressure =
        prmm_client::pressure::Pressure::of(throttled || lost >= LOSING_TIME, held_bytes, allowed)
            .into();
    share.pressure = domains[place].pressure.min(Pressure::Warning).max(pressure);
    share.available_bytes = Some(available_bytes);
    share.causes = Causes {
        limit_bytes: limit.limit_bytes,
        others_bytes: limit.used_bytes.saturating_sub(limit.unused_bytes + held_bytes),
        floor_bytes: share.floor_bytes.unwrap_or(0),
    };
    domains[place].pressure = domains[place].pressure.max(pressure);
}
