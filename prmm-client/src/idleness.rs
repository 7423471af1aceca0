//! Notices that the program has stopped working.

use std::time::Duration;

pub use crate::clock::others_cpu_time;
use crate::task::Task;

/// It is idle once it has used no more than the second of these in the first, and has not
/// collected. A runtime's timers and an adapter's thread can take half of that.
const SPELL: (Duration, Duration) = (Duration::from_secs(5), Duration::from_millis(250));
/// A runtime that has not checked for this long checks only as it works, and so has just woken.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);

/// Whether any thread of process `pid`, or else of this one, runs or waits for a core, but for the caller.
pub fn wants_cpu(pid: Option<u32>) -> bool {
    let own = rustix::thread::gettid().as_raw_pid();
    Task::kept(pid).threads().any(|it| it.id != own && it.is_running())
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Idleness {
    seen_at: Duration,
    /// The time and the CPU time at which the present spell began.
    began: (Duration, Duration),
    is_idle: bool,
    is_news: bool,
    /// Its least size since that was last said.
    rested_bytes: u64,
}

impl Idleness {
    /// `wants_cpu` is asked only when it has had next to none.
    pub fn observe(&mut self, now: Duration, cpu: Duration, wants_cpu: impl FnOnce() -> bool) {
        let was_silent = now > std::mem::replace(&mut self.seen_at, now) + LONGEST_SILENCE;
        if was_silent || cpu > self.began.1 + SPELL.1 {
            (self.began, self.is_idle, self.is_news) = ((now, cpu), false, false);
        } else if now >= self.began.0 + SPELL.0 {
            self.is_news = !self.is_idle && !wants_cpu();
            (self.began, self.is_idle) = ((now, cpu), self.is_idle || self.is_news);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.is_idle && self.seen_at != Duration::ZERO
    }

    /// The next look begins a new spell.
    pub fn collected(&mut self) {
        self.seen_at = Duration::ZERO;
    }

    /// True once each time that it goes idle, if it has grown by an eighth since the last. The
    /// collection that follows uses the CPU too, and must not bring on another.
    pub fn take_news(&mut self, size_bytes: u64) -> bool {
        let has_grown = size_bytes > self.rested_bytes + self.rested_bytes / 8;
        let is_news = std::mem::take(&mut self.is_news) && has_grown;
        self.rested_bytes = if is_news { size_bytes } else { self.rested_bytes.min(size_bytes) };
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a core that a busy program gets on a crowded machine.
    const STARVED: f64 = 0.02;

    /// The seconds at which it is said to have gone idle, from its share of a core in each.
    /// It grows by `bytes` in a second of CPU time.
    fn said_at(every_ms: usize, bytes: u64, cores: impl Fn(u64) -> f64) -> Vec<u64> {
        let (mut idleness, mut cpu) = (Idleness::default(), Duration::ZERO);
        let is_said = |now: &Duration| {
            cpu += Duration::from_millis(every_ms as u64).mul_f64(cores(now.as_secs()));
            idleness.observe(*now, cpu, || cores(now.as_secs()) == STARVED);
            idleness.take_news(100 + bytes * cpu.as_secs())
        };
        let times = (100_000..160_000).step_by(every_ms).map(Duration::from_millis);
        times.filter(is_said).map(|now| now.as_secs()).collect()
    }

    #[test]
    fn a_program_that_is_starved_of_cpu_is_not_idle() {
        assert_eq!(said_at(100, 5, |at| if at < 130 { STARVED } else { 0.0 }), [130]);
    }

    #[test]
    fn each_rest_is_said_once_and_light_work_or_a_rare_check_is_no_rest() {
        let bursts = |at| if at % 30 < 10 { 2.0 } else { 0.005 };
        assert_eq!((said_at(100, 5, bursts), said_at(100, 0, bursts)), (vec![105, 134], vec![105]));
        assert_eq!([said_at(100, 5, |_| 0.08), said_at(6000, 5, |_| 0.0)], [[], []]);
    }
}
