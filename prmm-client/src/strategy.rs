//! Who collects when one participant notices pressure (Poor Richard's, section 2).

use std::cmp::Reverse;

use prmm_common::whiteboard::Report;

use crate::named::named_enum;

named_enum! {
    /// How participants share the work of relieving pressure.
    #[derive(Default)]
    Strategy {
        /// Whoever notices collects, at once.
        Selfish = 1 "selfish",
        /// Everyone collects, one at a time.
        Communal = 2 "communal",
        /// One collects: the lowest in priority, and of those the largest heap.
        #[default]
        Leadered = 3 "leadered",
    }
}

impl Strategy {
    /// Which of `participants`, all under one limit, are to collect when `noticer` sees pressure.
    /// Those that are selfish themselves answer to nobody else.
    pub fn responders<Id: Copy + Ord>(
        self,
        noticer: Id,
        participants: &[(Id, &Report)],
    ) -> Vec<Id> {
        let willing = participants
            .iter()
            .filter(|(id, report)| *id == noticer || report.strategy != Self::Selfish as u64);
        let rank = |(id, report): &&(Id, &Report)| {
            (report.priority, Reverse(report.heap_bytes.get()), *id)
        };
        match self {
            Self::Selfish => vec![noticer],
            Self::Communal => willing.map(|&(id, _)| id).collect(),
            Self::Leadered => vec![willing.min_by_key(rank).map_or(noticer, |&(id, _)| id)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Strategy::*;
    use super::*;

    #[test]
    fn each_strategy_picks_as_the_paper_does() {
        let report = |heap: u64, priority, strategy| Report {
            heap_bytes: heap.into(),
            priority,
            strategy: strategy as u64,
            ..Report::default()
        };
        let (small, large, loner) =
            (report(10, 0, Leadered), report(90, 0, Leadered), report(99, 0, Selfish));
        let all = [('s', &small), ('l', &large), ('x', &loner)];
        assert_eq!(Selfish.responders('s', &all), ['s']);
        assert_eq!(Communal.responders('s', &all), ['s', 'l']);
        assert_eq!(Leadered.responders('s', &all), ['l']);
        let humble = report(10, -1, Leadered);
        assert_eq!(Leadered.responders('l', &[('h', &humble), ('l', &large)]), ['h']);
    }
}
