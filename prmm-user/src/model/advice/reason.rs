//! Why the advice is what it is, in plain sentences.

use prmm_client::units::show_size;

use super::{Advice, Adviser, Family};

pub fn of(adviser: &Adviser, advice: &Advice) -> String {
    let mut sentences: Vec<String> = adviser.families.values().filter_map(of_heaps).collect();
    let has_sized = adviser.families.values().any(|family| family.bytes() > 0);
    let has_reported = adviser.heaps().any(|heap| heap.takes_part && heap.need_bytes.is_none());
    let start = match (has_sized, has_reported) {
        (true, _) => "Besides that it takes",
        (_, true) => "With that it takes",
        _ => "It takes",
    };
    let (own, files) = (show_size(adviser.peak.peak_bytes), adviser.peak.ample_file_bytes);
    let files =
        if files > 0 { format!(", and uses {} of files", show_size(files)) } else { String::new() };
    sentences.push(format!("{start} {own} at its peak{files}."));
    sentences.push(match adviser.killed_at_bytes {
        Some(bytes) => format!(
            "There was an OOM kill at {}, so the true peak is unknown: the limit is at least half as much again, to be measured anew.",
            show_size(bytes)
        ),
        None => {
            let bytes = advice.limit_bytes.saturating_sub(advice.need_bytes);
            let holds = (adviser.borrowed_bytes > bytes / 2).then(|| {
                let size = show_size(adviser.borrowed_bytes);
                format!(", which holds {size} of programs and files that another cgroup is charged for today")
            });
            let (margin, holds) = (show_size(bytes), holds.unwrap_or_default());
            format!("The limit is all of that, and a margin of {margin}{holds}.")
        }
    });
    if advice.is_rising {
        sentences.push(
            "Its memory was still rising, so it may come to need more: watch it for longer.".into(),
        );
    }
    sentences.join(" ")
}

fn of_heaps(family: &Family) -> Option<String> {
    let heap = family.largest()?;
    let name = match heap.runtime.as_str() {
        "hotspot" => "Java",
        "go" => "Go",
        "node" => "Node",
        "dotnet" => ".NET",
        other => other,
    };
    let (Some(live_bytes), Some(need_bytes)) = (heap.live_bytes, heap.need_bytes) else {
        let unseen =
            format!("prmm cannot see into its {name} heap, so the figure follows today's limit");
        return Some(match heap.need_bytes {
            _ if heap.takes_part => {
                format!("Its {name} heap counts by its live data, and the room that pays.")
            }
            Some(bytes) => format!("{unseen}: that heap has grown to {}.", show_size(bytes)),
            None if heap.runtime == "hotspot" => {
                format!("{unseen}; keep that heap's maximum as it is.")
            }
            None => unseen + ".",
        });
    };
    let which = match family.count {
        ..=1 => format!("Its {name} heap"),
        count => format!("Each of its {count} {name} heaps counts as the largest, which"),
    };
    let (live, need) = (show_size(live_bytes), show_size(need_bytes));
    let garbage = match heap.has_collected_all {
        true => "",
        false => " Its old generation was not collected meanwhile, so some of that may be garbage.",
    };
    Some(match (heap.has_collected, heap.allocated_bytes_per_second) {
        (true, Some(rate)) => format!(
            "{which} has up to {live} of live data and allocates {} a second, for which {need} is enough.{garbage}",
            show_size(rate)
        ),
        (true, None) => format!(
            "{which} has up to {live} of live data, for which {need} is enough. Most of its collections are asked for, so more would not spare them."
        ),
        (false, _) => format!(
            "{which} was not collected while it was watched, so all of the {live} in it counts as live, and it gets {need}; watch it for longer to learn whether less would do."
        ),
    })
}
