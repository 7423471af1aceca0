//! Notices that the program has stopped working.

use std::time::Duration;

pub use crate::clock::others_cpu_time;
use crate::task::Task;

/// It is idle once it has used no more than the second of these in the first, and has not
/// collected. A runtime's timers and an adapter's thread can take half of that.
const SPELL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_millis(250));
/// It stands still once no spell of the first of these has had more CPU time than the second, which is
/// what health checks take. With a spell in which to collect, that is well within half a minute.
const STILL: (Duration, Duration) = (Duration::from_secs(15), Duration::from_millis(100));
/// A runtime that has not checked for this long checks only as it works, and so has just woken.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
/// How far apart the checks of an idle program are, which is safely under that.
pub const LONGEST_REST: Duration = Duration::from_millis(1600);

/// Whether any thread of process `pid`, or else of this one, runs or waits for a core, but for the caller.
pub fn wants_cpu(pid: Option<u32>) -> bool {
    let own = rustix::thread::gettid().as_raw_pid();
    Task::kept(pid).threads().any(|it| it.id != own && it.is_running())
}

/// The id of each of this process's other threads, and the system call in which it is waiting.
pub fn others_calls() -> impl Iterator<Item = (i32, Option<std::ffi::c_long>)> {
    let own = rustix::thread::gettid().as_raw_pid();
    Task::kept(None).threads().filter(move |it| it.id != own).map(|it| (it.id, it.system_call()))
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Idleness {
    seen_at: Duration,
    /// The time and the CPU time at which the present spell began.
    began: (Duration, Duration),
    is_idle: bool,
    /// When it last used more CPU time than an idle program does.
    worked_at: Duration,
    /// The same for one that stands still, with its CPU time then.
    stirred: (Duration, Duration),
}

impl Idleness {
    /// `wants_cpu` is asked only when it has had next to none.
    pub fn observe(&mut self, now: Duration, cpu: Duration, wants_cpu: impl FnOnce() -> bool) {
        let was_silent = now > std::mem::replace(&mut self.seen_at, now) + LONGEST_SILENCE;
        let used = cpu.saturating_sub(self.began.1);
        if was_silent || cpu > self.began.1.max(self.stirred.1) + STILL.1 {
            self.stirred = (now, cpu);
        }
        if was_silent || used > SPELL.1 {
            self.worked_at = if used > SPELL.1 { now } else { self.worked_at };
            (self.began, self.is_idle) = ((now, cpu), false);
        } else if now >= self.began.0 + SPELL.0 {
            (self.began, self.is_idle) = ((now, cpu), self.is_idle || !wants_cpu());
            self.stirred = if self.is_idle { self.stirred } else { (now, cpu) };
        }
    }

    pub fn is_idle(&self) -> bool {
        self.is_idle && self.seen_at != Duration::ZERO
    }

    pub(crate) fn stands_still(&self) -> bool {
        self.is_idle() && self.seen_at >= self.stirred.0 + STILL.0
    }

    /// Its CPU time as the present spell began.
    pub(crate) fn cpu(&self) -> Duration {
        self.began.1
    }

    pub(crate) fn worked_at(&self) -> Duration {
        self.worked_at
    }

    /// The next look begins a new spell.
    pub fn collected(&mut self) {
        self.seen_at = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a core that a busy program gets on a crowded machine.
    const STARVED: f64 = 0.015;

    /// The first second in which it is idle, and in which it stands still, from its share of a core in each.
    fn first_at(every_ms: usize, cores: impl Fn(u64) -> f64) -> [Option<u64>; 2] {
        let (mut idleness, mut cpu, mut first) = (Idleness::default(), Duration::ZERO, [None; 2]);
        for now in (100_000..160_000).step_by(every_ms).map(Duration::from_millis) {
            cpu += Duration::from_millis(every_ms as u64).mul_f64(cores(now.as_secs()));
            idleness.observe(now, cpu, || cores(now.as_secs()) == STARVED);
            let states = [idleness.is_idle(), idleness.stands_still()];
            first = [0, 1].map(|at| first[at].or(states[at].then_some(now.as_secs())));
        }
        first
    }

    #[test]
    fn a_program_that_is_starved_of_cpu_is_not_idle() {
        assert_eq!(first_at(100, |at| if at < 130 { STARVED } else { 0.0 }), [130, 140].map(Some));
    }

    #[test]
    fn light_work_is_not_standing_still_and_a_rare_check_is_no_rest() {
        assert_eq!(first_at(100, |at| if at < 110 { 2.0 } else { 0.005 }), [114, 124].map(Some));
        assert_eq!(first_at(100, |_| 0.03), [Some(105), None]);
        assert_eq!([first_at(100, |_| 0.08), first_at(6000, |_| 0.0)], [[None; 2]; 2]);
    }
}
