//! The default policy.

use super::{Policy, Reason, Situation, less_a_step};

/// The largest heap that fits the budget and pays, and a collection only when one would give
/// memory back.
///
/// It sizes by what the process holds and not by its working set, as CRAMM does, because without
/// swap a page that is not used still counts against the limit.
#[derive(Clone, Copy, Debug)]
pub struct Auto;

impl Policy for Auto {
    fn heap_size(&self, situation: &Situation) -> Option<u64> {
        Some(situation.room_bytes())
    }

    fn collect(&self, situation: &Situation) -> Option<Reason> {
        let Situation { heap_bytes, live_bytes, surely_live_bytes, .. } = *situation;
        let ceiling = situation.ceiling_bytes();
        let most = ceiling.saturating_add(situation.slack_bytes);
        if situation.is_over_budget()
            && heap_bytes
                > surely_live_bytes + surely_live_bytes / 3 * u64::from(surely_live_bytes > ceiling)
        {
            Some(Reason::OverBudget)
        } else if live_bytes > less_a_step(most)
            && live_bytes.saturating_sub(surely_live_bytes) > ceiling / 8
        {
            Some(Reason::Crowded)
        } else {
            let room = situation.room_bytes().max(live_bytes);
            // Pressure is not the doing of a process that is far under its budget, and one that is
            // over it and within its slack is on its way down.
            let Situation { budget_bytes, size_bytes, slack_bytes, .. } = *situation;
            let most = if slack_bytes > 0 { budget_bytes } else { u64::MAX };
            let is_real = situation.called && (budget_bytes / 2 + 1..=most).contains(&size_bytes);
            (is_real && heap_bytes > room + room / 4).then_some(Reason::Pressure)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heap_within_its_slack_is_left_alone() {
        let over = Situation {
            budget_bytes: 500,
            size_bytes: 520,
            heap_bytes: 520,
            ..Situation::default()
        };
        let with = |slack_bytes| Auto.collect(&Situation { slack_bytes, ..over });
        assert_eq!([with(19), with(20)], [Some(Reason::OverBudget), None]);
        let called = Situation { slack_bytes: 20, called: true, useful_bytes: 300, ..over };
        assert_eq!(Auto.collect(&called), None);
        let full = Situation { size_bytes: 500, heap_bytes: 500, live_bytes: 490, ..over };
        let with = |slack_bytes| Auto.collect(&Situation { slack_bytes, ..full });
        assert_eq!([with(0), with(50)], [Some(Reason::Crowded), None]);
    }

    #[test]
    fn it_collects_only_when_that_gives_memory_back() {
        // (budget, heap, live, surely live, called), with 50 outside the heap and 350 useful.
        let cases = [
            ((1000, 600, 100, 100, false), None),
            ((1000, 600, 100, 100, true), Some(Reason::Pressure)),
            ((1000, 300, 100, 100, true), None),
            ((2000, 600, 100, 100, true), None),
            ((500, 600, 100, 100, false), Some(Reason::OverBudget)),
            ((500, 450, 440, 200, false), Some(Reason::Crowded)),
            ((500, 450, 440, 440, false), None),
            ((300, 500, 400, 400, true), None),
            ((300, 900, 400, 400, false), Some(Reason::OverBudget)),
        ];
        for ((budget_bytes, heap_bytes, live_bytes, surely_live_bytes, called), expected) in cases {
            let situation = Situation {
                budget_bytes,
                slack_bytes: 0,
                useful_bytes: budget_bytes.min(350),
                size_bytes: heap_bytes + 50,
                outside_bytes: 50,
                heap_bytes,
                live_bytes,
                surely_live_bytes,
                wss_and_heap_bytes: None,
                called,
            };
            assert_eq!(Auto.collect(&situation), expected, "{situation:?}");
            assert_eq!(Auto.heap_size(&situation), Some(budget_bytes.min(350) - 50));
        }
    }
}
