//! The real division, participant and rules of the brake, on a virtual clock, against model heaps and
//! a model neighbour under one limit. It finds faults in the loop, and says nothing of speed.
//!
//! With `PRMM_TRACE` set to a part of what a failure names, the course of that run is printed.

mod machine;
mod mixes;
mod moments;
mod runtime;
mod scenarios;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use machine::{Machine, Moment, Simulated};
use runtime::{Kind, Program, Runtime};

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

/// It allocates 500 MiB a second, and takes a few seconds to build its live data.
fn busy(kind: Kind, live_mib: f64) -> Program {
    Program {
        kind,
        live: Course(vec![(0.0, 1.0), (live_mib / 50.0, live_mib)]),
        rate: Course::level(500.0),
        outside: Course::level(30.0),
        cold_mib: 0,
        cores: 1.0,
        least_mib: None,
        default_mib: None,
        is_dear_to_shrink: false,
        has_brake: kind != Kind::NonMoving,
    }
}

#[derive(Clone, Debug)]
struct Scenario {
    limit: Course,
    swap_mib: u64,
    /// The files that are being read.
    files_mib: u64,
    /// By its own clock, which stands while it is held.
    neighbour: Course,
    programs: Vec<Program>,
    seconds: f64,
}

fn under(limit_mib: f64, programs: impl Into<Vec<Program>>) -> Scenario {
    let (limit, neighbour) = (Course::level(limit_mib), Course::level(0.0));
    Scenario {
        limit,
        swap_mib: 0,
        files_mib: 0,
        neighbour,
        programs: programs.into(),
        seconds: 60.0,
    }
}

/// Who sizes the heaps.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    LeftAlone,
    Agent,
    NoAgent,
    AgentStopsAt(f64),
}

/// One program at one time. Sizes are in MiB, and counts are since the start.
#[derive(Clone, Copy, Debug)]
struct Note {
    seconds: f64,
    budget: f64,
    size: f64,
    live: f64,
    forced: u32,
    /// The time for which its brake has held.
    held_seconds: f64,
    /// The time for which it was not paused.
    working_seconds: f64,
}

/// What each program did in one run.
struct Outcome {
    name: String,
    notes: Vec<Vec<Note>>,
    /// The most that was held under the limit.
    peak_mib: f64,
}

impl Scenario {
    fn beside(self, points: &[(f64, f64)]) -> Self {
        Self { neighbour: Course(points.into()), ..self }
    }

    /// An error is a kill.
    fn run(&self, mode: Mode, seed: u64) -> Result<Outcome, String> {
        let name = {
            let kinds: Vec<_> = self.programs.iter().map(|program| program.kind).collect();
            format!("{kinds:?} in {:.0?} MiB, {mode:?}, seed {seed}", self.limit.0)
        };
        let has_agent = matches!(mode, Mode::Agent | Mode::AgentStopsAt(_));
        let machine = Rc::new(RefCell::new(Machine::new(self.programs.len(), has_agent, seed)));
        if let Mode::AgentStopsAt(seconds) = mode {
            machine.borrow_mut().agent_stops_at = Duration::from_secs_f64(seconds);
        }
        let start = |(index, program): (usize, &Program)| {
            let surroundings = Simulated::new(machine.clone(), index);
            let join = || Participant::new(program.options(), surroundings, Duration::ZERO);
            Runtime::new(program.clone(), (mode != Mode::LeftAlone).then(join), seed + index as u64)
        };
        let mut runtimes: Vec<_> = self.programs.iter().enumerate().map(start).collect();
        let (mut notes, mut held) = (vec![Vec::new(); runtimes.len()], vec![0.0; runtimes.len()]);
        let (mut neighbours_clock, mut peak_bytes) = (Duration::ZERO, 0);
        let is_traced = std::env::var("PRMM_TRACE").is_ok_and(|part| name.contains(&part));
        is_traced.then(|| println!("{self:?}"));
        let mib = |bytes: u64| (bytes / MIB) as f64;
        for step in 0..(self.seconds / STEP.as_secs_f64()) as u32 {
            let now = STEP * step;
            let moment = Moment {
                limit_bytes: self.limit.bytes(now) as u64,
                swap_bytes: self.swap_mib * MIB,
                neighbour_bytes: self.neighbour.bytes(neighbours_clock) as u64,
                files_bytes: self.files_mib * MIB,
                uses: runtimes.iter().map(Runtime::usage).collect(),
            };
            moment.room_bytes().ok_or_else(|| format!("killed at {now:?}: {name}"))?;
            let neighbour = mib(moment.neighbour_bytes);
            peak_bytes = moment.held_bytes().max(peak_bytes);
            machine.borrow_mut().advance(now, moment);
            let is_any_holding = (0..runtimes.len()).any(|at| machine.borrow().is_holding(at));
            neighbours_clock += if is_any_holding { Duration::ZERO } else { STEP };
            for (index, (runtime, program)) in runtimes.iter_mut().zip(&self.programs).enumerate() {
                let is_holding = machine.borrow().is_holding(index);
                let is_stopped = machine.borrow().is_stopped(index, program.has_brake);
                held[index] += if is_holding { STEP.as_secs_f64() } else { 0.0 };
                runtime.advance(now, is_holding || is_stopped);
                if runtime.has_cpu(now) && program.has_brake {
                    machine.borrow_mut().brake(index, program.cores < 1.0);
                }
                if step % STEPS_A_CHECK != 0 {
                    continue;
                }
                if runtime.has_cpu(now) {
                    runtime.check(now);
                }
                let allowed = runtime.participant.as_ref().and_then(Participant::allowed_bytes);
                let note = Note {
                    seconds: now.as_secs_f64(),
                    budget: mib(allowed.unwrap_or(0)),
                    size: mib(runtime.usage().bytes),
                    live: mib(program.live.bytes(now) as u64),
                    forced: runtime.forced,
                    held_seconds: held[index],
                    working_seconds: runtime.working.as_secs_f64(),
                };
                if is_traced && step % (10 * STEPS_A_CHECK) == 0 {
                    println!("{index} {note:.1?} neighbour {neighbour}");
                }
                notes[index].push(note);
            }
        }
        Ok(Outcome { name, notes, peak_mib: mib(peak_bytes) })
    }

    /// Runs it with the agent and without.
    fn check(&self, check: impl Fn(&Outcome) -> &Outcome) {
        for mode in [Mode::Agent, Mode::NoAgent] {
            check(&self.run(mode, 1).unwrap());
        }
    }

    /// Adds a neighbour that from `second` on takes, at `speed` MiB a second, what heaps that are left
    /// alone would leave, less a sixteenth of them.
    fn beside_all_that_fits(self, second: f64, speed: f64) -> Self {
        let peak_mib = self.run(Mode::LeftAlone, 0).unwrap().peak_mib;
        let room_mib = self.limit.0[0].1 + self.swap_mib as f64;
        let mib = (room_mib - peak_mib * 17.0 / 16.0).max(0.0);
        self.beside(&[(second, 0.0), (second + mib / speed, mib)])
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

    /// Nobody is held, no collection is forced, and a budget stays within a tenth. Between peers, whose
    /// shares follow the noise in each other's collections, it is a third.
    fn is_steady(&self, seconds: Range<f64>) -> &Self {
        self.forces_none(seconds.clone()).holds_at_most(0.0, seconds.clone());
        let part = if self.notes.len() > 1 { 0.67 } else { 0.9 };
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

    fn holds_at_most(&self, most_seconds: f64, seconds: Range<f64>) -> &Self {
        for notes in self.during(&seconds) {
            let held = notes[notes.len() - 1].held_seconds - notes[0].held_seconds;
            assert!(held <= most_seconds, "held for {held:.2} s in {seconds:?}: {}", self.name);
        }
        self
    }

    /// Each program works for a quarter of the time, and its budget holds its live data.
    fn starves_none(&self, seconds: Range<f64>) -> &Self {
        for notes in self.during(&seconds) {
            let (first, last) = (notes[0], notes[notes.len() - 1]);
            let share =
                (last.working_seconds - first.working_seconds) / (last.seconds - first.seconds);
            assert!(
                share > 0.25 && last.budget > last.live,
                "it works {share:.2} of {seconds:?}, at {last:?}: {}",
                self.name
            );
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
