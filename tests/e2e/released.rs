//! The released commit's programs, against today's library and agent. `cargo xtask released` puts
//! that commit's sources in place and builds them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_client::units::{MIB, parse_size};
use prmm_tests::check::{mib, within};
use prmm_tests::{
    Agent, Cgroup, Host, IN_TIME, Running, built_dir, eventually, holds, program, scratch_dir,
};

const HEADER: &str = "prmm-client/include/prmm.h";

fn released(path: &str) -> PathBuf {
    built_dir().join("released").join(path)
}

/// A header's macros, types and functions, without comments or line breaks.
fn declarations(header: &Path) -> Result<Vec<String>> {
    let mut all = Vec::new();
    let (mut open, mut is_in_type) = (Vec::new(), false);
    let text = std::fs::read_to_string(header)?;
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        if line.starts_with("#define") {
            all.push(line.to_owned());
        } else if !line.starts_with('#') && !line.contains("extern \"C\"") {
            open.extend(line.split_whitespace());
            is_in_type = (is_in_type || line.ends_with('{')) && !line.starts_with('}');
            if line.ends_with(';') && !is_in_type {
                all.push(std::mem::take(&mut open).join(" "));
            }
        }
    }
    Ok(all)
}

/// Its structures pass by value, so not even a field may be added.
#[test]
fn every_declaration_of_the_header_is_unchanged_and_in_the_library() -> Result<()> {
    let old = declarations(&released("source").join(HEADER))?;
    let today = declarations(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(HEADER))?;
    let symbols = Command::new("nm")
        .args(["--dynamic", "--defined-only", "--just-symbols"])
        .arg(program("libprmm_client.so"))
        .output()?;
    let symbols = String::from_utf8(symbols.stdout)?;
    assert_eq!(old.len(), 16, "{old:#?}");
    for declaration in old {
        ensure!(today.contains(&declaration), "this has changed or gone: {declaration}");
        if let Some((start, _)) = declaration.split_once('(') {
            let function = start.rsplit([' ', '*']).next().context("it has no name")?;
            ensure!(symbols.lines().any(|symbol| symbol == function), "{function} is not exported");
        }
    }
    Ok(())
}

#[test]
fn the_c_example_follows_its_limit_with_todays_library() -> Result<()> {
    let _host = Host::share()?;
    let (dir, client) = (scratch_dir()?, released("source/prmm-client"));
    let example = dir.path().join("example");
    for library in ["libprmm_client.so", "libprmm_client.a"] {
        let mut compile = Command::new("cc");
        compile.arg("-I").args([client.join("include"), client.join("examples/collector.c")]);
        ensure!(
            compile.arg(program(library)).args(["-lm", "-o"]).arg(&example).status()?.success()
        );
        // It has 32 MiB live, and alone it would take 64.
        let cgroup = Cgroup::limited(56 * MIB, false)?;
        let output =
            cgroup.enclose(Command::new(&example))?.env("PRMM_DIR", dir.path()).output()?;
        let said = String::from_utf8(output.stdout)?;
        assert!(output.status.success() && output.stderr.is_empty(), "{}: {said}", output.status);
        within("the budget", said.split(' ').nth(6).context("no budget")?.parse()?, 40.0, 56.0)?;
    }
    Ok(())
}

/// The last line of the `advice` example, as its WSS and its available memory in MiB.
fn advice(example: &Running) -> Result<[f64; 2]> {
    let said = example.stdout();
    let line = said.lines().last().and_then(|line| line.strip_prefix("WSS "));
    let (wss, available) = line.and_then(|line| line.split_once(", available ")).context("none")?;
    Ok([parse_size(wss)?, parse_size(available)?].map(|bytes| (bytes / MIB) as f64))
}

#[test]
fn the_rust_client_joins_and_observes_through_todays_agent() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(400 * MIB, false)?);
    let example = || agent.reach(Command::new(released("target/debug/examples/advice")));
    let joined = Running::start(cgroup.enclose(example())?)?;
    let mut observer = example();
    observer.arg(joined.pid().to_string());
    let observer = Running::start(observer)?;
    for reader in [&joined, &observer] {
        // It uses 64 of its 256 MiB, which only the agent can know.
        eventually(IN_TIME, || {
            let [wss, available] = advice(reader)?;
            within("WSS", wss, 60.0, 72.0).and(within("available", available, 360.0, 400.0))
        })?;
    }
    let seen = agent.process(joined.pid())?;
    holds!(seen["role"] == "participant" && seen["heap"]["runtime"] == "example", "{seen}")
}

#[test]
fn the_go_client_reports_to_todays_agent_and_takes_its_budget() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(400 * MIB, false)?);
    let start = |least| {
        let mut service = agent.reach(Command::new(released("service")));
        service.env("PRMM_VERBOSE", "1").env("PRMM_MIN", least);
        Running::ready(cgroup.enclose(service)?)
    };
    let mut go = start("0")?;
    eventually(IN_TIME, || {
        go.work(40, 5)?;
        let seen = agent.process(go.pid())?;
        ensure!(seen["heap"]["runtime"] == "go", "{seen}");
        within("live data", mib(&seen["heap"], "live_bytes")?, 30.0, 70.0)
    })?;
    // By itself it knows nothing of another's claim. It tells only of changes of a tenth or more.
    let _claimant = start("280M")?;
    eventually(IN_TIME, || {
        let said = go.stderr();
        let (_, last) = said.rsplit_once("the memory limit is ").context("it has set no limit")?;
        within("its memory limit", last.split(' ').next().unwrap_or_default().parse()?, 40.0, 140.0)
    })
}
