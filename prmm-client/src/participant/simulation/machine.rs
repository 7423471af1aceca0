//! The model kernel and agent. Each figure that they read is late, by a time of its own.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use prmm_budget::limit::{Chain, Limit};
use prmm_budget::{Divider, Member};
use prmm_common::whiteboard::{Advice, Report};

use super::super::Surroundings;
use crate::options::Log;
use crate::pressure::Usage;

/// On busy cores a reader may be put off this many steps between one file and the next.
const MOST_LATENESS: usize = 5;
/// The agent's tick, and its shortest when a report or an eighth of the headroom's going wakes it.
const TICK: (Duration, Duration) = (Duration::from_millis(250), Duration::from_millis(20));

#[derive(Clone, Default)]
struct Moment {
    limit_bytes: u64,
    used_bytes: u64,
    /// Each process's size and CPU time.
    uses: Vec<(u64, Duration)>,
}

#[derive(Default)]
struct Agent {
    divider: Divider,
    advice: Vec<Advice>,
    ticked_at: Duration,
    /// The use at which the probes wake it.
    alarm_bytes: u64,
}

pub struct Machine {
    /// The newest first.
    moments: VecDeque<Moment>,
    reports: Vec<Report>,
    agent: Option<Agent>,
    random: fastrand::Rng,
}

impl Machine {
    pub fn new(processes: usize, has_agent: bool, seed: u64) -> Self {
        let uses = vec![Default::default(); processes];
        Self {
            moments: [Moment { uses, ..Moment::default() }].into(),
            reports: vec![Report::default(); processes],
            agent: has_agent.then(Agent::default),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Gives what is in use now.
    pub fn advance(
        &mut self,
        now: Duration,
        limit_bytes: u64,
        neighbour_bytes: u64,
        uses: impl Iterator<Item = (u64, Duration)>,
    ) -> u64 {
        let uses: Vec<_> = uses.collect();
        let used_bytes = neighbour_bytes + uses.iter().map(|(bytes, _)| bytes).sum::<u64>();
        self.moments.truncate(if now.is_zero() { 0 } else { MOST_LATENESS });
        self.moments.push_front(Moment { limit_bytes, used_bytes, uses });
        if let Some(mut agent) = self.agent.take() {
            let period = if used_bytes >= agent.alarm_bytes { TICK.1 } else { TICK.0 };
            if now >= agent.ticked_at + period {
                agent.advice = self.divide(now, &mut agent.divider, |_| true);
                agent.alarm_bytes = used_bytes + limit_bytes.saturating_sub(used_bytes) / 8;
                agent.ticked_at = now;
            }
            self.agent = Some(agent);
        }
        used_bytes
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
        let &Moment { limit_bytes, used_bytes, .. } = self.lately();
        let count = self.reports.len();
        let size = |index| match is_measured(index) {
            true => self.lately().uses[index].0,
            false => self.reports[index].rss_bytes.get().unwrap_or(0),
        };
        let sizes: Vec<u64> = (0..count).map(size).collect();
        let chain = Chain { limits: vec![0], swap_free_bytes: 0 };
        let members: Vec<Member> = (0..)
            .zip(sizes.into_iter().zip(&self.reports))
            .map(|(id, (rss_bytes, report))| Member {
                id,
                chain: &chain,
                rss_bytes,
                swap_bytes: 0,
                report,
            })
            .collect();
        let limit = Limit { limit_bytes, used_bytes, ..Limit::default() };
        divider.divide(now, &[limit], &members).budgets.iter().map(|due| due.advice()).collect()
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
        let rss_bytes = self.machine.borrow().moments[0].uses[self.index].0;
        Some((Usage { rss_bytes, ..Usage::default() }, 0))
    }

    fn cpu_time(&self) -> Duration {
        self.machine.borrow().moments[0].uses[self.index].1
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
