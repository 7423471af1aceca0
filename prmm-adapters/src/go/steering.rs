//! One step of a keeper's: the controller's figures in, and the policy's decision out.

use std::time::Duration;

use prmm_client::policy::PolicyKind;
use prmm_client::units::show_size;
use prmm_client::{Client, Collection, Decision};

use super::controller::{Controller, Gone, Reading};
use super::levers::{self, Allowance, Limits, STOCK_PERCENT, Taken};
use super::process::{Process, Status};
use super::timer::Timer;
use super::undo::Undo;
use crate::joining::{explain, join};

/// The runtime keeps what was in use as a cycle began to sweep, so only a second one has it give that back.
const IDLE_CYCLES: u32 = 2;

pub struct Steering {
    controller: Controller,
    client: Client,
    limits: Limits,
    /// The `GOGC` in force, while it is neither the user's nor the program's.
    percent: Option<i32>,
    processors: u32,
    /// As the last cycle that was reported left it.
    reported: Reading,
    /// The length of the last cycle that was seen whole.
    duration: Duration,
    /// Whether a cycle has been asked for, and has not begun.
    owes_cycle: bool,
    /// The limit that would keep the heap within its allowance, whether or not it is written.
    aimed_bytes: u64,
    /// Whether it has been over that allowance in this cycle.
    is_over: bool,
    /// Whether the last goal that was written was under the runtime's own.
    has_lowered: bool,
    undo: Option<Undo>,
    timer: Option<Timer>,
    /// The cycles that are still to be made while the program is idle.
    idle_cycles: u32,
}

/// How soon the next step is due.
pub struct Pace {
    /// The end of this cycle or the next may bring a goal that has to be lowered.
    pub is_close: bool,
    /// As the decision has it.
    pub may_wait: Duration,
}

/// Why there is no next step.
pub enum End {
    Gone,
    Taken,
}

impl Steering {
    pub fn new(controller: Controller) -> Option<Self> {
        let client = join("go", |options| {
            (options.follows_ceiling, options.may_stay_large) = (true, true);
            options.shrink_lag = Duration::from_millis(300);
        })?;
        let is_users = std::env::var_os("GOGC").is_some_and(|text| !text.is_empty());
        Some(Self {
            controller,
            client,
            limits: Limits::new(std::process::id()),
            percent: Some(STOCK_PERCENT).filter(|_| !is_users),
            processors: std::thread::available_parallelism().map_or(1, |count| count.get() as u32),
            reported: Reading::default(),
            duration: Duration::ZERO,
            owes_cycle: false,
            aimed_bytes: u64::MAX,
            is_over: false,
            has_lowered: false,
            undo: None,
            timer: None,
            idle_cycles: 0,
        })
    }

    fn read(&mut self) -> Result<Option<Reading>, End> {
        let Some(heap) = self.controller.read().map_err(|Gone| End::Gone)? else { return Ok(None) };
        self.limits.notice(heap.limit_bytes).map_err(|Taken| End::Taken)?;
        // A raised one that the runtime has set is one of ours that the program has put back.
        let is_put_back = levers::is_raised(heap.percent);
        if self.percent != Some(heap.percent) {
            self.percent = Some(heap.percent).filter(|_| is_put_back && self.reported.cycle != 0);
        }
        Ok(Some(heap))
    }

    pub fn step(&mut self, process: &Process) -> Result<Pace, End> {
        let (Some(mut heap), Some(status)) = (self.read()?, process.status()) else {
            return Ok(Pace { is_close: true, may_wait: Duration::ZERO });
        };
        // A ballast counts against the runtime's limit, and takes no memory.
        let untouched = heap.total_bytes.saturating_sub(status.anonymous_bytes + status.swap_bytes);
        let untouched = untouched.min(heap.total_bytes - heap.overhead_bytes);
        let has_ended = self.report(&heap, untouched);
        let decision = self.client.check();
        self.owes_cycle =
            (self.owes_cycle && !has_ended || decision.collect.is_some()) && !heap.is_marking;
        let allowance = self.allowance(&decision, &status).map(|allowance| Allowance {
            bytes: allowance.bytes + heap.overhead_bytes + untouched,
            last_bytes: Some(self.aimed_bytes).filter(|_| !has_ended && heap.cycle != 0),
            ..allowance
        });
        let goal_bytes = self.aim(&mut heap, allowance, has_ended);
        self.rest(process, &heap, &decision, has_ended);
        if has_ended {
            let may_grow = !decision.keep_own_size && process.has_descriptors_to_spare(&status);
            let bytes = decision.heap_bytes.filter(|_| may_grow).unwrap_or(0);
            let percent = levers::percent(heap.live_bytes, bytes);
            self.set_percent(&mut heap, percent);
        }
        // If all of this cycle's heap survives, the next one's is twice as large.
        let next_bytes = heap.own_goal_bytes().min(heap.limit_bytes).saturating_mul(2);
        Ok(Pace { is_close: next_bytes > goal_bytes, may_wait: decision.may_wait })
    }

    /// Keeps the heap within its allowance, and gives the goal that does so.
    ///
    /// A lower goal is enough to stop it growing. No program takes that for a setting, and the runtime
    /// forgets it at the end of the cycle. Only a limit has memory given back, but programs read that, and
    /// shed load near it. So there is one only until a cycle ends within the allowance, or where a goal
    /// could come too late.
    fn aim(&mut self, heap: &mut Reading, allowance: Option<Allowance>, has_ended: bool) -> u64 {
        self.aimed_bytes = allowance.map_or(u64::MAX, |it| levers::limit_bytes(heap, &it));
        let most_bytes = allowance.map_or(u64::MAX, |it| it.bytes).max(self.aimed_bytes);
        self.is_over =
            heap.total_bytes > most_bytes || self.owes_cycle || (self.is_over && !has_ended);
        let needs_limit =
            self.is_over || allowance.is_some_and(|it| levers::is_too_close(heap, &it));
        self.set_limit(heap, if needs_limit { self.aimed_bytes } else { u64::MAX });
        // Under the least goal, whoever allocates has to finish the marking first.
        let overruns = allowance.is_some_and(|it| levers::overruns(heap, &it, self.aimed_bytes));
        let goal_bytes = levers::goal_bytes(heap, if overruns { 0 } else { self.aimed_bytes });
        let bytes = goal_bytes.min(heap.own_goal_bytes());
        if goal_bytes < heap.goal_bytes || (self.has_lowered && bytes != heap.goal_bytes) {
            self.controller.set_goal(heap, bytes);
            self.has_lowered = bytes == goal_bytes;
        }
        goal_bytes
    }

    /// Brings on the cycles that have an idle program give memory back.
    fn rest(&mut self, process: &Process, heap: &Reading, decision: &Decision, has_ended: bool) {
        let memory = self.controller.parts().0;
        self.idle_cycles = self.idle_cycles.saturating_sub(has_ended.into());
        if decision.has_gone_idle && heap.cycle != 0 {
            let pages = || process.zeroed_pages(&process.program()?);
            self.timer = self.timer.or_else(|| Timer::find(memory, &pages()?, heap));
            self.idle_cycles = IDLE_CYCLES;
        }
        if self.idle_cycles > 0 && (decision.has_gone_idle || decision.may_rest) {
            self.timer.and_then(|timer| timer.run_out(memory, heap));
        }
    }

    /// Whether a setting that is written now would be put back.
    fn can_undo(&mut self) -> bool {
        let theirs = self.limits.theirs;
        self.undo.take_if(|undo| !undo.tell(theirs));
        if self.undo.is_none() {
            self.undo = Undo::start(&self.controller);
            self.undo.take_if(|undo| !undo.tell(theirs));
        }
        self.undo.is_some()
    }

    /// Says whether a cycle has ended.
    fn report(&mut self, heap: &Reading, untouched_bytes: u64) -> bool {
        let heap_bytes = heap.total_bytes - heap.overhead_bytes - untouched_bytes;
        let last = self.reported;
        // Where cycles come back to back, only the live data shows that one has ended.
        if heap.live_bytes == last.live_bytes && (heap.is_marking || heap.cycle == last.cycle) {
            self.client.resized(heap_bytes);
            return false;
        }
        if !heap.is_marking {
            self.duration = heap.mark_time / self.processors;
        }
        let before_bytes =
            last.live_bytes + heap.allocated_bytes.saturating_sub(last.allocated_bytes);
        self.client.after_collection(&Collection {
            heap_bytes,
            before_bytes: before_bytes.saturating_sub(untouched_bytes),
            live_bytes: heap.live_bytes.saturating_sub(untouched_bytes),
            duration: self.duration,
            ..Collection::default()
        });
        self.reported = Reading { cycle: heap.cycle - u64::from(heap.is_marking), ..*heap };
        true
    }

    /// `None` leaves the heap to the runtime.
    fn allowance(&self, decision: &Decision, status: &Status) -> Option<Allowance> {
        let (advice, options) = (self.client.advice()?, self.client.options());
        // No limit can stop the paging now. A tight one has the runtime mark without pause, which
        // keeps every page in use, and the kernel then kills with swap still free.
        if advice.does_not_fit != 0 && status.swap_bytes > 0 && options.max_bytes.is_none() {
            return None;
        }
        // What `auto` aims at is only what pays. The other policies mean theirs.
        let is_auto = options.policy == PolicyKind::Auto;
        let bytes = if is_auto { decision.ceiling_bytes } else { decision.heap_bytes }?;
        let most = advice.available_bytes.get()?.min(options.max_bytes.unwrap_or(u64::MAX));
        let clear_bytes = most.saturating_sub(advice.budget_bytes.get()?);
        let spare_bytes = if is_auto { decision.slack_bytes } else { 0 };
        Some(Allowance {
            bytes,
            slack_bytes: clear_bytes / 4,
            clear_bytes,
            spare_bytes,
            could_swap: advice.swap_free_bytes.get() >= Some(status.anonymous_bytes),
            starts_cycle: self.owes_cycle,
            last_bytes: None,
        })
    }

    fn set_limit(&mut self, heap: &mut Reading, bytes: u64) {
        let (last, Some(value)) = (heap.limit_bytes, self.limits.choose(bytes)) else { return };
        if (value == self.limits.theirs || self.can_undo())
            && self.controller.set_limit(heap, value)
        {
            self.limits.wrote(value);
            if value.abs_diff(last) > last / 10 && value != self.limits.theirs {
                explain(&format!("the memory limit is {}", show_size(value)));
            }
        }
    }

    fn set_percent(&mut self, heap: &mut Reading, percent: i32) {
        if self.percent.is_some_and(|last| last != percent)
            && (percent == STOCK_PERCENT || self.can_undo())
            && self.controller.set_percent(heap, percent)
        {
            self.percent = Some(percent);
        }
    }
}
