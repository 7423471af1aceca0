//! Asks V8 for a collection that gives memory back. The notification may come from any thread, and
//! reaches an isolate that is busy in synchronous code as well as one that is idle.

use std::time::{Duration, Instant};

use prmm_client::pressure::Usage;
use prmm_client::whiteboard::Advice;

use super::Adapter;

/// `v8::MemoryPressureLevel`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// It marks in steps, as its own collections do, and the program runs on between them.
    Moderate = 1,
    /// It stops the program until all is marked.
    Critical = 2,
}

/// A collection that an isolate has been asked for, and has yet to make.
#[derive(Clone, Copy)]
pub struct Request {
    at: Instant,
    level: Level,
    /// The process's size then.
    size_bytes: u64,
}

impl Request {
    /// The time that it took, given its last `pause`. V8 reports no steps, so all of their time counts.
    pub fn cost(self, pause: Duration) -> Duration {
        if self.level == Level::Moderate { self.at.elapsed() } else { pause }
    }
}

/// Marking takes about as long either way, so stopping the program only keeps it from growing. That is
/// done if next to nothing is free, if what has `grown` since it was asked would soon take the rest,
/// or if it has passed the user's maximum.
fn level_for(
    size_bytes: u64,
    grown_bytes: u64,
    available_bytes: u64,
    max_bytes: Option<u64>,
) -> Level {
    let needed_bytes = (4 * grown_bytes).clamp(size_bytes / 16, size_bytes / 4);
    let has_time = size_bytes + needed_bytes < available_bytes
        && max_bytes.is_none_or(|most| size_bytes < most);
    if has_time { Level::Moderate } else { Level::Critical }
}

impl Adapter {
    /// Has each isolate collect in steps. Nobody waits for that, so it is never hurried.
    pub(super) fn rest(&self) {
        let mut state = self.state();
        state.is_resting = true;
        state.heaps.iter().for_each(|heap| (self.v8.notify)(heap.isolate, Level::Moderate));
    }

    /// Asks each isolate if a collection `is_wanted`, and hurries any for which time has run out.
    pub(super) fn press(&self, is_wanted: bool, advice: &Advice) {
        let is_moderate = |request: Request| request.level == Level::Moderate;
        if !is_wanted && !self.state().heaps.iter().any(|heap| heap.asked.is_some_and(is_moderate))
        {
            return;
        }
        let size_bytes = Usage::read_apart().map(|(usage, _)| usage.rss_bytes + usage.swap_bytes);
        let sizes = size_bytes.zip(advice.available_bytes.get());
        for heap in &mut self.state().heaps {
            let level = sizes.map_or(Level::Critical, |(size, available)| {
                let grown = heap.asked.map_or(0, |request| size.saturating_sub(request.size_bytes));
                level_for(size, grown, available, self.client.options().max_bytes)
            });
            let level = match heap.asked {
                None if is_wanted => level,
                // It is asked again only once it is overdue.
                Some(request) if is_wanted || request.level < level => Level::Critical,
                _ => continue,
            };
            heap.asked =
                Some(Request { at: Instant::now(), level, size_bytes: size_bytes.unwrap_or(0) });
            (self.v8.notify)(heap.isolate, level);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_program_is_stopped_only_when_memory_is_short_or_its_maximum_is_passed() {
        // Of a process of 300: what it has grown, what is available, and its maximum.
        let rows = [
            (100, 600, None, Level::Moderate),
            (0, 330, None, Level::Moderate),
            (10, 330, None, Level::Critical),
            (0, 310, None, Level::Critical),
            (0, 600, Some(310), Level::Moderate),
            (0, 600, Some(290), Level::Critical),
        ];
        for (grown, available, most, level) in rows {
            assert_eq!(level_for(300, grown, available, most), level, "{grown}, {available}");
        }
    }
}
