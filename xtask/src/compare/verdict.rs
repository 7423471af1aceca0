//! Tells harm from chance, by how often each way of running failed.

use std::fmt;

/// Below this probability, a difference between two counts is not put down to chance.
const CHANCE: f64 = 0.05;
/// Below this one it is beyond doubt, even after many jobs and many looks at each.
const CERTAIN: f64 = 0.001;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Every run gave the plain result.
    Same,
    /// Plain runs fail too, under a limit that has been raised since, or that the user gave.
    PlainFails,
    /// Plain runs fail too, where they should not.
    Unsteady,
    Harm,
}

impl Verdict {
    pub fn fails(self) -> bool {
        self >= Self::Unsteady
    }

    pub fn of(plain: Count, other: Count) -> Self {
        if other.failed == 0 {
            Self::Same
        } else if plain.failed == 0 || chance_of(plain, other) < CHANCE {
            Self::Harm
        } else {
            Self::Unsteady
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Same => "same",
            Self::PlainFails => "too low for plain",
            Self::Unsteady => "UNSTEADY",
            Self::Harm => "HARM",
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Count {
    pub failed: usize,
    pub runs: usize,
}

/// Whether `other` looks harmed, but more runs might yet show plain ones to fail as often.
pub fn is_in_doubt(plain: Count, other: Count) -> bool {
    Verdict::of(plain, other) == Verdict::Harm && chance_of(plain, other) >= CERTAIN
}

/// How likely `other` is to get this many of all the failures or more, if it is no worse than
/// `plain`: Fisher's exact test, one-sided.
fn chance_of(plain: Count, other: Count) -> f64 {
    let choose = |n: usize, k: usize| -> f64 {
        (0..k).map(|i| n.saturating_sub(i) as f64 / (i + 1) as f64).product()
    };
    let failed = plain.failed + other.failed;
    let ways: f64 = (other.failed..=failed)
        .map(|k| choose(other.runs, k) * choose(plain.runs, failed - k))
        .sum();
    ways / choose(plain.runs + other.runs, failed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_failure_excuses_only_a_like_count() {
        for (plain, other, verdict) in [
            (0, 0, Verdict::Same),
            (3, 0, Verdict::Same),
            (0, 1, Verdict::Harm),
            (1, 1, Verdict::Unsteady),
            (1, 3, Verdict::Unsteady),
            (1, 5, Verdict::Harm),
            (3, 6, Verdict::Harm),
            (9, 6, Verdict::Unsteady),
        ] {
            let counts = (Count { failed: plain, runs: 9 }, Count { failed: other, runs: 6 });
            assert_eq!(Verdict::of(counts.0, counts.1), verdict, "{counts:?}");
        }
    }

    #[test]
    fn harm_is_in_doubt_until_chance_cannot_explain_it() {
        for (plain, other, expected) in
            [(0, 0, false), (1, 1, false), (0, 1, true), (1, 6, true), (0, 6, false)]
        {
            let counts = (Count { failed: plain, runs: 8 }, Count { failed: other, runs: 6 });
            assert_eq!(is_in_doubt(counts.0, counts.1), expected, "{counts:?}");
        }
    }
}
