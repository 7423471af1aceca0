//! `prmm report`.

use std::io::IsTerminal;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::recording::Reader;
use crate::view::report;

#[derive(Args, Debug)]
pub struct Flags {
    /// A recording from `prmm trace --record`, as it is or compressed with gzip, zstd or xz
    file: PathBuf,
    /// Where to write the page, or - [default: FILE.html at a terminal, and else standard output]
    #[arg(long, short, env = "PRMM_OUTPUT", value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(flags: &Flags) -> Result<()> {
    let beside =
        || std::io::stdout().is_terminal().then(|| flags.file.with_added_extension("html"));
    let path = flags.output.clone().or_else(beside).filter(|path| path.as_os_str() != "-");
    let mut reader = Reader::open_any(&flags.file)?;
    let identity = |path: &PathBuf| path.metadata().ok().map(|status| (status.dev(), status.ino()));
    ensure!(
        path.as_ref().and_then(identity) != identity(&flags.file),
        "the output is the recording itself; write the page elsewhere"
    );
    let page = report::render(&mut reader)
        .with_context(|| format!("cannot report on {}", flags.file.display()))?;
    reader.flaws().iter().for_each(|flaw| log::warn!("{flaw}"));
    let Some(path) = path else { return super::print(&page) };
    std::fs::write(&path, page).with_context(|| format!("cannot write {}", path.display()))?;
    log::info!("wrote {}", path.display());
    Ok(())
}
