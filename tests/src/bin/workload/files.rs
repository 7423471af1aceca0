//! Fills the page cache and the slab, and exits.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use prmm_client::units::parse_size;

#[derive(Args)]
pub struct Flags {
    path: PathBuf,
    /// Write this much to the file
    #[arg(long, value_parser = parse_size)]
    write: Option<u64>,
    /// Read the file this many times
    #[arg(long, default_value_t = 0)]
    read: u32,
    /// Look up this many names that do not exist, each of which the kernel remembers
    #[arg(long, default_value_t = 0)]
    miss: u32,
}

pub fn run(flags: &Flags) -> Result<()> {
    if let Some(bytes) = flags.write {
        io::copy(&mut io::repeat(1).take(bytes), &mut File::create(&flags.path)?)?;
    }
    for _ in 0..flags.read {
        let (mut file, mut buffer) = (File::open(&flags.path)?, vec![0; 1 << 16]);
        while file.read(&mut buffer)? > 0 {}
    }
    (0..flags.miss).for_each(|n| _ = flags.path.with_extension(n.to_string()).exists());
    Ok(())
}
