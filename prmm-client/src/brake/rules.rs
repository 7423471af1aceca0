//! When the brake looks, holds and lets go. It reads no file and no clock.

use std::time::Duration;

use prmm_budget::reserve::growth_bytes;

use super::Need;

/// From a look that is due to the stop of a neighbour, on busy cores. What a neighbour takes in this
/// time, 48 MiB, also covers what a collection needs before it gives anything back.
pub const REACTION: Duration = Duration::from_micros(23_440);
/// The kernel's default period for a CPU quota. A cgroup that has used its quota stands for the rest.
pub const QUOTA_PERIOD: Duration = Duration::from_millis(100);
/// How long a quota can keep the brake from looking. Threads overrun a small one, and repay that with the
/// whole of the next period.
pub const LONGEST_THROTTLE: Duration = QUOTA_PERIOD.saturating_mul(2);
/// The least and the most time between looks. The second is also that between censuses.
pub const SPACING: (Duration, Duration) = (Duration::from_micros(500), Duration::from_secs(1));
/// The time between looks in a hold, which read the figures of every thread.
const HOLD_SPACING: Duration = Duration::from_millis(2);
/// Looks are spaced for a neighbour this fast. One thread has been seen to take 22 GiB of huge pages a second.
const FASTEST_BYTES_PER_SECOND: f64 = (32u64 << 30) as f64;
/// No hold is longer. On a tenth of a core, ZGC needs about half of it for 100 MiB of live data.
const LONGEST_HOLD: Duration = Duration::from_secs(30);
/// A hold also ends if the runtime has all but stood for this long, as one does that is blocked and
/// cannot collect. ZGC waits for up to two seconds before it gives memory back.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(3);
/// An adapter's polling takes under half of this in that time.
const LEAST_WORK: Duration = Duration::from_millis(45);

/// What one look finds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Look {
    /// What could still be taken before a kill.
    pub room_bytes: u64,
    pub need: Need,
    /// How late a look has lately come at worst. The next may be as late.
    pub lateness: Duration,
    /// What the runtime's threads have used so far.
    pub cpu: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Hold {
    began: Duration,
    /// When the runtime was last seen to have worked, and its CPU time then.
    worked: (Duration, Duration),
}

/// How fast the room has been falling, as a mean over about [`REACTION`].
#[derive(Clone, Copy, Debug, Default)]
struct Fall {
    /// The last look's time and room.
    last: Option<(Duration, u64)>,
    bytes_per_second: f64,
}

impl Fall {
    /// Gives what would be taken at that speed before a neighbour is stopped and the collection begins.
    fn follow(&mut self, now: Duration, room_bytes: Option<u64>) -> u64 {
        let last = std::mem::replace(&mut self.last, room_bytes.map(|bytes| (now, bytes)));
        match last.zip(room_bytes) {
            Some(((then, before), bytes)) if now > then => {
                let speed = before.saturating_sub(bytes) as f64 / (now - then).as_secs_f64();
                // An exponential would bring the C maths library into every program.
                let kept = REACTION.div_duration_f64(REACTION + (now - then));
                self.bytes_per_second = kept * self.bytes_per_second + (1.0 - kept) * speed;
            }
            Some(_) => {}
            None => self.bytes_per_second = 0.0,
        }
        (self.bytes_per_second * REACTION.as_secs_f64()) as u64
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    /// As [`crate::Options::collection_bytes`].
    collection_bytes: u64,
    /// How much later than usual a look may come.
    pub delay: Duration,
    /// The same, or more if the last look said so.
    lateness: Duration,
    fall: Fall,
    hold: Option<Hold>,
    /// A hold has run out. None follows until the loan is back or there is room again.
    is_spent: bool,
}

impl Rules {
    pub fn new(collection_bytes: u64) -> Self {
        Self { collection_bytes, ..Self::default() }
    }

    /// The room under which a hold begins.
    pub fn braking_bytes(&self) -> u64 {
        growth_bytes(REACTION + self.delay) + self.collection_bytes
    }

    /// Whether a quota stops the brake while neighbours run on, or it has been as late without one.
    pub fn is_throttled(&self) -> bool {
        self.delay >= LONGEST_THROTTLE
    }

    /// The room that a loan must leave. A quota may begin at any time, and the brake then stands too. Under
    /// one it vouches for no loan, as a neighbour may take gigabytes meanwhile.
    pub fn reserve_bytes(&self) -> Option<u64> {
        (!self.is_throttled()).then(|| self.braking_bytes().max(growth_bytes(QUOTA_PERIOD)))
    }

    /// Whether to hold now. `others_have_grown` is asked only when a kill may be near.
    pub fn holds(
        &mut self,
        now: Duration,
        look: Look,
        others_have_grown: impl FnOnce() -> bool,
    ) -> bool {
        self.lateness = self.delay.max(look.lateness.min(LONGEST_THROTTLE));
        // A hold goes on until the neighbour could not be back at once.
        let reactions = if self.hold.is_some() { 2 } else { 1 };
        let seen = self.fall.follow(now, (look.need >= Need::Time).then_some(look.room_bytes));
        let bytes = growth_bytes(REACTION + self.lateness).max(seen);
        let bytes = reactions * bytes + self.collection_bytes;
        if look.need < Need::Time || look.room_bytes >= bytes {
            (self.hold, self.is_spent) = (None, false);
        } else if let Some(hold) = &mut self.hold {
            if look.cpu >= hold.worked.1 + LEAST_WORK {
                hold.worked = (now, look.cpu);
            }
            if now > hold.began + LONGEST_HOLD || now > hold.worked.0 + LONGEST_STANDSTILL {
                (self.hold, self.is_spent) = (None, true);
            }
        // A delay that has only just begun has raised the mark over a heap that was within its loan.
        } else if !self.is_spent
            && (look.need == Need::Loan && look.room_bytes < growth_bytes(REACTION)
                || others_have_grown())
        {
            self.hold = Some(Hold { began: now, worked: (now, look.cpu) });
        }
        self.hold.is_some()
    }

    /// Whether a quota could stop the brake halfway through a hold that any growth would now begin.
    pub fn is_pressed(&self, look: Look) -> bool {
        look.need == Need::Loan && self.is_throttled() && look.room_bytes < self.braking_bytes()
    }

    /// The time to the next look: what the fastest neighbour needs to reach the mark.
    pub fn wait(&self, room_bytes: u64) -> Duration {
        let left = room_bytes.saturating_sub(self.braking_bytes()) as f64;
        let time = Duration::from_secs_f64((left / FASTEST_BYTES_PER_SECOND).min(60.0));
        // Under a small quota, looks must leave that to the collector. One a period is all that counts.
        let time = if self.hold.is_some() { HOLD_SPACING } else { time };
        time.clamp(SPACING.0.max(self.lateness / 10), SPACING.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::MIB;

    /// Whether it holds at each of: the second, the room in MiB, a loan, and the runtime's CPU seconds.
    fn holds<const N: usize>(rules: &mut Rules, rows: [(u64, u64, bool, u64); N]) -> [bool; N] {
        rows.map(|(second, mib, is_owed, cpu)| {
            let need = if is_owed { Need::Loan } else { Need::Guard };
            let look = Look {
                room_bytes: mib * MIB,
                need,
                lateness: Duration::ZERO,
                cpu: Duration::from_secs(cpu),
            };
            rules.holds(Duration::from_secs(second), look, || second >= 100)
        })
    }

    #[test]
    fn a_hold_needs_a_loan_and_lasts_until_that_is_back_or_there_is_room() {
        let rows = [(0, 10, false, 0), (1, 49, true, 1), (2, 47, true, 2), (3, 90, true, 3)];
        let mut rules = Rules::default();
        assert_eq!(holds(&mut rules, rows), [false, false, true, true]);
        let rows = [(4, 97, true, 4), (5, 40, true, 5), (6, 40, false, 6)];
        assert_eq!(holds(&mut rules, rows), [false, true, false]);
    }

    #[test]
    fn a_hold_runs_out_and_is_not_begun_again_for_the_same_loan() {
        let working = [(0, 9, true, 0), (30, 9, true, 30), (31, 9, true, 31), (32, 9, true, 32)];
        assert_eq!(holds(&mut Rules::default(), working), [true, true, false, false]);
        let blocked = [(0, 9, true, 0), (4, 9, true, 0), (5, 200, true, 0), (6, 9, true, 0)];
        assert_eq!(holds(&mut Rules::default(), blocked), [true, false, false, true]);
    }

    #[test]
    fn one_late_look_is_enough_to_hold_a_neighbour_sooner() {
        let holds = |lateness| {
            let look =
                Look { room_bytes: 150 * MIB, need: Need::Loan, lateness, ..Look::default() };
            Rules::default().holds(Duration::ZERO, look, || true)
        };
        assert_eq!([Duration::ZERO, QUOTA_PERIOD].map(holds), [false, true]);
    }

    #[test]
    fn a_collection_that_takes_memory_has_others_held_sooner_and_not_its_own_program() {
        let rows = [(0, 100, true, 0), (100, 113, true, 1), (101, 111, true, 2)];
        assert_eq!(holds(&mut Rules::new(64 * MIB), rows), [false, false, true]);
    }

    #[test]
    fn a_faster_neighbour_is_held_with_more_room_left() {
        let left_mib = |mib_per_ms: u64| {
            let mut rules = Rules::default();
            let rooms = (0..).map(|ms| (Duration::from_millis(ms), 1000 - ms * mib_per_ms));
            let mut held = rooms.filter(|&(now, mib)| {
                let look = Look { room_bytes: mib * MIB, need: Need::Loan, ..Look::default() };
                rules.holds(now, look, || true)
            });
            held.next().unwrap().1
        };
        assert_eq!([1, 2, 5].map(left_mib), [48, 48, 115]);
    }

    #[test]
    fn huge_pages_cannot_take_the_room_between_two_looks() {
        for mib in [48, 60, 200, 4000] {
            let taken = 22.0 * 1024.0 * Rules::default().wait(mib * MIB).as_secs_f64();
            assert!(mib as f64 - taken > 32.0, "{mib}");
        }
    }

    #[test]
    fn a_throttled_brake_vouches_for_no_loan() {
        let reserve = |delay| Rules { delay, ..Rules::default() }.reserve_bytes();
        let mib = [Duration::ZERO, LONGEST_THROTTLE].map(|delay| Some(reserve(delay)? / MIB));
        assert_eq!(mib, [Some(204), None]);
    }

    #[test]
    fn a_brake_that_may_be_late_holds_sooner_but_only_for_a_neighbour() {
        let mut rules = Rules { delay: QUOTA_PERIOD, ..Rules::default() };
        assert_eq!(holds(&mut rules, [(0, 200, true, 0), (100, 200, true, 1)]), [false, true]);
    }
}
