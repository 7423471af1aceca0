//! `prmm top`.

use std::cmp::Reverse;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use prmm_common::protocol::Request;

use super::flags::Dir;
use crate::model::snapshot::{Role, Snapshot};
use crate::recording::{Entry, Reader};
use crate::stream::Stream;
use crate::view::{table, text, top};

/// Without a terminal, each table has the sampled processes and this many of the largest others.
const OTHERS: usize = 10;

#[derive(Args, Debug)]
pub struct Flags {
    /// Play a recording; needs no running agent
    #[arg(long, env = "PRMM_REPLAY", value_name = "FILE")]
    replay: Option<PathBuf>,
    #[command(flatten)]
    dir: Dir,
}

pub fn run(flags: &Flags) -> Result<()> {
    if std::io::stdout().is_terminal()
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
    {
        return top::run(&flags.dir.dir, flags.replay.as_deref());
    }
    let Some(path) = &flags.replay else {
        let mut stream = Stream::open(&flags.dir.dir, Request::Follow)?;
        loop {
            print_table(stream.snapshot()?)?;
        }
    };
    let mut reader = Reader::open_any(path)?;
    while let Some(entry) = reader.read()? {
        if let Entry::Frame = entry {
            print_table(reader.snapshot.clone())?;
        }
    }
    reader.flaws().iter().for_each(|flaw| log::warn!("{flaw}"));
    Ok(())
}

fn print_table(mut snapshot: Snapshot) -> Result<()> {
    snapshot.processes.sort_by_key(|process| Reverse((process.role, process.rss_bytes)));
    snapshot.processes.truncate(
        snapshot.processes.partition_point(|process| process.role != Role::Counted) + OTHERS,
    );
    super::print(&format!("{}\n{}\n", text::clock(snapshot.time_ms), table::status(&snapshot)))
}
