//! Builds the preload or the loader. They have no dependencies and no C library, so `rustc` alone does that.

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

pub fn build(adapters: &Path, source: &str, to: &Path) -> Result<()> {
    let sources = adapters.join("preload");
    println!("cargo::rerun-if-changed={}", sources.display());
    let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.args([
        "--edition=2024",
        "--crate-type=cdylib",
        "--crate-name=prmm_preload",
        "--target",
        &env::var("TARGET")?,
    ]);
    rustc.args(
        ["panic=abort", "opt-level=s", "lto", "strip=symbols", "link-arg=-nostdlib"]
            .map(|option| format!("-C{option}")),
    );
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    let built = rustc.arg(sources.join(source)).arg("-o").arg(to).output()?;
    ensure!(
        built.status.success(),
        "cannot build {source}:\n{}",
        String::from_utf8_lossy(&built.stderr)
    );
    Ok(())
}
