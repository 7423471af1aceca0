//! An event as a line of text.

use super::text::{self, nanoseconds, printable, size};
use crate::model::event::{About, Event, Kind};

/// Whom it concerns.
pub fn subject(about: &About) -> String {
    printable(&match about {
        About { pid: Some(pid), comm, .. } => format!("{} ({pid})", comm.as_deref().unwrap_or("?")),
        About { cgroup: Some(cgroup), .. } => cgroup.clone(),
        // Only a process has an owner.
        About { uid: Some(_), comm, .. } => {
            format!("{} (out of sight)", comm.as_deref().unwrap_or("a process"))
        }
        _ => "machine".into(),
    })
}

/// What happened.
pub fn description(kind: &Kind) -> String {
    let limit = |bytes: &Option<u64>| bytes.map_or("none".into(), size);
    let times = |count: &u64| text::times(*count);
    printable(&match kind {
        Kind::MajorFaults { count, stall_ns } => {
            format!("major faults: {count}, taking {}", nanoseconds(*stall_ns))
        }
        Kind::ReclaimStall { count, stall_ns } => {
            format!("stalled in reclaim {}, for {}", times(count), nanoseconds(*stall_ns))
        }
        Kind::Kswapd { count } => format!("kswapd woke {}", times(count)),
        Kind::Throttled { count } => format!("passed memory.high {}", times(count)),
        Kind::Limit { from_bytes, to_bytes, reason } => {
            format!("limit {} -> {}: {reason}", limit(from_bytes), limit(to_bytes))
        }
        Kind::Budget { from_bytes, to_bytes, reason } => {
            format!("budget {} -> {}: {reason}", limit(from_bytes), size(*to_bytes))
        }
        Kind::ForcedCollection { count, reason } => {
            format!("was made to collect {}: {reason}", times(count))
        }
        Kind::Hold { count, held_ns, held } => {
            let held = if held.is_empty() { "a process" } else { held };
            let time = nanoseconds(*held_ns);
            match count {
                1 => format!("held {held} for {time} while its heap gave memory back"),
                _ => format!(
                    "made {count} holds, the last of {held}, for {time} in all while its heap gave memory back"
                ),
            }
        }
        Kind::PagedOut { bytes } => format!("paged out {} that was cold", size(*bytes)),
        Kind::BackedOff { fault_share } => {
            format!("paging backs off: faults took {} of its CPU time", text::percent(*fault_share))
        }
        Kind::DoesNotFit { floor_bytes, budget_bytes } => format!(
            "does not fit: it needs {} and may have {}",
            size(*floor_bytes),
            size(*budget_bytes)
        ),
        Kind::OomKill { rss_bytes } => format!(
            "OOM kill{}",
            rss_bytes
                .filter(|&bytes| bytes > 0)
                .map_or(String::new(), |bytes| format!(", when it last held {}", size(bytes)))
        ),
        Kind::Lost { count } => format!("{count} events or snapshots were lost"),
        Kind::Unknown => "an event that only a later prmm can show".into(),
    })
}

pub fn line(event: &Event) -> String {
    format!(
        "{}.{:03}  {:<22} {}",
        text::clock(event.time_ms),
        event.time_ms % 1000,
        subject(&event.about),
        description(&event.kind)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_is_never_the_machines_nor_of_a_process_that_held_nothing() {
        let victim = About { uid: Some(0), ..About::default() };
        assert_eq!(subject(&victim), "a process (out of sight)");
        assert_eq!(description(&Kind::OomKill { rss_bytes: Some(0) }), "OOM kill");
    }

    #[test]
    fn a_hold_says_who_was_held_and_for_how_long() {
        for (count, held, start) in [
            (1, "python", "held python for 400 ms"),
            (1, "", "held a process for 400 ms"),
            (1, "\x1b[2J\n", "held \\u{1b}[2J\\n for 400 ms"),
            (3, "python", "made 3 holds, the last of python, for 400 ms in all"),
        ] {
            let hold = Kind::Hold { count, held_ns: 400_000_000, held: held.into() };
            assert_eq!(description(&hold), format!("{start} while its heap gave memory back"));
        }
    }
}
