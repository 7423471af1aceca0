//! Decides how much of a process goes to swap under `--reclaim`, and when to stop.

use std::time::Duration;

use prmm_client::units::MIB;

use crate::sampler::Passed;

/// A page goes only once it has been unused for the first of these. With a first pass to arm, and a second for
/// what start-up used, a service has its size within two minutes. Backing off takes that up to the second.
const PERIOD: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(3600));
/// An idle process is taken to need what it last worked in for this many periods. The period is halved after as
/// many more with no cause to back off.
const REMEMBERED: u32 = 4;
/// Faults are judged over this long. A second is too few of them.
const JUDGED: Duration = Duration::from_secs(2);
/// A process counts as having at least one part in this many of a core, which is what an idle participant may use.
const IDLE_PARTS: u32 = 20;
/// One that has under one part in this many shows nothing of what it needs.
const STILL_PARTS: u32 = 100;
/// Passes take at most one part in this many of a core, paging aside: about as much as sampling.
const PASS_PARTS: u32 = 300;
/// Less is not worth a pass.
const LEAST_BYTES: u64 = 4 * MIB;
/// A collection that ends within this long of a pass has most likely begun before it.
const COLLECTING: Duration = Duration::from_secs(2);

/// A process that may be paged.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    /// Its resident memory, but for files that it does not use.
    pub resident_bytes: u64,
    /// What its curve says it needs, if that is known.
    pub need_bytes: Option<u64>,
    /// A count that rises with each collection of its whole heap, if it has one.
    pub collections: Option<u64>,
    /// These two are totals.
    pub cpu: Duration,
    pub faulting: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// A pass that pages out at most this many bytes.
    Pass(u64),
    /// Faults have taken this share of its CPU time. Any pass is to end.
    BackOff(f64),
}

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    #[default]
    Unarmed,
    Passing,
    /// Since then, with the collections that do not count.
    Armed(Duration, Option<u64>),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Paging {
    phase: Phase,
    doublings: u32,
    pass_cost: Duration,
    /// When this period and the present judging of faults began.
    began: Option<(Duration, Seen)>,
    judged: (Duration, Seen),
    /// The most that it needed in the last period that counts, and in this one.
    need_bytes: Option<u64>,
    peak_bytes: u64,
    still_periods: u32,
    calm_periods: u32,
    /// Whether anything has been paged out since it last backed off.
    has_paged: bool,
}

impl Paging {
    fn period(&self) -> Duration {
        (PERIOD.0 * (1 << self.doublings)).min(PERIOD.1)
    }

    pub fn passed(&mut self, at: Duration, passed: Passed) {
        if matches!(self.phase, Phase::Passing) {
            (self.phase, self.pass_cost) = (Phase::Armed(at, None), passed.cost);
        }
    }

    pub fn step(&mut self, at: Duration, seen: Seen, tolerance: f64) -> Option<Step> {
        seen.need_bytes.inspect(|&bytes| self.follow_need(at, seen, bytes));
        if let Some(share) = self.judge(at, seen).filter(|&it| self.has_paged && it > tolerance) {
            let doublings = self.doublings + u32::from(self.period() < PERIOD.1);
            *self = Self { doublings, judged: self.judged, ..Self::default() };
            return Some(Step::BackOff(share));
        }
        let now_bytes = seen.need_bytes?;
        let spare = |need: u64| Some(seen.resident_bytes.saturating_sub(need));
        let bytes = match &mut self.phase {
            Phase::Passing => None,
            Phase::Unarmed => spare(now_bytes).filter(|&it| it >= LEAST_BYTES).map(|_| 0),
            Phase::Armed(since, collections) if at < *since + COLLECTING => {
                *collections = seen.collections;
                None
            }
            // Only a collection shows which pages the collector walks.
            &mut Phase::Armed(since, collections) => {
                let is_due = at >= since + self.period().max(self.pass_cost * PASS_PARTS)
                    && (seen.collections.is_none() || seen.collections != collections);
                spare(self.need_bytes?.max(self.peak_bytes))
                    .filter(|&it| is_due && it >= LEAST_BYTES)
            }
        }?;
        (self.phase, self.has_paged) = (Phase::Passing, self.has_paged || bytes > 0);
        Some(Step::Pass(bytes))
    }

    fn follow_need(&mut self, at: Duration, seen: Seen, need_bytes: u64) {
        self.peak_bytes = self.peak_bytes.max(need_bytes);
        let (since, then) = *self.began.get_or_insert((at, seen));
        if at < since + self.period() {
            return;
        }
        let is_still = seen.cpu.saturating_sub(then.cpu) < (at - since) / STILL_PARTS;
        self.still_periods = if is_still { self.still_periods + 1 } else { 0 };
        let kept = self.need_bytes.filter(|_| (1..REMEMBERED).contains(&self.still_periods));
        self.need_bytes = kept.max(Some(std::mem::take(&mut self.peak_bytes)));
        self.began = Some((at, seen));
        self.calm_periods += u32::from(!is_still);
        if self.calm_periods >= 2 * REMEMBERED {
            (self.calm_periods, self.doublings) = (0, self.doublings.saturating_sub(1));
        }
    }

    /// The share of its CPU time that faults have lately taken, each time that enough has passed.
    fn judge(&mut self, at: Duration, seen: Seen) -> Option<f64> {
        let (since, then) = Some(self.judged).filter(|(since, _)| at >= *since + JUDGED)?;
        self.judged = (at, seen);
        let cpu = seen.cpu.saturating_sub(then.cpu).max((at - since) / IDLE_PARTS);
        Some(seen.faulting.saturating_sub(then.faulting).div_duration_f64(cpu))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps for a process of 1,000 MiB. `course` gives its share of a core, its need in MiB, the share of
    /// its time in faults, and its collections.
    fn steps(
        seconds: u64,
        course: impl Fn(u64) -> (f64, u64, f64, Option<u64>),
    ) -> Vec<(u64, Step)> {
        let (mut paging, mut steps) = (Paging::default(), Vec::new());
        let mut seen = Seen { resident_bytes: 1000 * MIB, ..Seen::default() };
        for second in 0..seconds {
            let (at, (cores, need, faulting, collections)) =
                (Duration::from_secs(second), course(second));
            seen.cpu += Duration::from_secs_f64(cores);
            seen.faulting += Duration::from_secs_f64(cores * faulting);
            (seen.need_bytes, seen.collections) = (Some(need * MIB), collections);
            let step = paging.step(at, seen, 0.05);
            if let Some(Step::Pass(bytes)) = step {
                seen.resident_bytes -= bytes;
                paging.passed(at, Passed::default());
            }
            steps.extend(step.map(|step| (second, step)));
        }
        steps
    }

    fn pass(second: u64, mib: u64) -> (u64, Step) {
        (second, Step::Pass(mib * MIB))
    }

    #[test]
    fn it_goes_straight_to_the_curves_size_and_an_idle_process_keeps_that_for_a_minute() {
        let course =
            |second| if second < 30 { (1.0, 200, 0.0, None) } else { (0.0, 10, 0.0, None) };
        assert_eq!(steps(200, course), [pass(0, 0), pass(15, 800), pass(90, 190)]);
    }

    #[test]
    fn a_heap_waits_for_a_collection_that_began_after_it_was_armed() {
        let course = |second| (1.0, 200, 0.0, Some(u64::from(second > 0) + second / 50));
        assert_eq!(steps(60, course), [pass(0, 0), pass(50, 800)]);
    }

    #[test]
    fn faults_past_the_tolerance_stop_it_once_and_it_then_waits_twice_as_long() {
        let course = |second| match second {
            ..21 => (1.0, 200, 0.04, None),
            21..30 => (1.0, 100, 0.5, None),
            _ => (1.0, 100, 0.0, None),
        };
        let expected =
            [pass(0, 0), pass(15, 800), (22, Step::BackOff(0.5)), pass(23, 0), pass(53, 100)];
        assert_eq!(steps(60, course), expected);
    }
}
