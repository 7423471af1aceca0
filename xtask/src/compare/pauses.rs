//! The time that a plain job's JVMs and Nodes stand still to collect.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::inputs;

/// Makes each JVM and Node of `command` log its pauses to a file in `dir`.
pub fn log_to(dir: &Path, command: &mut Command) {
    let preload = inputs::sources().join("node/pauses.cjs");
    command
        .env("JAVA_TOOL_OPTIONS", format!("-Xlog:gc,gc+phases:file={}/%p", dir.display()))
        .env("NODE_OPTIONS", format!("--require {preload:?}"))
        .env("PAUSES_DIR", dir);
}

/// Their sum; `None` if nothing logged there.
pub fn seconds(dir: &Path) -> Result<Option<f64>> {
    let mut total = None;
    for entry in fs::read_dir(dir)? {
        *total.get_or_insert(0.0) += sum_ms(&fs::read_to_string(entry?.path())?) / 1000.0;
    }
    Ok(total)
}

fn sum_ms(log: &str) -> f64 {
    let pauses = log.lines().filter(|line| line.contains("Pause "));
    pauses.filter_map(|line| line.rsplit(' ').next()?.strip_suffix("ms")?.parse::<f64>().ok()).sum()
}

#[cfg(test)]
mod tests {
    #[test]
    fn phases_within_a_pause_and_concurrent_work_do_not_count() {
        let log = "[0.1s][info][gc,phases] GC(0)   Evacuate Collection Set: 2.1ms\n\
            [0.1s][info][gc] GC(0) Pause Young (Normal) (G1 Evacuation Pause) 23M->3M(388M) 2.500ms\n\
            [0.2s][info][gc,phases] GC(1) Y: Pause Mark Start 0.250ms\n\
            [0.2s][info][gc,phases] GC(1) Y: Concurrent Mark 9.000ms\n";
        assert_eq!(super::sum_ms(log), 2.75);
    }
}
