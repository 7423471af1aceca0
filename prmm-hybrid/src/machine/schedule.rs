//! The one scheduler: turns, waiting and time-outs.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::code::Label;
use super::interpret::{RETURN, Stop, mark};
use super::signals::Ties;
use super::value::{PID, atom, natural};
use super::{Error, Fault, Machine};
use crate::heap::Term;

/// The calls and returns in a turn, and between looks at the clock and the budget.
const TURN: i32 = 4000;
/// A pid holds its process's number in this many bits, under a count of all that have been spawned.
const NUMBER_BITS: u32 = 26;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Timer {
    #[default]
    Unset,
    Set(Instant),
    Fired,
}

/// What the machine knows of a process. Its terms are the heap's: the first of its registers is its
/// dictionary, and the rest are X registers while it is not running.
#[derive(Default)]
pub struct Process {
    /// `None` once it has ended.
    pub pid: Option<Term>,
    at: Label,
    is_waiting: bool,
    /// How many messages this receive has passed over.
    skipped: usize,
    timer: Timer,
    pub ties: Option<Box<Ties>>,
}

#[derive(Default)]
pub struct Scheduler {
    pub processes: Vec<Process>,
    pub running: usize,
    ready: VecDeque<Term>,
    timers: BTreeSet<(Instant, usize)>,
}

impl Scheduler {
    /// The number of a process that is alive.
    #[inline]
    pub fn find(&self, pid: Term) -> Option<usize> {
        let number = pid.value(PID)? as usize & ((1 << NUMBER_BITS) - 1);
        (self.processes.get(number)?.pid == Some(pid)).then_some(number)
    }

    pub fn own_pid(&self) -> Term {
        self.processes[self.running].pid.unwrap_or(atom::UNDEFINED)
    }

    #[inline]
    pub fn wake(&mut self, number: usize) {
        let process = &mut self.processes[number];
        if std::mem::take(&mut process.is_waiting) {
            self.ready.extend(process.pid);
        }
    }

    pub fn clear_timer(&mut self, number: usize) {
        if let Timer::Set(deadline) = std::mem::take(&mut self.processes[number].timer) {
            self.timers.remove(&(deadline, number));
        }
    }

    fn fire_timers(&mut self) {
        let now = self.timers.first().map(|_| Instant::now());
        while let Some(&(_, number)) =
            self.timers.first().filter(|&&(deadline, _)| Some(deadline) <= now)
        {
            self.timers.pop_first();
            self.processes[number].timer = Timer::Fired;
            self.wake(number);
        }
    }
}

pub fn serial(pid: i64) -> i64 {
    pid >> NUMBER_BITS
}

impl Machine<'_> {
    /// Makes a process that calls a fun, and gives its pid.
    pub fn spawn(&mut self, fun: Term) -> Result<Term, Fault> {
        let (number, scheduler) = (self.heap.spawn(fun), &mut self.scheduler);
        if number >> NUMBER_BITS != 0 {
            self.heap.exit(number);
            return Err(Fault::Error(atom::SYSTEM_LIMIT));
        }
        let pid = Term::immediate(
            PID,
            (self.heap.counts().processes << NUMBER_BITS | number as u64) as i64,
        );
        scheduler
            .processes
            .resize_with(scheduler.processes.len().max(number + 1), Process::default);
        scheduler.processes[number] =
            Process { pid: Some(pid), at: self.start, ..Process::default() };
        scheduler.ready.push_back(pid);
        Ok(pid)
    }

    /// Runs until the process `main` ends, and gives the exit status.
    pub fn schedule(&mut self, main: Term) -> Result<u8, Error> {
        while self.scheduler.find(main).is_some() {
            let Some(pid) = self.scheduler.ready.pop_front() else {
                self.idle()?;
                continue;
            };
            if let Some(number) = self.scheduler.find(pid)
                && let Some(status) = self.take_turn(number)?
            {
                return Ok(status);
            }
        }
        Err(Error::Killed)
    }

    fn take_turn(&mut self, number: usize) -> Result<Option<u8>, Error> {
        self.heap.switch_to(number);
        self.scheduler.running = number;
        let (mut at, process) = (self.scheduler.processes[number].at, self.heap.running_mut());
        if at == self.start {
            process.stack.push(mark(RETURN, self.exit), 1);
            process.registers.insert(0, self.empty_map);
        }
        loop {
            let registers = &mut self.heap.running_mut().registers;
            self.x.iter_mut().zip(registers.drain(1..)).for_each(|(x, term)| *x = term);
            let is_waiting;
            (at, is_waiting) = match self.interpret(at)? {
                Stop::Paused(at, live) => {
                    self.heap.running_mut().registers.extend(&self.x[..live]);
                    (at, false)
                }
                Stop::Waiting(at) => (at, true),
                Stop::Ended(reason) => {
                    self.end(reason);
                    return Ok(None);
                }
                Stop::Halted(status) => return Ok(Some(status)),
            };
            self.governor.safe_point(&mut self.heap)?;
            if is_waiting || self.turn <= 0 {
                let process = &mut self.scheduler.processes[number];
                (process.at, process.is_waiting) = (at, is_waiting);
                self.scheduler.ready.extend(process.pid.filter(|_| !is_waiting));
                return if self.turn <= 0 { self.between_turns().map(|()| None) } else { Ok(None) };
            }
        }
    }

    fn between_turns(&mut self) -> Result<(), Error> {
        self.turn = TURN;
        self.scheduler.fire_timers();
        self.out.flush().map_err(Error::Output)?;
        Ok(self.governor.poll(&mut self.heap)?)
    }

    fn idle(&mut self) -> Result<(), Error> {
        self.between_turns()?;
        if self.scheduler.ready.is_empty() {
            let &(deadline, _) = self.scheduler.timers.first().ok_or(Error::Deadlock)?;
            self.governor.idle(&mut self.heap, deadline)?;
        }
        Ok(())
    }

    #[inline]
    pub fn peek(&self) -> Option<Term> {
        self.heap.running().mailbox.get(self.scheduler.processes[self.scheduler.running].skipped)
    }

    pub fn skip(&mut self) {
        self.scheduler.processes[self.scheduler.running].skipped += 1;
    }

    pub fn end_receive(&mut self, takes: bool) {
        let skipped = std::mem::take(&mut self.scheduler.processes[self.scheduler.running].skipped);
        if takes {
            self.heap.running_mut().mailbox.remove(skipped);
        }
        self.scheduler.clear_timer(self.scheduler.running);
    }

    /// The timer is set the first time that a receive waits.
    pub fn has_timed_out(&mut self, timeout: Term) -> Result<bool, Fault> {
        let number = self.scheduler.running;
        let timer = self.scheduler.processes[number].timer;
        if timeout == atom::INFINITY || timer != Timer::Unset {
            return Ok(timer == Timer::Fired);
        }
        let Some(ms) = natural(timeout).ok().and_then(|ms| u32::try_from(ms).ok()) else {
            self.end_receive(false);
            return Err(Fault::Error(atom::TIMEOUT_VALUE));
        };
        if ms > 0 {
            let deadline = Instant::now() + Duration::from_millis(ms.into());
            self.scheduler.processes[number].timer = Timer::Set(deadline);
            self.scheduler.timers.insert((deadline, number));
        }
        Ok(ms == 0)
    }
}
