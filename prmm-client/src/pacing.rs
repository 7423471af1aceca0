//! Keeps collection from starving the program (Sagonas and Wilhelmsson 2004, sections 5.1 and 6.3).

use std::collections::VecDeque;
use std::str::FromStr;
use std::time::Duration;

use crate::units::{self, ParseError};

/// The window over which mutator utilisation is kept up.
const WINDOW: Duration = Duration::from_secs(1);
/// Pauses older than this cannot matter, unless one collection takes half a minute.
const MEMORY: Duration = Duration::from_secs(60);
const MOST_PAUSES: usize = 4096;
/// Pauses shorter than the first are remembered as one, until they add up to the second.
const JOINED: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(10));

/// How much a collector that works in steps does in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantum {
    /// This many live bytes.
    Work(u64),
    /// Whatever fits in this time.
    Time(Duration),
}

/// How far a collection in steps has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    /// How long this step took.
    pub duration: Duration,
    /// The live bytes that it dealt with: the paper's ΔGC.
    pub done_bytes: u64,
    /// The most that can remain, if all of it is live.
    pub remaining_bytes: u64,
    /// The space that the program can allocate in until the collection ends: the paper's f.
    pub free_bytes: u64,
}

impl Quantum {
    /// What the program may allocate before the next step, so that the collection ends in time.
    pub fn allowance_bytes(self, step: &Step) -> u64 {
        match self {
            Self::Work(bytes) => bytes.min(step.free_bytes),
            Self::Time(_) => {
                step.free_bytes / step.remaining_bytes.div_ceil(step.done_bytes.max(1)).max(1)
            }
        }
    }
}

/// A time such as `2ms`, or else a size such as `256K`.
impl FromStr for Quantum {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text.trim_end().ends_with(['s', 'S']) {
            units::parse_duration(text).map(Self::Time)
        } else {
            units::parse_size(text).map(Self::Work)
        }
    }
}

/// Remembers recent pauses, and says when another would keep utilisation above the floor.
#[derive(Clone, Debug)]
pub struct Pacer {
    floor: f64,
    /// The start and end of each pause.
    pauses: VecDeque<(Duration, Duration)>,
}

impl Pacer {
    /// `floor` is the least share of any second that the program is to have.
    pub fn new(floor: f64) -> Self {
        Self { floor: floor.clamp(0.0, 0.99), pauses: VecDeque::new() }
    }

    /// Notes a pause that ended at `end`.
    pub fn record(&mut self, end: Duration, mut length: Duration) {
        let is_near = |&mut (start, last): &mut (Duration, Duration)| {
            length < JOINED.0 && last - start < JOINED.1 && end.saturating_sub(last) < JOINED.1
        };
        if let Some((start, last)) = self.pauses.pop_back_if(is_near) {
            length += last - start;
        }
        while self.pauses.len() >= MOST_PAUSES
            || self.pauses.front().is_some_and(|&(_, old)| old + MEMORY < end)
        {
            self.pauses.pop_front();
        }
        self.pauses.push_back((end.saturating_sub(length), end));
    }

    /// How long after `now` a pause of `length` may start. One that is by itself too long for the
    /// window is judged over a window that it just fits.
    pub fn wait(&self, now: Duration, length: Duration) -> Duration {
        let length = length.min(MEMORY);
        let window = WINDOW.max(length.div_f64(1.0 - self.floor));
        // The worst window ends as the new pause does. Going back, find the earliest time at
        // which it may start without taking in too much of the earlier pauses.
        let mut allowed = window.mul_f64(1.0 - self.floor).saturating_sub(length);
        let is_in_window = |&&(_, end): &&(Duration, Duration)| end + window > length + now;
        for &(start, end) in self.pauses.iter().rev().take_while(is_in_window) {
            match allowed.checked_sub(end - start) {
                Some(left) => allowed = left,
                None => return (end - allowed + window).saturating_sub(length + now),
            }
        }
        Duration::ZERO
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn allowances_are_the_papers() {
        // 800 left at 100 a step is 8 steps, so each may allocate an eighth of the free space.
        let step =
            Step { done_bytes: 100, remaining_bytes: 800, free_bytes: 4000, ..Step::default() };
        assert_eq!(Quantum::Time(ms(1)).allowance_bytes(&step), 500);
        assert_eq!(Quantum::Work(100).allowance_bytes(&step), 100);
        assert_eq!(
            ["2ms".parse(), "2M".parse()],
            [Ok(Quantum::Time(ms(2))), Ok(Quantum::Work(2 << 20))]
        );
    }

    #[test]
    fn a_pause_waits_until_enough_of_the_last_has_left_the_window() {
        let mut pacer = Pacer::new(0.5);
        pacer.record(ms(10_300), ms(300));
        assert_eq!(pacer.wait(ms(10_300), ms(200)), ms(0));
        assert_eq!(pacer.wait(ms(10_300), ms(300)), ms(500));
        assert_eq!(pacer.wait(ms(10_300), ms(2000)), ms(2000));
    }

    #[test]
    fn very_many_short_pauses_are_all_counted() {
        let (mut pacer, step) = (Pacer::new(0.5), Duration::from_micros(3));
        (1..=200_000).for_each(|count| pacer.record(ms(1000) + step * count, step));
        assert_eq!(pacer.wait(ms(1600), ms(0)), ms(500));
        assert_eq!(pacer.pauses.len(), 60);
    }

    proptest! {
        #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(2004), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_second_is_more_than_half_pauses(lengths in prop::collection::vec(1..500u64, 1..40)) {
            let (mut pacer, mut now, mut paused) = (Pacer::new(0.5), ms(1000), Vec::new());
            for length in lengths.into_iter().map(ms) {
                now += pacer.wait(now, length);
                paused.resize(now.as_millis() as usize, 0);
                now += length;
                paused.resize(now.as_millis() as usize, 1);
                pacer.record(now, length);
            }
            let mut in_window = 0;
            for at in 1000..paused.len() {
                in_window += paused[at] - paused[at - 1000];
                prop_assert!(in_window <= 500);
            }
        }
    }
}
