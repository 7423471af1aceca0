//! Whether the heap is past its default size by prmm's doing, and how far it may be.

use std::time::Duration;

/// Nothing is lent for this long after a hold. The neighbour has yet to finish growing, and one that
/// comes and goes then costs the heap at most one forced collection in this time.
const REST: Duration = Duration::from_secs(10);

/// What a loan depends on. Sizes are the whole process's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    pub size_bytes: u64,
    /// The least that it would come to hold without prmm.
    pub default_bytes: u64,
    /// The most that it would.
    pub most_default_bytes: u64,
    /// Its size beyond which more would not pay.
    pub want_bytes: u64,
    /// How large the division lets prmm make it.
    pub limit_bytes: u64,
    /// Whether its heap has gone past its default maximum, asked or not.
    pub has_overrun: bool,
    /// Whether the brake has held someone, or a collection has been forced.
    pub is_called_in: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Loan {
    /// Whether the heap may be larger than it would have been.
    pub is_out: bool,
    /// Whether it would take a loan if there were one.
    pub is_wanted: bool,
    /// How large prmm may make the process, if that is more than it could become by itself.
    pub limit_bytes: Option<u64>,
    /// Whether it has lately been called in.
    pub is_resting: bool,
    rests_until: Duration,
}

impl Loan {
    pub fn update(&mut self, now: Duration, terms: &Terms) {
        if terms.is_called_in {
            self.rests_until = now + REST;
        }
        self.is_resting = now < self.rests_until;
        let is_lendable = terms.limit_bytes > terms.most_default_bytes && !self.is_resting;
        self.limit_bytes = is_lendable.then_some(terms.limit_bytes);
        self.is_wanted = terms.want_bytes > terms.most_default_bytes;
        let is_owed = self.is_out && (self.is_resting || terms.size_bytes > terms.default_bytes);
        self.is_out = is_owed || terms.has_overrun || self.is_granted();
    }

    pub fn is_withdrawn(&self) -> bool {
        self.is_out && self.limit_bytes.is_none()
    }

    /// Whether the heap is to grow past its default size.
    pub fn is_granted(&self) -> bool {
        self.is_wanted && self.limit_bytes.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loan_is_out_until_it_is_repaid_and_none_follows_a_hold_at_once() {
        let mut loan = Loan::default();
        // The second, the size, the limit of the loan and a hold; then granted and out.
        let rows = [
            (0, 150, 250, false, (false, false)),
            (1, 150, 600, false, (true, true)),
            (2, 600, 600, true, (false, true)),
            (11, 190, 600, false, (false, true)),
            (12, 190, 200, false, (false, false)),
            (12, 240, 600, false, (true, true)),
            (13, 500, 200, false, (false, true)),
        ];
        for (second, size_bytes, limit_bytes, is_called_in, expected) in rows {
            let terms = Terms {
                default_bytes: 200,
                most_default_bytes: 250,
                want_bytes: 900,
                has_overrun: false,
                size_bytes,
                limit_bytes,
                is_called_in,
            };
            loan.update(Duration::from_secs(second), &terms);
            assert_eq!((loan.is_granted(), loan.is_out), expected, "at {second} s");
        }
    }
}
