//! Decides when a program that is idle is worth having give memory back.

use std::time::Duration;

/// Rests are this many times their cost apart, which for 100 MiB of live data is under half a minute.
const PARTS: u32 = 100;
/// Memory is kept for requests that come as seldom as this.
const LONGEST_SPACING: Duration = Duration::from_secs(3600);
/// Data can die with no work, as a session does. The first look for that comes after this long, and each
/// later one after this many times as long.
const LOOKS: (Duration, u32) = (Duration::from_secs(20), 4);
/// However large the heap, looks come to take no more than one part in this many of the time.
const LOOK_PARTS: u32 = 10_000;
/// A collection that was asked for has been seen to end within this long, beside twice its cost.
const SETTLING: Duration = Duration::from_secs(2);

/// How long the next rest waits. If this one was due soon after the `last` wait, the program needs that memory for
/// request after request. The wait then doubles, so that ever fewer of them pay for touching it again.
pub fn spacing(cost: Duration, since: Duration, last: Duration) -> Duration {
    let doubled = if since < 2 * last { 2 * last } else { Duration::ZERO };
    doubled.max(cost * PARTS).min(LONGEST_SPACING)
}

/// An idle program.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Seen {
    pub worked_at: Duration,
    pub size_bytes: u64,
    pub live_bytes: u64,
    /// That of a collection.
    pub cost: Duration,
    /// Whether it may only be between requests, and has done too little since the last one to pay for another.
    pub is_too_soon: bool,
}

/// The collections of one kind that have been asked for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rests {
    /// When the last one that followed work was, and how long the next waits.
    last: Option<(Duration, Duration)>,
    /// The same for any, and the next look.
    looked: (Duration, Duration),
    /// Until when the CPU time and the collections are the last one's own.
    settled_at: Duration,
    /// The least size since then, and the live data before it.
    size_bytes: u64,
    live_bytes: u64,
}

impl Rests {
    pub fn is_settling(&self, now: Duration) -> bool {
        now < self.settled_at
    }

    /// Whether one is due that stops the program. Only work earns that.
    pub fn take_pause(&mut self, now: Duration, seen: Seen) -> bool {
        self.take_after(now, seen, seen.worked_at > self.settled_at)
    }

    /// Whether one is due that runs beside the program. One that has found data dead is followed by another,
    /// which aims at what is left. It `looks` if enough is alive for that to matter.
    pub fn take_cycle(&mut self, now: Duration, seen: Seen, looks: bool) -> bool {
        self.size_bytes = self.size_bytes.min(seen.size_bytes);
        let has_grown = seen.size_bytes > self.size_bytes + self.size_bytes / 8;
        if seen.worked_at > self.settled_at || has_grown || self.last.is_none() {
            return self.take_after(now, seen, !seen.is_too_soon);
        }
        let (at, wait) = self.looked;
        if seen.live_bytes < self.live_bytes - self.live_bytes / 8 {
            self.note(now, seen, wait);
        } else if looks && now >= at + wait {
            self.note(now, seen, (wait * LOOKS.1).min(LONGEST_SPACING.max(seen.cost * LOOK_PARTS)));
        }
        self.looked.0 != at
    }

    fn take_after(&mut self, now: Duration, seen: Seen, has_worked: bool) -> bool {
        let (at, wait) = self.last.unwrap_or_default();
        let is_due = self.last.is_none() || (has_worked && now >= at + wait);
        if is_due {
            self.last = Some((now, spacing(seen.cost, now - at, wait)));
            self.note(now, seen, LOOKS.0.max(seen.cost * PARTS));
        }
        is_due
    }

    fn note(&mut self, now: Duration, seen: Seen, look: Duration) {
        (self.looked, self.settled_at) = ((now, look), now + SETTLING + 2 * seen.cost);
        (self.size_bytes, self.live_bytes) = (seen.size_bytes, seen.live_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COST: Duration = Duration::from_millis(200);

    /// The seconds at which a cycle and a pause are due. `seen` gives when it last worked, and its live data.
    fn due(seconds: u64, seen: impl Fn(u64) -> (u64, u64)) -> [Vec<u64>; 2] {
        let (mut rests, mut times) = ([Rests::default(); 2], [Vec::new(), Vec::new()]);
        for second in 0..seconds {
            let (now, (worked, live_bytes)) = (Duration::from_secs(second), seen(second));
            let worked_at = Duration::from_secs(worked);
            let seen =
                Seen { worked_at, size_bytes: 1000, live_bytes, cost: COST, is_too_soon: false };
            if second >= worked + 5 {
                times[0].extend(rests[0].take_cycle(now, seen, true).then_some(second));
                times[1].extend(rests[1].take_pause(now, seen).then_some(second));
            }
        }
        times
    }

    #[test]
    fn a_long_rest_has_one_pause_and_ever_rarer_looks() {
        assert_eq!(due(9000, |_| (0, 800)), [vec![5, 25, 105, 425, 1705, 5305, 8905], vec![5]]);
    }

    #[test]
    fn its_own_collection_is_no_work_and_dead_data_brings_on_another_cycle() {
        let seen = |second| if second <= 5 { (0, 800) } else { (6, 200) };
        assert_eq!(due(30, seen), [vec![5, 11], vec![5]]);
    }

    #[test]
    fn work_that_has_not_paid_for_a_cycle_gets_only_the_first() {
        let mut rests = Rests::default();
        let mut is_due = |second: u64, is_too_soon| {
            let [worked_at, now] = [second - 5, second].map(Duration::from_secs);
            let seen = Seen { worked_at, cost: COST, is_too_soon, ..Seen::default() };
            rests.take_cycle(now, seen, true)
        };
        assert_eq!([is_due(10, true), is_due(100, true), is_due(110, false)], [true, false, true]);
    }

    #[test]
    fn few_of_a_run_of_requests_pay_and_each_long_rest_is_used() {
        let pauses = |every: u64| due(200 * every, |second| (second / every * every, 800))[1].len();
        assert_eq!([10, 120].map(pauses), [7, 200]);
    }
}
