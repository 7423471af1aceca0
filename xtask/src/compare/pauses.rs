//! The time that a job's JVMs and Nodes stand still to collect.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::inputs;

/// The variables that make each JVM and Node log its pauses to a file in `dir`, and take these options.
pub fn variables(dir: &Path, [java, node]: [String; 2]) -> [(&'static str, OsString); 3] {
    let preload = inputs::sources().join("node/pauses.cjs");
    [
        (
            "JAVA_TOOL_OPTIONS",
            format!("-Xlog:gc,gc+phases:file={}/%p {java}", dir.display()).into(),
        ),
        ("NODE_OPTIONS", format!("--require {preload:?} {node}").into()),
        ("PAUSES_DIR", dir.into()),
    ]
}

/// The pauses of each process that logged there.
pub fn each_ms(dir: &Path) -> Result<Vec<Vec<f64>>> {
    fs::read_dir(dir)?.map(|entry| Ok(parse_ms(&fs::read_to_string(entry?.path())?))).collect()
}

/// Their sum; `None` if nothing logged there.
pub fn seconds(dir: &Path) -> Result<Option<f64>> {
    let each = each_ms(dir)?;
    // An empty `sum` would be -0.
    Ok((!each.is_empty()).then(|| each.iter().flatten().fold(0.0, |sum, ms| sum + ms / 1000.0)))
}

fn parse_ms(log: &str) -> Vec<f64> {
    let pauses = log.lines().filter(|line| line.contains("Pause "));
    pauses.filter_map(|line| line.rsplit(' ').next()?.strip_suffix("ms")?.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn phases_within_a_pause_and_concurrent_work_do_not_count() {
        let log = "[0.1s][info][gc,phases] GC(0)   Evacuate Collection Set: 2.1ms\n\
            [0.1s][info][gc] GC(0) Pause Young (Normal) (G1 Evacuation Pause) 23M->3M(388M) 2.500ms\n\
            [0.2s][info][gc,phases] GC(1) Y: Pause Mark Start 0.250ms\n\
            [0.2s][info][gc,phases] GC(1) Y: Concurrent Mark 9.000ms\n";
        assert_eq!(super::parse_ms(log), [2.5, 0.25]);
    }
}
