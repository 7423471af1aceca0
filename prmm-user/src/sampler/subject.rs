//! The sampling of one address space, sweep by sweep.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use prmm_common::sample::PAGE_SHIFT;
use rustix::time::{ClockId, clock_gettime};

use super::cold::Cold;
use super::controller::{Controller, Period};
use super::level::Counts;
use super::members::Members;
use super::pager::Pass;
use super::pool::Pool;
use super::ranking::{Ranking, Scale, Usage};
use super::restraint::Restraint;
use super::tally::Tally;
use super::{Allowance, STEP, Surroundings, Sweep, arm, crowd_period};
use crate::probes::{Folio, ScanError};
use crate::process::{self, Process};

/// Sweeps are at most this many steps apart, however much they cost.
const LONGEST_PERIOD_STEPS: u32 = 4;
/// The clock hand goes round in at most this long. With the window, it bounds how long a fall in
/// the working set takes to show.
const LONGEST_LAP: Duration = Duration::from_secs(4);
/// The level is not raised to leave fewer samples than this in use; the lap grows instead.
const FEWEST_IN_USE: usize = 64;
/// Memory is cold once it has gone unused for this long.
const COLD_AFTER: Duration = Duration::from_secs(5);
/// A finer level means starting afresh, so it must have been called for this many sweeps running.
const SWEEPS_BEFORE_REFINING: u32 = 8;
/// A sweep finds out how about this many samples are shared.
const WEIGHED: u32 = 256;
/// New samples are armed at once, outside the controller's quota, from an allowance of this many
/// times the capacity. It covers a process that grows from nothing, and refills in this long.
const BURST: (f64, Duration) = (3.0, Duration::from_secs(600));

pub struct Subject {
    pub slot: u32,
    pub tgid: u32,
    pub members: Members,
    /// When the next sweep is due.
    pub due: Instant,
    controller: Controller,
    restraint: Restraint,
    cold: Cold,
    ranking: Ranking,
    /// The index of the next sample for the clock hand.
    hand: usize,
    lap_sweeps: u32,
    burst_used: f64,
    /// Whether every sample that was there at the start has been armed.
    watching: bool,
    swept_at: Instant,
    cpu: Duration,
    too_coarse_for: u32,
    best_level: u32,
    /// The sweep in which its last whole pass began.
    pub passed_at: Option<u32>,
}

impl Subject {
    /// Starts at `level`, or at the one that suits the process's size.
    pub fn start(
        pool: &mut Pool,
        process: &Process,
        level: Option<u32>,
        allowance: &Allowance,
    ) -> Result<Self, ScanError> {
        let sizes = process::sizes(process.pid).map_err(|_| ScanError::Gone)?;
        let by_size = Counts::of_size(sizes.resident_bytes + sizes.swap_bytes);
        let level = level.unwrap_or_else(|| by_size.best_level(allowance.samples, 0));
        let full =
            || ScanError::Failed("too many processes are sampled; raise --max-processes".into());
        let slot = pool.claim().ok_or_else(full)?;
        pool.tracker(slot).level = level;
        let tgid =
            pool.scanner.register(slot, process.as_fd()).inspect_err(|_| pool.release(slot))?;
        Ok(Self {
            slot,
            tgid,
            members: Members::new(slot),
            due: Instant::now(),
            controller: Controller::new(allowance.arming),
            restraint: Restraint::new(sizes.swap_bytes),
            cold: Cold::default(),
            ranking: Ranking::default(),
            hand: 0,
            lap_sweeps: 1,
            burst_used: 0.0,
            watching: false,
            swept_at: Instant::now(),
            cpu: Duration::ZERO,
            too_coarse_for: 0,
            best_level: level,
            passed_at: None,
        })
    }

    pub fn stop(self, pool: &mut Pool) {
        pool.scanner.unregister(self.tgid, self.slot);
        pool.release(self.slot);
    }

    /// A much finer level that the process now calls for, having shrunk or cooled.
    pub fn finer_level(&self) -> Option<u32> {
        (self.too_coarse_for >= SWEEPS_BEFORE_REFINING).then_some(self.best_level)
    }

    /// Goes on with a pass over its memory, and says whether there is more. It fails if the kernel is swapping it.
    pub fn go_on(
        &mut self,
        pool: &mut Pool,
        (process, pass): (&Process, &mut Pass),
        deadline: Instant,
    ) -> Option<bool> {
        (!self.restraint.spares(Folio { is_swap_backed: true, ..Folio::default() }))
            .then_some(())?;
        let before = pass.done.paged_bytes;
        let has_more = pass.go_on(pool, (self.slot, process.as_fd()), deadline);
        self.restraint.expect_swap(pass.done.paged_bytes - before);
        has_more.ok()
    }

    /// Sweeps and arms. Gives nothing until the samples have been watched for a whole period.
    pub fn step(
        &mut self,
        pool: &mut Pool,
        process: &Process,
        surroundings: Surroundings,
        now: Instant,
        allowance: &Allowance,
    ) -> Result<Option<Sweep>, ScanError> {
        let cpu = process::cpu_time(process.pid).ok_or(ScanError::Gone)?;
        let ran = cpu.saturating_sub(std::mem::replace(&mut self.cpu, cpu));
        let span =
            now.saturating_duration_since(std::mem::replace(&mut self.swept_at, now)).max(STEP);
        self.members.update(pool, process.as_fd(), allowance.samples)?;
        let sizes = process::sizes(process.pid).map_err(|_| ScanError::Gone)?;
        let is_mirrored = pool.scanner.is_mirrored(process.as_fd())?;
        self.restraint.update(now, surroundings.reclaim, sizes.swap_bytes, is_mirrored);

        let began = thread_time();
        let is_in_service = surroundings.crowd > 0;
        let weigh_every = if is_in_service { pool.tracker(self.slot).len / WEIGHED + 1 } else { 0 };
        let sharing =
            pool.scanner.sweep(self.slot, process.as_fd(), self.lap_sweeps, weigh_every)?;
        let cold_age = COLD_AFTER.div_duration_f64(span).ceil() as u32;
        let tally = Tally::of(
            pool.samples(self.slot),
            &pool.scanner.trackers[self.slot as usize].queue,
            cold_age,
        );
        let usage = is_in_service.then(|| {
            let tracker = &pool.scanner.trackers[self.slot as usize];
            let lap_sweeps = self.lap_sweeps.max(1) as usize;
            let scale = Scale { level: tracker.level, period: span, lap_sweeps };
            let kinds = self.ranking.update(pool.samples(self.slot), &tracker.queue, scale);
            Box::new(Usage { kinds, sharing })
        });
        // Sweeping is paid for by the CPU time that the process itself has had.
        let affordable = (thread_time() - began).div_f64(allowance.sweeping);
        let steps = affordable.div_duration_f64(STEP) * span.div_duration_f64(ran).max(1.0);
        let steps = steps.ceil() as u32;
        let period = STEP * steps.clamp(1, LONGEST_PERIOD_STEPS);
        let period =
            if self.watching { period.max(crowd_period(surroundings.crowd)) } else { period };
        self.due = now + period;

        let tracker = pool.tracker(self.slot);
        let (level, total) = (tracker.level, tracker.len as usize);
        let bytes = |pages: u64| pages << (level + PAGE_SHIFT);
        let reuses = tracker.histogram.drain();
        let (cold_file_bytes, cold_anonymous_bytes) = self.cold.divide(
            now,
            (bytes(tally.cold_file), bytes(tally.cold_anonymous)),
            &sizes,
            || surroundings.has_lazy_pages.then(|| process::lazily_freed_bytes(process.pid))?,
        );
        let mut sweep = Sweep {
            span,
            cpu: ran,
            reuses: reuses
                .map(|(depth, count)| {
                    (bytes(u64::from(depth) + tally.unranked_blind), u64::from(count) << level)
                })
                .collect(),
            in_use_bytes: bytes(tally.in_use),
            footprint_bytes: sizes.resident_bytes + sizes.swap_bytes + bytes(tally.dropped),
            unobserved_share: tally.blind as f64 / tally.resident.max(1) as f64,
            cold_file_bytes,
            cold_anonymous_bytes,
            usage,
        };
        if is_mirrored {
            sweep.allow_for_mirror(&sizes);
        }
        if !ran.is_zero() {
            self.members.compare(
                (level, surroundings.crowd),
                sizes.resident_bytes + sizes.swap_bytes,
                bytes(tally.resident + tally.swapped),
            );
        }

        let was_watching = self.watching;
        let spent = tally.spent;
        let in_use = self.arm(pool, process, tally, &sweep, period, allowance)?;
        let lap = self.controller.quota(LONGEST_LAP).max(FEWEST_IN_USE * 2);
        self.best_level =
            Counts { level, total: total - spent, in_use }.best_level(allowance.samples, lap);
        log::debug!(
            "{}: level {level}, {total} samples, {in_use} active, lap {lap}, period {period:?}",
            process.pid
        );
        let too_coarse = was_watching && !ran.is_zero() && self.best_level + 2 <= level;
        self.too_coarse_for = if too_coarse { self.too_coarse_for + 1 } else { 0 };
        if self.best_level > level || spent > total / 8 {
            self.members.rebuild(pool, self.best_level.max(level), std::iter::empty());
            self.hand >>= self.best_level.saturating_sub(level);
        }
        Ok(was_watching.then_some(sweep))
    }

    /// Arms new samples, and the clock hand's quota of the others. Gives how many want the hand.
    fn arm(
        &mut self,
        pool: &mut Pool,
        process: &Process,
        tally: Tally,
        sweep: &Sweep,
        period: Duration,
        allowance: &Allowance,
    ) -> Result<usize, ScanError> {
        let Tally { mut newborn, mut active, .. } = tally;
        let burst = allowance.samples as f64 * BURST.0;
        self.burst_used = (self.burst_used - burst * sweep.span.div_duration_f64(BURST.1)).max(0.0);
        if self.watching {
            let at_once = newborn.len().min((burst - self.burst_used) as usize);
            active.extend(newborn.drain(at_once..));
            active.sort_unstable();
        }
        self.burst_used += newborn.len() as f64;
        arm::arm(pool, self.slot, process.as_fd(), &newborn, self.restraint)?;
        self.watching = self.members.is_complete();

        let wanting = active.len();
        let quota = self.controller.quota(period).min(wanting);
        self.lap_sweeps = wanting.div_ceil(quota.max(1)) as u32;
        let behind_hand = active.partition_point(|&index| index < self.hand);
        active.rotate_left(behind_hand);
        active.truncate(quota);
        self.hand = active.last().map_or(0, |last| last + 1);
        let began = thread_time();
        arm::arm(pool, self.slot, process.as_fd(), &active, self.restraint)?;

        // The target is a share of the process's CPU time. Half a core is the least that counts,
        // or a process that mostly waits would never be seen to cool.
        let busy = sweep.cpu.div_duration_f64(sweep.span).clamp(0.5, 1.0);
        self.controller.adjust(Period {
            overhead: (thread_time() - began).div_duration_f64(period) / (allowance.arming * busy),
            active: wanting - quota,
            saw_reuse: !sweep.reuses.is_empty(),
        });
        Ok(wanting)
    }
}

/// The sampler's own CPU time, which unlike the clock does not count waiting for a core.
fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
