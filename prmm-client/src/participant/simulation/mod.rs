//! The real division and the real participant, on a virtual clock, against model heaps and a model
//! neighbour under one limit with no swap. It finds faults in the loop, and says nothing of speed.
//!
//! With `PRMM_TRACE` set to a part of what a failure names, the course of that run is printed.

mod machine;
mod moments;
mod runtime;
mod scenarios;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use machine::{Machine, Simulated};
use runtime::{Program, Runtime};

use super::Participant;
use crate::units::MIB;

const STEP: Duration = Duration::from_millis(2);
/// Participants check, and the course is noted, once in this many steps.
const STEPS_A_CHECK: u32 = 5;

/// A figure in MiB that runs straight between these seconds, and is level before and after them.
#[derive(Clone, Debug)]
struct Course(Vec<(f64, f64)>);

impl Course {
    fn level(mib: f64) -> Self {
        Self(vec![(0.0, mib)])
    }

    fn bytes(&self, now: Duration) -> f64 {
        let seconds = now.as_secs_f64();
        let next = self.0.partition_point(|&(at, _)| at <= seconds);
        let [(from, low), (to, high)] =
            [next.saturating_sub(1), next.min(self.0.len() - 1)].map(|index| self.0[index]);
        let part = if to > from { (seconds - from) / (to - from) } else { 0.0 };
        (low + (high - low) * part) * MIB as f64
    }
}

#[derive(Clone, Debug)]
struct Scenario {
    limit: Course,
    neighbour: Course,
    programs: Vec<Program>,
    seconds: f64,
}

/// One program at one time. Sizes are in MiB, and counts are since the start.
#[derive(Clone, Copy, Debug)]
struct Note {
    seconds: f64,
    budget: f64,
    size: f64,
    live: f64,
    forced: u32,
    /// The time for which it was not paused.
    working_seconds: f64,
}

/// What each program did in one run.
struct Outcome {
    name: String,
    notes: Vec<Vec<Note>>,
}

impl Scenario {
    /// It fails at any step at which the limit is passed.
    fn run(&self, has_agent: bool, seed: u64) -> Outcome {
        let name = {
            let kinds: Vec<_> = self.programs.iter().map(|program| program.kind).collect();
            format!("{kinds:?} in {:.0?} MiB, agent: {has_agent}, seed {seed}", self.limit.0)
        };
        let machine = Rc::new(RefCell::new(Machine::new(self.programs.len(), has_agent, seed)));
        let start = |(index, program): (usize, &Program)| {
            let runtime = Runtime::new(program.clone(), seed + index as u64);
            let surroundings = Simulated::new(machine.clone(), index);
            (Participant::new(program.options(), surroundings, Duration::ZERO), runtime)
        };
        let mut running: Vec<_> = self.programs.iter().enumerate().map(start).collect();
        let mut notes = vec![Vec::new(); running.len()];
        let is_traced = std::env::var("PRMM_TRACE").is_ok_and(|part| name.contains(&part));
        for step in 0..(self.seconds / STEP.as_secs_f64()) as u32 {
            let now = STEP * step;
            let (limit, neighbour) = (self.limit.bytes(now), self.neighbour.bytes(now));
            let uses = running.iter().map(|(_, runtime)| (runtime.size_bytes(), runtime.cpu));
            let used = machine.borrow_mut().advance(now, limit as u64, neighbour as u64, uses);
            assert!(used <= limit as u64, "killed at {now:?}: {name}");
            for (index, (participant, runtime)) in running.iter_mut().enumerate() {
                runtime.advance(now, participant);
                if step % STEPS_A_CHECK != 0 {
                    continue;
                }
                runtime.check(now, participant);
                let mib = |bytes: u64| (bytes / MIB) as f64;
                let note = Note {
                    seconds: now.as_secs_f64(),
                    budget: mib(participant.advice.budget_bytes.get().unwrap_or(0)),
                    size: mib(runtime.size_bytes()),
                    live: mib(self.programs[index].live.bytes(now) as u64),
                    forced: runtime.forced,
                    working_seconds: runtime.working.as_secs_f64(),
                };
                if is_traced && step % (10 * STEPS_A_CHECK) == 0 {
                    println!("{index} {note:.1?} neighbour {}", mib(neighbour as u64));
                }
                notes[index].push(note);
            }
        }
        Outcome { name, notes }
    }
}

impl Outcome {
    /// Each program's notes in `seconds`.
    fn during(&self, seconds: &Range<f64>) -> impl Iterator<Item = &[Note]> {
        self.notes.iter().map(|notes| {
            let place = |time: f64| notes.partition_point(|note| note.seconds < time);
            &notes[place(seconds.start)..place(seconds.end)]
        })
    }

    /// No collection is forced, and a budget stays within a tenth. Between peers, whose shares
    /// follow the noise in each other's collections, it is a quarter.
    fn is_steady(&self, seconds: Range<f64>) -> &Self {
        self.forces_none(seconds.clone());
        let part = if self.notes.len() > 1 { 0.75 } else { 0.9 };
        for notes in self.during(&seconds) {
            let budgets = || notes.iter().map(|note| note.budget);
            let (least, most) = (budgets().fold(f64::MAX, f64::min), budgets().fold(0.0, f64::max));
            assert!(least >= part * most, "{least} to {most} MiB in {seconds:?}: {}", self.name);
        }
        self
    }

    fn forces_none(&self, seconds: Range<f64>) -> &Self {
        self.forces_at_most(0, seconds)
    }

    fn forces_at_most(&self, most: u32, seconds: Range<f64>) -> &Self {
        for notes in self.during(&seconds) {
            let forced = notes[notes.len() - 1].forced - notes[0].forced;
            assert!(forced <= most, "{forced} forced in {seconds:?}: {}", self.name);
        }
        self
    }

    /// Budgets turn back by more than a tenth at most this often. A cut for a neighbour's growth
    /// that is lifted when it stops is one turn.
    fn turns_at_most(&self, most: u32, seconds: Range<f64>) -> &Self {
        for notes in self.during(&seconds) {
            let (mut furthest, mut way, mut turns) = (notes[0].budget, 0.0, 0);
            for note in notes {
                let change = note.budget - furthest;
                if change * way > 0.0 || change.abs() > furthest / 10.0 {
                    turns += u32::from(change * way < 0.0);
                    (furthest, way) = (note.budget, change.signum());
                }
            }
            assert!(turns <= most, "{turns} turns in {seconds:?}: {}", self.name);
        }
        self
    }

    /// Each program works for a third of the time, and its budget holds its live data.
    fn starves_none(&self, seconds: Range<f64>) -> &Self {
        for notes in self.during(&seconds) {
            let (first, last) = (notes[0], notes[notes.len() - 1]);
            let share =
                (last.working_seconds - first.working_seconds) / (last.seconds - first.seconds);
            assert!(
                share > 1.0 / 3.0 && last.budget > last.live,
                "it works {share:.2} of {seconds:?}, at {last:?}: {}",
                self.name
            );
        }
        self
    }

    fn has_budget_of(&self, least_mib: f64, seconds: Range<f64>) -> &Self {
        for note in self.during(&seconds).flatten() {
            assert!(note.budget >= least_mib, "under {least_mib} MiB: {note:?}: {}", self.name);
        }
        self
    }

    fn has_size(&self, program: usize, mib: Range<f64>, seconds: Range<f64>) -> &Self {
        for note in self.during(&seconds).nth(program).unwrap() {
            assert!(mib.contains(&note.size), "not {mib:?} MiB: {note:?}: {}", self.name);
        }
        self
    }
}
