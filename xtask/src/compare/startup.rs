//! What prmm adds to the start of a program that is no runtime.

use std::process::Command;

use anyhow::Result;
use prmm_tests::{Agent, Running};

use super::inputs;
use super::stage::Mode;
use crate::bench::interleaved;
use crate::bench::stats::Spread;
use crate::bench::table::{Cell, Table};

pub const NAME: &str = "start-up";
pub const ABOUT: &str = "the time to start `true`";

const TARGET_MS: f64 = 1.0;
/// The spread is that of the batches' medians, since single starts have outliers.
const BATCHES: usize = 9;
const STARTS_IN_A_BATCH: usize = 21;

pub fn run() -> Result<()> {
    let agent = Agent::start("")?;
    // Each has how a shell is run, and how that shell runs `true`.
    let ways = [
        ("plain", Mode::Plain, Mode::Plain),
        ("a child under prmm, agent", Mode::Agent, Mode::Plain),
        ("a child under prmm, no agent", Mode::NoAgent, Mode::Plain),
        ("prmm run -- true", Mode::Plain, Mode::Agent),
        ("prmm run --no-agent -- true", Mode::Plain, Mode::NoAgent),
    ];
    let mut shells = Vec::new();
    for (_, shell, child) in ways {
        let mut words = shell.prefix(Some(&agent))?;
        words.push(inputs::sources().join("stopwatch.sh").into());
        words.extend(child.prefix(Some(&agent))?);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).arg("/bin/true").env_clear().env("PRMM_DIR", "/nonexistent/prmm");
        shells.push(Running::start(command)?);
    }
    let indices: Vec<usize> = (0..ways.len()).collect();
    let times_ms = interleaved(BATCHES * STARTS_IN_A_BATCH, &indices, |&way| {
        Ok(shells[way].ask("time")?.parse::<f64>()? / 1000.0)
    })?;
    let medians = |times: &[f64]| -> Vec<f64> {
        let batches = times.chunks(STARTS_IN_A_BATCH);
        batches.filter_map(|batch| Some(Spread::of(batch.iter().copied())?.median)).collect()
    };
    let plain = medians(&times_ms[0]);
    let mut table = Table::new("Compare start-up", &["`true`", "ms", "ms over plain", "result"]);
    table.row(["plain".into(), Cell::runs(plain.clone(), 2), "-".into(), "-".into()]);
    for ((name, ..), times) in ways.iter().zip(&times_ms).skip(1) {
        let own = medians(times);
        let added = Spread::of(own.iter().zip(&plain).map(|(own, plain)| own - plain));
        let side =
            if added.is_some_and(|added| added.median <= TARGET_MS) { "within" } else { "over" };
        let result = format!("{side} {TARGET_MS} ms");
        table.row([(*name).into(), Cell::runs(own, 2), Cell::Runs(added, 2), result.into()]);
    }
    table.publish()
}
