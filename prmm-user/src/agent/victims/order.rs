//! The OOM scores that put the processes under one limit in order: first the one that grew, then those at rest, and
//! last the protected. The kernel takes the one whose size, with a thousandth of the limit for each point, is greatest.

use prmm_client::units::MIB;

const HIGHEST: i32 = 1000;
/// Scores move in steps of this many points, so that they are seldom written.
const STEP: u64 = 50;
/// Less growth is what a nursery or a health check takes.
const LEAST_GROWTH_BYTES: u64 = 16 * MIB;

#[derive(Clone, Copy, Debug, Default)]
pub struct Candidate {
    pub uid: u32,
    pub bytes: u64,
    pub grown_bytes: u64,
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
    let grower = raisable()
        .max_by_key(|(_, it)| it.grown_bytes)
        .filter(|(_, it)| it.grown_bytes >= LEAST_GROWTH_BYTES && Some(it.score) == highest);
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
        Candidate { uid: 7, bytes: mib * MIB, grown_bytes: grown_mib * MIB, ..Candidate::default() }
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
