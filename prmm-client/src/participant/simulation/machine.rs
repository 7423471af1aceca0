//! The model kernel, agent and brakes. Each figure that they read is late, by a time of its own.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use prmm_budget::limit::{Chain, Limit};
use prmm_budget::{Divider, Member};
use prmm_common::whiteboard::{Advice, HEARTBEAT_TIMEOUT_MS, Report};

use super::super::Surroundings;
use crate::brake::rules::{LONGEST_THROTTLE, Look, Rules};
use crate::brake::{Need, Status};
use crate::options::Log;
use crate::pressure::Usage;

/// On busy cores a reader may be put off this many steps between one file and the next.
const MOST_LATENESS: usize = 5;
/// The agent's tick, and its shortest when a report or an eighth of the headroom's going wakes it.
const TICK: (Duration, Duration) = (Duration::from_millis(250), Duration::from_millis(20));
const LIMIT_ID: u64 = 1;

/// One process at one step.
#[derive(Clone, Copy, Default)]
pub struct Use {
    pub bytes: u64,
    /// The part of that which it never touches again.
    pub cold_bytes: u64,
    pub cpu: Duration,
    pub wants_cpu: bool,
}

/// What is under the limit at one step.
#[derive(Clone, Default)]
pub struct Moment {
    pub limit_bytes: u64,
    pub swap_bytes: u64,
    pub neighbour_bytes: u64,
    /// The files that are being read. They are cached as far as there is room.
    pub files_bytes: u64,
    pub uses: Vec<Use>,
}

impl Moment {
    pub fn held_bytes(&self) -> u64 {
        self.neighbour_bytes + self.uses.iter().map(|it| it.bytes).sum::<u64>()
    }

    /// What could still be taken; `None` is a kill.
    pub fn room_bytes(&self) -> Option<u64> {
        (self.limit_bytes + self.swap_bytes).checked_sub(self.held_bytes())
    }

    fn swapped_bytes(&self) -> u64 {
        self.held_bytes().saturating_sub(self.limit_bytes)
    }

    /// Cold pages go to swap first, and then everyone loses the same share.
    fn usage(&self, index: usize) -> Usage {
        let (own, swapped) = (self.uses[index], self.swapped_bytes() as f64);
        let cold = self.uses.iter().map(|it| it.cold_bytes).sum::<u64>() as f64;
        let of_hot = (swapped - cold).max(0.0) / (self.held_bytes() as f64 - cold).max(1.0);
        let swap_bytes = (own.cold_bytes as f64 * (swapped / cold.max(1.0)).min(1.0)
            + (own.bytes - own.cold_bytes) as f64 * of_hot) as u64;
        Usage { rss_bytes: own.bytes - swap_bytes, swap_bytes, ..Usage::default() }
    }

    fn limit(&self) -> Limit {
        let resident = self.held_bytes().min(self.limit_bytes);
        let reused_cache_bytes = self.files_bytes.min(self.limit_bytes - resident);
        let (limit_bytes, used_bytes) = (self.limit_bytes, resident + reused_cache_bytes);
        Limit { id: LIMIT_ID, limit_bytes, used_bytes, reused_cache_bytes, ..Limit::default() }
    }
}

#[derive(Default)]
struct Agent {
    divider: Divider,
    advice: Vec<Advice>,
    ticked_at: Duration,
    /// The use at which the probes wake it.
    alarm_bytes: u64,
}

/// The real rules, in place of a thread.
#[derive(Clone, Default)]
struct Brake {
    rules: Rules,
    need: Need,
    status: Status,
    next_look: Duration,
    neighbour_bytes: u64,
}

pub struct Machine {
    now: Duration,
    /// The newest first.
    moments: VecDeque<Moment>,
    reports: Vec<Report>,
    agent: Option<Agent>,
    /// The agent makes no tick from then on, and its last advice stands until clients notice.
    pub agent_stops_at: Duration,
    brakes: Vec<Brake>,
    random: fastrand::Rng,
}

impl Machine {
    pub fn new(processes: usize, has_agent: bool, seed: u64) -> Self {
        let uses = vec![Use::default(); processes];
        Self {
            now: Duration::ZERO,
            moments: [Moment { uses, ..Moment::default() }].into(),
            reports: vec![Report::default(); processes],
            agent: has_agent.then(Agent::default),
            agent_stops_at: Duration::MAX,
            brakes: vec![Brake::default(); processes],
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn advance(&mut self, now: Duration, moment: Moment) {
        let (limit_bytes, used_bytes) = (moment.limit_bytes, moment.held_bytes());
        self.now = now;
        self.moments.truncate(if now.is_zero() { 0 } else { MOST_LATENESS });
        self.moments.push_front(moment);
        let timeout = Duration::from_millis(HEARTBEAT_TIMEOUT_MS);
        if let Some(mut agent) = self.agent.take().filter(|it| now < it.ticked_at + timeout) {
            let period = if used_bytes >= agent.alarm_bytes { TICK.1 } else { TICK.0 };
            if now >= agent.ticked_at + period && now < self.agent_stops_at {
                agent.advice = self.divide(now, &mut agent.divider, |_| true);
                for (advice, it) in agent.advice.iter_mut().zip(&self.moments[0].uses) {
                    advice.wss_bytes = (it.bytes - it.cold_bytes).into();
                }
                agent.alarm_bytes = used_bytes + limit_bytes.saturating_sub(used_bytes) / 8;
                agent.ticked_at = now;
            }
            self.agent = Some(agent);
        }
    }

    /// Gives a process's brake the CPU for a step.
    pub fn brake(&mut self, index: usize, has_quota: bool) {
        if self.brakes[index].need == Need::None || self.now < self.brakes[index].next_look {
            return;
        }
        let moment = self.lately();
        let (room_bytes, cpu) = (moment.room_bytes().unwrap_or(0), moment.uses[index].cpu);
        let (neighbour_bytes, brake) = (moment.neighbour_bytes, &mut self.brakes[index]);
        let has_grown =
            std::mem::replace(&mut brake.neighbour_bytes, neighbour_bytes) < neighbour_bytes;
        let look = Look { room_bytes, need: brake.need, lateness: Duration::ZERO, cpu };
        brake.rules.delay = if has_quota { LONGEST_THROTTLE } else { Duration::ZERO };
        let is_holding = brake.rules.holds(self.now, look, || has_grown);
        brake.status.holds += u64::from(brake.status.is_holding && !is_holding);
        brake.status.is_holding = is_holding;
        brake.status.guard = brake.rules.reserve_bytes().map(|bytes| (LIMIT_ID, bytes));
        brake.next_look = self.now + brake.rules.wait(room_bytes);
    }

    pub fn is_holding(&self, index: usize) -> bool {
        self.brakes[index].status.is_holding
    }

    /// Whether another's brake has stopped this process.
    pub fn is_stopped(&self, index: usize, has_brake: bool) -> bool {
        let own = if has_brake { self.brakes[index].need } else { Need::None };
        self.brakes.iter().any(|brake| brake.status.is_holding && brake.need.may_stop(own))
    }

    fn lately(&mut self) -> &Moment {
        &self.moments[self.random.usize(..self.moments.len())]
    }

    /// Everyone's advice. A process that the divider cannot measure is as large as it last said.
    fn divide(
        &mut self,
        now: Duration,
        divider: &mut Divider,
        is_measured: impl Fn(usize) -> bool,
    ) -> Vec<Advice> {
        let moment = self.lately();
        let swap_free_bytes = moment.swap_bytes.saturating_sub(moment.swapped_bytes());
        let machine = Limit { limit_bytes: 1 << 40, used_bytes: 1 << 36, ..Limit::default() };
        let limits = [machine, moment.limit()];
        let count = self.reports.len();
        let usage = |index| {
            let own = self.lately().usage(index);
            let said = self.reports[index].rss_bytes.get().unwrap_or(0);
            if is_measured(index) { own } else { Usage { rss_bytes: said, ..own } }
        };
        let usages: Vec<Usage> = (0..count).map(usage).collect();
        let chain = &Chain { limits: vec![1, 0], swap_free_bytes };
        let member = |(&Usage { rss_bytes, swap_bytes, .. }, report)| Member {
            chain,
            rss_bytes,
            swap_bytes,
            report,
        };
        let members: Vec<Member> = usages.iter().zip(&self.reports).map(member).collect();
        let budgets = divider.divide(now, &limits, &members, &[]).budgets;
        let swap_free_bytes = swap_free_bytes.into();
        budgets.iter().map(|due| Advice { swap_free_bytes, ..due.advice() }).collect()
    }
}

/// One process's view of the machine.
pub struct Simulated {
    machine: Rc<RefCell<Machine>>,
    index: usize,
    divider: Divider,
}

impl Simulated {
    pub fn new(machine: Rc<RefCell<Machine>>, index: usize) -> Self {
        Self { machine, index, divider: Divider::default() }
    }
}

impl Surroundings for Simulated {
    fn usage(&self) -> Option<(Usage, u64)> {
        Some((self.machine.borrow().moments[0].usage(self.index), 0))
    }

    fn cpu_time(&self) -> Duration {
        self.machine.borrow().moments[0].uses[self.index].cpu
    }

    fn wants_cpu(&self) -> bool {
        self.machine.borrow().moments[0].uses[self.index].wants_cpu
    }

    fn ask_brake(&self, need: Need) -> Status {
        let brake = &mut self.machine.borrow_mut().brakes[self.index];
        if std::mem::replace(&mut brake.need, need) != need {
            brake.next_look = Duration::ZERO;
        }
        brake.status.is_holding &= need >= Need::Time;
        brake.status
    }

    fn has_agent(&self) -> bool {
        self.machine.borrow().agent.is_some()
    }

    fn agents_advice(&self) -> Option<Advice> {
        self.machine.borrow().agent.as_ref()?.advice.get(self.index).copied()
    }

    fn own_advice(
        &mut self,
        now: Duration,
        _: Usage,
        own: &mut Report,
        _: Advice,
        _: &Log,
    ) -> Advice {
        let mut machine = self.machine.borrow_mut();
        machine.reports[self.index] = *own;
        machine.divide(now, &mut self.divider, |index| index == self.index)[self.index]
    }

    fn publish(&self, report: &Report, is_news: bool) {
        let mut machine = self.machine.borrow_mut();
        machine.reports[self.index] = *report;
        machine.agent.iter_mut().filter(|_| is_news).for_each(|agent| agent.alarm_bytes = 0);
    }
}
