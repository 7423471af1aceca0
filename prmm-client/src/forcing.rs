//! Decides when a collection that a policy wants may happen.

use std::time::Duration;

use crate::pacing::Pacer;

/// A forced collection that is not reported in this long is taken to have been declined.
const LONGEST_COLLECTION: Duration = Duration::from_secs(5);
/// Some collectors give memory back only at their second collection, so this many are free.
const FREE_TRIES: u32 = 2;
/// The first and the longest rest after forced collections that gave nothing back.
const REST: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

/// Holds forced collections to the utilisation floor, and spaces out those that achieve nothing.
#[derive(Clone, Debug)]
pub struct Forcing {
    pub pacer: Pacer,
    /// When the one that is under way was asked for.
    asked_at: Option<Duration>,
    ended_at: Option<Duration>,
    /// The process's size when the last one was asked for, unless that relieved it.
    last: Option<u64>,
    /// Its budget then.
    budget_bytes: u64,
    /// The least that its size has been since.
    least_bytes: u64,
    fruitless: u32,
}

/// A collection that a policy wants, and the process as it then is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ask {
    pub pause: Duration,
    /// How long after it memory goes back. That is not waited for while the process grows on.
    pub lag: Duration,
    pub size_bytes: u64,
    pub budget_bytes: u64,
    pub is_kill_near: bool,
}

impl Forcing {
    pub fn new(min_utilisation: f64) -> Self {
        Self {
            pacer: Pacer::new(min_utilisation),
            asked_at: None,
            ended_at: None,
            last: None,
            budget_bytes: 0,
            least_bytes: u64::MAX,
            fruitless: 0,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.asked_at.is_some()
    }

    /// Whether one is under way, or its memory has yet to go back, which takes `lag`.
    pub fn is_giving_back(&self, now: Duration, lag: Duration) -> bool {
        self.is_under_way() || self.ended_at.is_some_and(|at| now < at + lag)
    }

    pub fn is_overdue(&self, now: Duration) -> bool {
        self.asked_at.is_some_and(|at| now > at + LONGEST_COLLECTION)
    }

    /// Whether the one that is asked for may start.
    pub fn allows(&self, now: Duration, ask: &Ask) -> bool {
        let Ask { pause, lag, size_bytes, budget_bytes, is_kill_near } = *ask;
        let rest = match self.fruitless_by(size_bytes, budget_bytes).checked_sub(FREE_TRIES) {
            Some(doublings) => (REST.0.max(pause) * (1 << doublings.min(8))).min(REST.1),
            None if size_bytes - size_bytes / 32 > self.least_bytes => Duration::ZERO,
            None => lag,
        };
        // A neighbour that grows on would not wait for the floor. A budget can be cut only so often.
        let is_urgent = is_kill_near && self.is_cut(budget_bytes);
        !self.is_giving_back(now, rest) && (is_urgent || self.pacer.wait(now, pause).is_zero())
    }

    /// Whether the last collections have had their time, and given nothing back.
    pub fn has_given_up(&self, now: Duration, ask: &Ask) -> bool {
        !self.is_giving_back(now, ask.lag)
            && self.fruitless_by(ask.size_bytes, ask.budget_bytes) >= FREE_TRIES
    }

    /// Whether the budget has fallen since the last one was asked for.
    fn is_cut(&self, budget_bytes: u64) -> bool {
        budget_bytes < self.budget_bytes - self.budget_bytes / 16
    }

    pub fn begin(&mut self, now: Duration, size_bytes: u64, budget_bytes: u64) {
        self.fruitless = self.fruitless_by(size_bytes, budget_bytes);
        self.last = Some(size_bytes);
        (self.least_bytes, self.budget_bytes) = (size_bytes, budget_bytes);
        self.asked_at = Some(now);
    }

    /// Notes the process's size.
    pub fn observe(&mut self, size_bytes: u64) {
        self.least_bytes = self.least_bytes.min(size_bytes);
    }

    /// Only pauses that were asked for count against the floor. If the runtime's own did, a steady
    /// stream of them would put a long collection off for ever.
    pub fn collected(&mut self, now: Duration, pause: Duration) {
        if self.is_under_way() {
            self.pacer.record(now, pause);
        }
    }

    /// A heap that loses a quarter has been relieved, even if its allocator keeps the pages for
    /// reuse and the process stays the same size. A rest would let it grow past them.
    pub fn shrank(&mut self, from_bytes: u64, to_bytes: u64) {
        if self.is_under_way() && to_bytes < from_bytes - from_bytes / 4 {
            self.last = None;
        }
    }

    pub fn end(&mut self, now: Duration) {
        // On a small share of a core, one that is overdue may yet give memory back.
        self.last.take_if(|_| self.asked_at.is_some_and(|at| now > at + LONGEST_COLLECTION));
        (self.asked_at, self.ended_at) = (None, Some(now));
    }

    /// How many in a row have changed nothing. A size or a budget that has moved starts afresh.
    fn fruitless_by(&self, size_bytes: u64, budget_bytes: u64) -> u32 {
        match self.last {
            Some(size)
                if size_bytes.max(size) - self.least_bytes.min(size_bytes) < size / 32
                    && !self.is_cut(budget_bytes) =>
            {
                self.fruitless + 1
            }
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(pause_ms: u64, lag_ms: u64, size_bytes: u64, budget_bytes: u64) -> Ask {
        let [pause, lag] = [pause_ms, lag_ms].map(Duration::from_millis);
        Ask { pause, lag, size_bytes, budget_bytes, is_kill_near: false }
    }

    #[test]
    fn the_floor_yields_only_to_a_kill_that_is_near_and_has_come_nearer() {
        let (mut forcing, ms) = (Forcing::new(0.5), Duration::from_millis);
        forcing.begin(ms(1000), 1000, 800);
        forcing.collected(ms(1500), ms(500));
        forcing.end(ms(1500));
        let allows = |(budget, is_kill_near)| {
            forcing.allows(ms(1600), &Ask { is_kill_near, ..ask(500, 0, 800, budget) })
        };
        assert_eq!([(700, false), (790, true), (700, true)].map(allows), [false, false, true]);
    }

    #[test]
    fn collections_that_give_nothing_back_grow_rare_until_the_budget_falls() {
        let ms = Duration::from_millis;
        let mut forcing = Forcing::new(0.5);
        let mut times = Vec::new();
        for now in (1000..10_000).step_by(100).map(ms) {
            if forcing.allows(now, &ask(1, 0, 1000, 800)) {
                forcing.begin(now, 1000, 800);
                forcing.end(now);
                times.push(now.as_millis());
            }
        }
        assert_eq!(times, [1000, 1100, 1600, 2600, 4600, 8600]);
        assert!(forcing.allows(ms(10_000), &ask(1, 0, 1000, 700)));
    }

    #[test]
    fn collections_that_shrink_the_heap_but_not_the_process_get_no_rest() {
        let (mut forcing, ms) = (Forcing::new(0.5), Duration::from_millis);
        for now in (1000..2000).step_by(100).map(ms) {
            assert!(forcing.allows(now, &ask(1, 0, 1000, 800)));
            forcing.begin(now, 1000, 800);
            forcing.shrank(900, 600);
            forcing.end(now);
        }
    }

    #[test]
    fn a_process_that_gives_back_and_fills_again_is_collected_without_a_rest_or_a_lag() {
        let (mut forcing, ms) = (Forcing::new(0.5), Duration::from_millis);
        for now in (1000..2000).step_by(100).map(ms) {
            assert!(forcing.allows(now, &ask(1, 300, 1000, 800)));
            forcing.begin(now, 1000, 800);
            forcing.end(now);
            forcing.observe(900);
        }
    }

    #[test]
    fn the_runtimes_own_pauses_do_not_put_a_collection_off_but_a_forced_one_does() {
        let (mut forcing, ms) = (Forcing::new(0.5), Duration::from_millis);
        let allows = |forcing: &Forcing, at| forcing.allows(ms(at), &ask(600, 0, 200, 100));
        (1..=50).for_each(|n| forcing.collected(ms(100 * n), ms(30)));
        assert!(allows(&forcing, 5000));
        forcing.begin(ms(5000), 400, 100);
        forcing.collected(ms(5600), ms(600));
        forcing.end(ms(5600));
        assert_eq!([allows(&forcing, 6100), allows(&forcing, 6200)], [false, true]);
    }
}
