//! Keeps a costly reading to a small share of a core.

use std::time::{Duration, Instant};

/// A reading is paid for by waiting this many times as long as it took: 0.2% of a core.
const WAIT: u32 = 500;
/// Readings need not wait until this much is owed, so that a program's start can be followed closely.
const CREDIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    paid_at: Option<Instant>,
}

impl Pace {
    /// `None` if it is too soon.
    pub fn run<T>(&mut self, read: impl FnOnce() -> T) -> Option<T> {
        let began = Instant::now();
        let paid_at = self.paid_at.map_or(began, |at| at.max(began));
        let result = (paid_at <= began + CREDIT).then(read)?;
        self.paid_at = Some(paid_at + began.elapsed() * WAIT);
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_that_uses_up_the_credit_is_the_last_for_a_while() {
        let mut pace = Pace::default();
        assert_eq!(pace.run(|| std::thread::sleep(2 * CREDIT / WAIT)), Some(()));
        assert_eq!(pace.run(|| ()), None);
    }
}
