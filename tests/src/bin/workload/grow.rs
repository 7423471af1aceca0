//! A neighbour: it takes memory at a set rate, keeps it in use, gives it back, and starts again.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use prmm_client::units::{parse_duration, parse_size};

use crate::memory::{Backing, Memory, PAGE};

const STEP: Duration = Duration::from_millis(5);

#[derive(Args)]
pub struct Flags {
    #[arg(long, value_parser = parse_size)]
    size: u64,
    /// Bytes a second
    #[arg(long, value_parser = parse_size)]
    rate: u64,
    /// The wait before each time that it grows
    #[arg(long, value_parser = parse_duration, default_value = "0")]
    away: Duration,
    /// How long it keeps the memory each time
    #[arg(long, value_parser = parse_duration, default_value = "1h")]
    hold: Duration,
    /// Lock the pages, as the CRAMM paper's neighbour does, so that others pay for all paging
    #[arg(long)]
    lock: bool,
}

pub fn run(flags: &Flags) -> Result<()> {
    let memory = Memory::new(Backing::Small, flags.size as usize, None)?;
    println!("ready");
    loop {
        std::thread::sleep(flags.away);
        if flags.lock {
            rustix::mm::mlockall(
                rustix::mm::MlockAllFlags::CURRENT | rustix::mm::MlockAllFlags::ONFAULT,
            )?;
        }
        let (began, mut held) = (Instant::now(), 0);
        while held < memory.pages {
            let due = ((began.elapsed().as_secs_f64() * flags.rate as f64) as usize / PAGE)
                .min(memory.pages);
            memory.touch_all(std::mem::replace(&mut held, due)..due);
            std::thread::sleep(STEP);
        }
        println!("grown {}", flags.size as f64 / began.elapsed().as_secs_f64());
        let grown = Instant::now();
        while grown.elapsed() < flags.hold {
            memory.touch_all(0..memory.pages);
            std::thread::sleep(20 * STEP);
        }
        rustix::mm::munlockall()?;
        memory.release()?;
    }
}
