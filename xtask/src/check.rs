//! `cargo xtask check`: what to run after each edit. It covers the workspace's default members.

use anyhow::Result;

use crate::shell::{Run, command};
use crate::{lint, test};

pub fn run() -> Result<()> {
    lint::rust_format()?;
    command("cargo clippy --all-targets -- -D warnings").run()?;
    command(&format!("cargo test --quiet {}", test::UNIT_TESTS)).run()
}
