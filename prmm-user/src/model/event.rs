//! Things that happen: the lines of `prmm trace`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// After the first event of a storm, the rest are summed up this often.
const STORM_SPACING: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// Milliseconds since 1970.
    pub time_ms: u64,
    #[serde(flatten)]
    pub kind: Kind,
    #[serde(flatten)]
    pub about: About,
}

/// Whom an event concerns. All of it is `None` for the machine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct About {
    pub pid: Option<u32>,
    pub comm: Option<String>,
    pub uid: Option<u32>,
    pub cgroup: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Kind {
    MajorFaults {
        count: u64,
        stall_ns: u64,
    },
    ReclaimStall {
        count: u64,
        stall_ns: u64,
    },
    Kswapd {
        count: u64,
    },
    /// The cgroup has passed `memory.high`.
    Throttled {
        count: u64,
    },
    /// The tightest cgroup limit over a process; `None` is unlimited.
    Limit {
        from_bytes: Option<u64>,
        to_bytes: Option<u64>,
        reason: String,
    },
    Budget {
        from_bytes: Option<u64>,
        to_bytes: u64,
        reason: String,
    },
    ForcedCollection {
        count: u64,
        reason: String,
    },
    /// A participant's brake has held processes or threads. `held` names the first of the last hold.
    Hold {
        count: u64,
        held_ns: u64,
        held: String,
    },
    /// `--reclaim` has sent this much to swap.
    PagedOut {
        bytes: u64,
    },
    /// It has stopped, since faults took this share of the process's CPU time.
    BackedOff {
        fault_share: f64,
    },
    DoesNotFit {
        floor_bytes: u64,
        budget_bytes: u64,
    },
    /// With the victim's size when it was last read.
    OomKill {
        rss_bytes: Option<u64>,
    },
    /// Events that the probes or the reader had no room for.
    Lost {
        count: u64,
    },
    /// From a later release.
    #[serde(other)]
    Unknown,
}

/// Sums up a count and a time, and lets the first through at once and the rest at intervals.
#[derive(Clone, Copy, Debug, Default)]
pub struct Storm {
    count: u64,
    ns: u64,
    quiet_from: Duration,
}

impl Storm {
    pub fn add(&mut self, count: u64, ns: u64) {
        self.count = self.count.saturating_add(count);
        self.ns = self.ns.saturating_add(ns);
    }

    /// The sums, if there are any and it is time, or `last` says that there will be no more.
    pub fn take(&mut self, at: Duration, last: bool) -> Option<(u64, u64)> {
        if self.count == 0 || (at < self.quiet_from && !last) {
            return None;
        }
        let Self { count, ns, .. } =
            std::mem::replace(self, Self { quiet_from: at + STORM_SPACING, ..Self::default() });
        Some((count, ns))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_shows_at_once_then_each_second_and_loses_nothing() {
        let mut storm = Storm::default();
        let shown = (0..25).filter_map(|tenth| {
            storm.add(1, 10);
            Some((tenth, storm.take(Duration::from_millis(100 * tenth), tenth == 24)?))
        });
        assert_eq!(
            shown.collect::<Vec<_>>(),
            [(0, (1, 10)), (10, (10, 100)), (20, (10, 100)), (24, (4, 40))]
        );
    }

    #[test]
    fn an_event_from_a_later_release_still_reads() {
        let event: Event =
            serde_json::from_str(r#"{"time_ms":1,"event":"new","pid":7,"more":true}"#).unwrap();
        assert_eq!((event.kind, event.about.pid), (Kind::Unknown, Some(7)));
    }

    #[test]
    fn a_hold_has_its_documented_fields() {
        let hold = Kind::Hold { count: 2, held_ns: 400, held: "python".into() };
        assert_eq!(
            serde_json::to_string(&hold).unwrap(),
            r#"{"event":"hold","count":2,"held_ns":400,"held":"python"}"#
        );
    }
}
