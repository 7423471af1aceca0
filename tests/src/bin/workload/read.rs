//! Reads a known part of a file for ever, with `pread`.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use prmm_client::units::parse_size;

use crate::touch::next;

#[derive(Args)]
pub struct Flags {
    path: PathBuf,
    /// The file is made this large, unless it is there
    #[arg(long, value_parser = parse_size)]
    size: u64,
    /// The first bytes, which are read at random
    #[arg(long, value_parser = parse_size)]
    hot: u64,
    #[arg(long, default_value = "4K", value_parser = parse_size)]
    block: u64,
}

fn read_at_random(
    file: &File,
    within: u64,
    block: &mut [u8],
    times: u32,
    state: &mut u64,
) -> Result<()> {
    let length = block.len() as u64;
    for _ in 0..times {
        file.read_exact_at(block, next(state, (within / length) as usize) as u64 * length)?;
    }
    Ok(())
}

pub fn run(flags: &Flags) -> Result<()> {
    if !flags.path.exists() {
        let mut file = File::create(&flags.path)?;
        io::copy(&mut io::repeat(1).take(flags.size), &mut file)?;
        file.sync_all()?;
    }
    let (file, hot) = (File::open(&flags.path)?, flags.hot);
    let (own, mut block, mut state) = (file.try_clone()?, vec![0; flags.block as usize], 1);
    let mut theirs = block.clone();
    std::thread::spawn(move || {
        while hot > 0 && read_at_random(&own, hot, &mut theirs, 1, &mut state).is_ok() {}
    });
    println!("ready");
    crate::obey_lines(|word, _| match word {
        // All that is not hot, once, in small pieces and over a second or more.
        "stream" => {
            let mut piece = [0; 1000];
            for (count, at) in (hot..flags.size).step_by(piece.len()).enumerate() {
                file.read_at(&mut piece, at)?;
                std::thread::sleep(Duration::from_millis((count % 200 == 0).into()));
            }
            Ok(String::new())
        }
        // The nanoseconds of a read, in the best of many short rounds.
        _ => {
            let (times, mut best) = ((16 << 20) / flags.block as u32, Duration::MAX);
            for _ in 0..100 {
                let began = Instant::now();
                read_at_random(&file, flags.size, &mut block, times, &mut state)?;
                best = best.min(began.elapsed());
            }
            Ok((best.as_nanos() as f64 / f64::from(times)).to_string())
        }
    })
}
