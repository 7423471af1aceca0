//! CRAMM's overhead controller (section 4.3 of the paper).
//!
//! CRAMM pays a minor fault for each reuse of an inactive page, and sizes the inactive list to
//! bound that cost. Here the cost is in arming a sample again after each reuse, and cold samples
//! stay armed for nothing. So the size under control is the flow into the inactive segment: the
//! samples armed each second.

use std::time::Duration;

/// What arming one sample of a running process costs, until it has been measured.
const ASSUMED_COST: Duration = Duration::from_micros(5);
/// The paper's least step, and so the least size.
const LEAST: f64 = 8.0;

/// What happened since the last adjustment.
#[derive(Clone, Copy, Debug)]
pub struct Period {
    /// The cost of arming, as a multiple of the target.
    pub overhead: f64,
    /// Samples that had to wait their turn.
    pub active: usize,
    /// Whether any armed page was reused.
    pub saw_reuse: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Controller {
    per_second: f64,
}

impl Controller {
    /// For a target that is a share of one core.
    pub fn new(target: f64) -> Self {
        Self { per_second: (target / ASSUMED_COST.as_secs_f64()).max(LEAST) }
    }

    /// How many samples may be armed in `span`.
    pub fn quota(&self, span: Duration) -> usize {
        (self.per_second * span.as_secs_f64()).ceil() as usize
    }

    /// The paper's three rules, with its band of half the target to either side.
    pub fn adjust(&mut self, period: Period) {
        let smaller = self.per_second.min(period.active as f64);
        self.per_second += match period {
            Period { overhead: 1.5.., .. } => -(smaller / 8.0).max(LEAST),
            Period { active: 0, .. } => 0.0,
            Period { saw_reuse: false, .. } => (smaller / 16.0).clamp(LEAST, 256.0),
            Period { overhead: ..0.5, .. } => (smaller / 32.0).max(LEAST),
            _ => 0.0,
        };
        self.per_second = self.per_second.max(LEAST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_steps_are_the_papers() {
        // (size, overhead, active, saw reuse) and the new size.
        let cases = [
            (640.0, 0.4, 9000, true, 660),
            (640.0, 0.4, 64, true, 648),
            (640.0, 1.6, 9000, true, 560),
            (640.0, 1.6, 320, true, 600),
            (640.0, 1.0, 9000, true, 640),
            (640.0, 1.0, 9000, false, 680),
            (8000.0, 0.1, 9000, false, 8256),
            (640.0, 0.1, 0, true, 640),
            (10.0, 9.0, 9000, true, 8),
        ];
        for (per_second, overhead, active, saw_reuse, expected) in cases {
            let mut controller = Controller { per_second };
            controller.adjust(Period { overhead, active, saw_reuse });
            assert_eq!(
                controller.quota(Duration::from_secs(1)),
                expected,
                "{per_second} {overhead} {active}"
            );
        }
    }
}
