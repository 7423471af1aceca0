//! `prmm report`.

use std::collections::HashSet;
use std::io::IsTerminal;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use crate::recording::Reader;
use crate::view::report;

#[derive(Args, Debug)]
pub struct Flags {
    /// Recordings from `prmm trace --record`, as they are or compressed with gzip, zstd or xz
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where to write the page, or - [default: FILE.html at a terminal, and else standard output]
    #[arg(long, short, env = "PRMM_OUTPUT", value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(flags: &Flags) -> Result<()> {
    let first = flags.files.first().filter(|_| std::io::stdout().is_terminal());
    let beside = || first.map(|file| file.with_added_extension("html"));
    let path = flags.output.clone().or_else(beside).filter(|path| path.as_os_str() != "-");
    let identity = |path: &PathBuf| path.metadata().ok().map(|status| (status.dev(), status.ino()));
    let (mut parts, mut seen) = (Vec::new(), HashSet::new());
    if let Some(file) =
        flags.files.iter().find(|it| identity(it).is_some_and(|id| !seen.insert(id)))
    {
        bail!("{} is given twice", file.display());
    }
    for file in &flags.files {
        let mut reader = Reader::open_any(file)?;
        ensure!(
            path.as_ref().and_then(identity) != identity(file),
            "the output is the recording itself; write the page elsewhere"
        );
        let part = report::read(&file.to_string_lossy(), &mut reader);
        parts.push(part.with_context(|| format!("cannot report on {}", file.display()))?);
        reader.flaws().iter().for_each(|flaw| log::warn!("{flaw}"));
    }
    let page = report::page(&parts);
    let Some(path) = path else { return super::print(&page) };
    std::fs::write(&path, page).with_context(|| format!("cannot write {}", path.display()))?;
    log::info!("wrote {}", path.display());
    Ok(())
}
