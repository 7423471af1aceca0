//! Applies the participants' strategies: when one notices pressure, who collects, one at a time.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::monitor::Id;

/// A participant that has not answered in this long loses its turn.
const LONGEST_TURN: Duration = Duration::from_secs(3);

/// Participants that answer each other's alarms: one user's, under one innermost limit. So nobody
/// can make another user's process collect, or keep it waiting.
pub type Group = (u32, u64);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Id>,
    current: Option<(Id, Instant)>,
}

#[derive(Default)]
pub struct Turns(BTreeMap<Group, Queue>);

impl Turns {
    pub fn ask(&mut self, group: Group, responders: Vec<Id>) {
        let queue = self.0.entry(group).or_default();
        for id in responders {
            if !queue.waiting.contains(&id)
                && queue.current.is_none_or(|(current, _)| current != id)
            {
                queue.waiting.push_back(id);
            }
        }
    }

    /// Ends the turns that are over, and gives the participants whose turns begin.
    pub fn advance(&mut self, now: Instant, is_done: impl Fn(Id) -> bool) -> Vec<Id> {
        let mut begun = Vec::new();
        self.0.retain(|_, queue| {
            if queue.current.is_none_or(|(id, since)| is_done(id) || now > since + LONGEST_TURN) {
                queue.current = queue.waiting.pop_front().map(|id| (id, now));
                begun.extend(queue.current.map(|(id, _)| id));
            }
            queue.current.is_some()
        });
        begun
    }

    pub fn is_collecting(&self, group: Group) -> bool {
        self.0.contains_key(&group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_come_one_at_a_time_and_a_silent_holder_loses_its() {
        let (mut turns, now) = (Turns::default(), Instant::now());
        turns.ask((1000, 7), vec![1, 2, 3]);
        turns.ask((1001, 7), vec![9]);
        assert_eq!(turns.advance(now, |_| false), [1, 9]);
        turns.ask((1000, 7), vec![1, 2]);
        assert!(turns.advance(now, |_| false).is_empty());
        assert_eq!(turns.advance(now, |id| id == 1), [2]);
        assert_eq!(turns.advance(now + 2 * LONGEST_TURN, |_| false), [3]);
        assert!(turns.is_collecting((1000, 7)) && !turns.is_collecting((1001, 7)));
    }
}
