//! `prmm status`.

use anyhow::Result;
use clap::Args;
use prmm_common::protocol::Request;

use super::flags::{Dir, Json};
use crate::stream::Stream;
use crate::view::table;

#[derive(Args, Debug)]
pub struct Flags {
    /// List every process, not only those that are sampled
    #[arg(long, env = "PRMM_ALL", value_parser = clap::builder::FalseyValueParser::new())]
    all: bool,
    #[command(flatten)]
    json: Json,
    #[command(flatten)]
    dir: Dir,
}

pub fn run(flags: &Flags) -> Result<()> {
    let snapshot =
        Stream::open(&flags.dir.dir, if flags.all { Request::Census } else { Request::Status })?
            .snapshot()?;
    super::print(&if flags.json.json {
        serde_json::to_string(&snapshot)? + "\n"
    } else {
        table::status(&snapshot)
    })
}
