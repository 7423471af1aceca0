//! Memory that cannot be observed, or that will not hold still. The WSS errs high, never low.

use anyhow::Result;
use prmm_tests::check::{mib, within, wss_is};
use prmm_tests::{Agent, Host, IN_TIME, Running, eventually, patience, workload};
use serde_json::Value;

/// Holds `check` to be true at some time, and the WSS to be at least `hot_mib` from then on.
pub fn settles(
    arguments: &str,
    order: Option<&str>,
    hot_mib: f64,
    check: impl Fn(&Value) -> Result<()>,
) -> Result<()> {
    let _host = Host::share()?;
    let mut process = Running::ready(workload(&format!("touch --hot {hot_mib}M {arguments}")))?;
    order.map(|order| process.ask(order)).transpose()?;
    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    eventually(IN_TIME, || check(&agent.process(process.pid())?))?;
    for _ in 0..3 {
        std::thread::sleep(patience(0.5));
        within("WSS", mib(&agent.process(process.pid())?, "wss_bytes")?, hot_mib * 0.95, f64::MAX)?;
    }
    Ok(())
}

pub fn is_unobserved(process: &Value, wss_mib: f64, share: f64) -> Result<()> {
    within("WSS", mib(process, "wss_bytes")?, wss_mib * 0.95, wss_mib * 1.05 + 5.0)?;
    within(
        "the unobserved share",
        process["unobserved_share"].as_f64().unwrap(),
        share - 0.05,
        share + 0.05,
    )
}

#[test]
fn pages_shared_after_a_fork_count_as_in_use() -> Result<()> {
    // Writing to the hot quarter has made that its own again.
    settles("--size 128M", Some("fork"), 32.0, |process| is_unobserved(process, 128.0, 0.75))
}

#[test]
fn locked_pages_count_as_in_use() -> Result<()> {
    settles("--size 96M --backing locked", None, 16.0, |process| is_unobserved(process, 96.0, 1.0))
}

#[test]
fn pinned_pages_count_as_in_use_even_if_they_were_idle_before() -> Result<()> {
    let _host = Host::claim()?;
    for backing in ["small", "huge"] {
        let touch = format!("touch --size 192M --hot 24M --backing {backing}");
        let mut process = Running::ready(workload(&touch))?;
        let agent = Agent::start(&format!("--watch {}", process.pid()))?;
        eventually(IN_TIME, || wss_is(&agent.process(process.pid())?, 24.0))?;
        process.ask("pin 96M")?;
        eventually(IN_TIME, || is_unobserved(&agent.process(process.pid())?, 96.0, 0.5))?;
    }
    Ok(())
}

#[test]
fn a_heap_that_is_mapped_three_times_counts_as_in_use() -> Result<()> {
    settles("--size 64M --backing thrice", None, 16.0, |process| is_unobserved(process, 192.0, 1.0))
}

#[test]
fn shared_memory_that_is_mapped_once_is_measured() -> Result<()> {
    settles("--size 192M --backing shared", None, 64.0, |process| wss_is(process, 64.0))
}

#[test]
fn sixty_thousand_mappings_are_measured() -> Result<()> {
    settles("--size 240M --backing fragments", None, 100.0, |process| wss_is(process, 100.0))
}

#[test]
fn mappings_that_come_and_go_add_no_more_than_their_size() -> Result<()> {
    settles("--size 192M --churn 24M", None, 64.0, |process| {
        within("WSS", mib(process, "wss_bytes")?, 61.0, 64.0 + 24.0 + 8.0)
    })
}
