//! The OOM scores that put the processes under one limit in order: first the one that grew, then those at rest, and
//! last the protected. The kernel takes the one whose size, with a thousandth of the limit for each point, is greatest.

use std::time::Duration;

use prmm_client::units::MIB;

const HIGHEST: i32 = 1000;
/// Scores move in steps of this many points, so that they are seldom written.
const STEP: u64 = 50;
/// Less growth is what a nursery or a health check takes.
const LEAST_GROWTH_BYTES: f64 = (16 * MIB) as f64;
/// Growth fades by half in each of these: the time of a spike, and that in which a leak shows.
const HALF_LIVES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];

/// What a process has lately grown by, for each of the half-lives.
#[derive(Clone, Copy, Debug, Default)]
pub struct Growth([f64; 2]);

impl Growth {
    pub fn after(self, time: Duration, from_bytes: u64, to_bytes: u64) -> Self {
        let kept = |at: usize| self.0[at] * 0.5f64.powf(time.div_duration_f64(HALF_LIVES[at]));
        Self([0, 1].map(|at| (kept(at) + to_bytes as f64 - from_bytes as f64).max(0.0)))
    }

    /// The sum of two rates, so that one that grows now comes before one that has stopped.
    fn rank(self) -> Option<u64> {
        let rates = [0, 1].map(|at| self.0[at] / HALF_LIVES[at].as_secs_f64());
        (self.0[1] >= LEAST_GROWTH_BYTES).then_some((rates[0] + rates[1]) as u64)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Candidate {
    pub uid: u32,
    pub bytes: u64,
    pub growth: Growth,
    /// Its own score.
    pub score: i32,
    pub is_protected: bool,
}

impl Candidate {
    /// A score under 0 is someone's choice, too.
    fn may_be_raised(&self) -> bool {
        !self.is_protected && self.score >= 0
    }
}

/// Each one's score.
pub fn scores(all: &[Candidate], limit_bytes: u64) -> Vec<i32> {
    let raisable = || all.iter().enumerate().filter(|(_, it)| it.may_be_raised());
    let highest = raisable().map(|(_, it)| it.score).max();
    // Whoever has given another a higher score has chosen that one.
    let grower = raisable().max_by_key(|(_, it)| it.growth.rank());
    let grower = grower.filter(|(_, it)| it.growth.rank().is_some() && Some(it.score) == highest);
    let above = |protected: &Candidate| {
        let points = protected.bytes.min(limit_bytes) / (limit_bytes / 1000).max(1) + 1;
        protected.score + points.next_multiple_of(STEP) as i32
    };
    let score = |(at, own): (usize, &Candidate)| {
        // Only root's protection holds against another user.
        let protected = all.iter().filter(|it| it.is_protected && [0, own.uid].contains(&it.uid));
        match grower {
            _ if !own.may_be_raised() => own.score,
            Some((grower, _)) if grower == at => HIGHEST,
            _ => protected.map(above).fold(own.score, i32::max).min(HIGHEST),
        }
    };
    all.iter().enumerate().map(score).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(mib: u64, grown_mib: u64) -> Candidate {
        let growth = Growth::default().after(Duration::ZERO, 0, grown_mib * MIB);
        Candidate { uid: 7, bytes: mib * MIB, growth, ..Candidate::default() }
    }

    #[test]
    fn a_spike_comes_before_a_larger_start_that_is_over_and_a_leak_before_a_nursery() {
        let rank = |seconds: u64, mib: fn(u64) -> u64| {
            let step = |growth: Growth, at| {
                growth.after(Duration::from_secs(1), mib(at) * MIB, mib(at + 1) * MIB)
            };
            (0..seconds).fold(Growth::default(), step).rank()
        };
        assert!(rank(7, |at| 260 * at.min(1)) < rank(1, |at| 130 * at));
        assert!(rank(60, |at| 100 + 30 * (at % 2)) < rank(60, |at| at / 2));
    }

    #[test]
    fn the_grower_goes_first_and_the_protected_last_unless_a_score_says_otherwise() {
        let protected = |it| Candidate { is_protected: true, ..it };
        let rows = [
            ([of(600, 0), of(300, 200), of(90, 20)], [0, 1000, 0]),
            ([of(600, 10), of(300, 0), of(90, 0)], [0, 0, 0]),
            ([protected(of(600, 500)), of(300, 0), of(90, 20)], [0, 650, 1000]),
            ([protected(Candidate { uid: 8, ..of(600, 0) }), of(300, 0), of(90, 0)], [0, 0, 0]),
            (
                [protected(Candidate { score: -997, ..of(600, 0) }), of(300, 0), of(90, 0)],
                [-997, 0, 0],
            ),
            ([Candidate { score: 500, ..of(600, 0) }, of(300, 200), of(90, 0)], [500, 0, 0]),
            ([of(600, 0), Candidate { score: -1, ..of(300, 200) }, of(90, 0)], [0, -1, 0]),
        ];
        for (all, expected) in rows {
            assert_eq!(scores(&all, 1000 * MIB), expected, "{all:?}");
        }
    }
}
