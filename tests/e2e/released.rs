//! The release's header and examples, which `tests/released` keeps, against today's library and agent.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prmm_client::units::{MIB, parse_size};
use prmm_tests::check::within;
use prmm_tests::{Agent, Cgroup, Host, IN_TIME, Running, eventually, holds, program, scratch_dir};

const HEADER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../prmm-client/include/prmm.h");

fn released(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("released").join(path)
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
    let old = declarations(&released("prmm.h"))?;
    let today = declarations(Path::new(HEADER))?;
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
    let dir = scratch_dir()?;
    let example = dir.path().join("example");
    for library in ["libprmm_client.so", "libprmm_client.a"] {
        let mut compile = Command::new("cc");
        compile.arg("-I").args([released(""), released("collector.c")]);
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
fn the_rust_example_joins_and_observes_with_todays_crate() -> Result<()> {
    let _host = Host::share()?;
    let (agent, cgroup) = (Agent::start("")?, Cgroup::limited(400 * MIB, false)?);
    let example = || agent.reach(Command::new(program("released-advice")));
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
