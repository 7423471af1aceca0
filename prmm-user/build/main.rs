//! Checks that the embedded probes match their sources, and builds the embedded adapters.

mod adapters;
mod preload;
mod probe_sources;

use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

fn main() -> Result<()> {
    let package = env::var("CARGO_MANIFEST_DIR")?;
    check_probes(Path::new(&package).parent().context("the package has no parent folder")?)?;
    adapters::build(Path::new(&package))
}

fn check_probes(root: &Path) -> Result<()> {
    println!("cargo::rerun-if-changed=ebpf");
    // A published crate carries the object without its sources.
    if !root.join("prmm-ebpf").is_dir() {
        return Ok(());
    }
    for file in probe_sources::files(root)? {
        println!("cargo::rerun-if-changed={}", file.display());
    }
    let stamp = fs::read_to_string(root.join(probe_sources::STAMP)).unwrap_or_default();
    ensure!(
        stamp.lines().next() == Some(&probe_sources::hash(root)?),
        "{} is older than its sources; renew it with `cargo xtask build-ebpf`",
        probe_sources::OBJECT
    );
    Ok(())
}
