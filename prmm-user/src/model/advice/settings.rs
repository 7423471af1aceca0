//! The variables that hold each runtime's heap to the size that the limit counts on.

use std::collections::BTreeMap;

use prmm_client::units::MIB;

use super::{Adviser, Family};
use crate::model::service::HeapNeed;

/// A participant names its own runtime, so no more than these are kept apart.
pub const MOST_RUNTIMES: usize = 16;
/// The default of `InitiatingHeapOccupancyPercent`.
const G1_MARKS_AT: u64 = 45;
/// Node gives each half of its young generation at least this part of its limit, up to this size.
const SEMI_SPACE: (u64, u64) = (256, 16 * MIB);

pub fn of(adviser: &Adviser) -> BTreeMap<String, String> {
    let setting = |family: &Family| {
        // A participant follows its limit by itself.
        let heap = family.largest().filter(|_| family.all().any(|heap| !heap.takes_part))?;
        // A heap that cannot be read takes its maximum from the limit, and so needs one for all that it held.
        let held_bytes = adviser.peak.peak_bytes;
        let (name, value) = match heap.runtime.as_str() {
            // This one overrides the command line, which `JAVA_TOOL_OPTIONS` does not.
            "hotspot" => ("_JAVA_OPTIONS", for_java(family, heap)?),
            "go" => ("GOMEMLIMIT", format!("{}MiB", heap.need_bytes? / MIB)),
            "node" => ("NODE_OPTIONS", for_node(held_bytes, adviser.limit_bytes)),
            "dotnet" => ("DOTNET_GCHeapHardLimit", format!("{held_bytes:#x}")),
            _ => return None,
        };
        Some((name.into(), value))
    };
    adviser.families.values().filter_map(setting).collect()
}

fn for_java(family: &Family, heap: &HeapNeed) -> Option<String> {
    let mib = heap.need_bytes? / MIB;
    // A JVM refuses to start if it finds an `-Xms` of its own above the maximum.
    let mut options = format!("-Xms{mib}m -Xmx{mib}m");
    options.extend(heap.young_bytes.map(|bytes| format!(" -Xmn{}m", bytes / MIB)));
    // Under 1,792 MiB it would choose another collector.
    if family.all().all(|heap| heap.collector.as_deref() == Some("g1")) {
        options += " -XX:+UseG1GC";
    }
    // With live data above its mark, G1 would begin to mark it again at every collection.
    let mark = heap.marking_percent.filter(|&percent| percent > G1_MARKS_AT);
    options.extend(mark.map(|percent| format!(" -XX:InitiatingHeapOccupancyPercent={percent}")));
    // Direct buffers may take only as much as the heap, unless told otherwise.
    let outside = heap.outside_bytes.filter(|&bytes| bytes / MIB > mib);
    options.extend(outside.map(|bytes| format!(" -XX:MaxDirectMemorySize={}m", 2 * (bytes / MIB))));
    Some(options)
}

fn for_node(held_bytes: u64, limit_bytes: Option<u64>) -> String {
    let semi_bytes =
        limit_bytes.map_or(u64::MAX, |bytes| bytes / SEMI_SPACE.0).clamp(MIB, SEMI_SPACE.1);
    let semi_mib = 1 << (semi_bytes / MIB).ilog2();
    format!("--max-old-space-size={} --max-semi-space-size={semi_mib}", held_bytes.div_ceil(MIB))
}
