//! A neighbour: it takes memory at a set rate or as fast as it can, keeps it in use, gives it back,
//! and starts again. Each time it says `grown BYTES_A_SECOND SECONDS_HELD_UP`.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use prmm_client::units::{parse_duration, parse_size};

use crate::memory::{Backing, Memory, PAGE};

const STEP: Duration = Duration::from_millis(5);
/// The pages between looks at the clock. They take about a millisecond.
const STEP_PAGES: usize = 256;
/// A longer gap between steps is more than a turn of the scheduler's, and counts as being held up.
const LONGEST_STEP: Duration = Duration::from_millis(20);

#[derive(Args)]
pub struct Flags {
    #[arg(long, value_parser = parse_size)]
    size: u64,
    /// Bytes a second [default: as fast as it can]
    #[arg(long, value_parser = parse_size)]
    rate: Option<u64>,
    /// The wait before each time that it grows
    #[arg(long, value_parser = parse_duration, default_value = "0")]
    away: Duration,
    /// How long it keeps the memory each time
    #[arg(long, value_parser = parse_duration, default_value = "1h")]
    hold: Duration,
    /// Lock the pages, as the CRAMM paper's neighbour does, so that others pay for all paging
    #[arg(long)]
    lock: bool,
    #[arg(long, default_value = "small")]
    backing: Backing,
}

/// Touches every page, and gives the time for which it was held up.
fn take(memory: &Memory, rate: Option<u64>) -> Duration {
    let began = Instant::now();
    let (mut taken, mut stepped, mut held_up) = (0, began, Duration::ZERO);
    while taken < memory.pages {
        let due_at = |rate| (began.elapsed().as_secs_f64() * rate as f64) as usize / PAGE;
        let due = rate.map_or(memory.pages, due_at).min(memory.pages);
        while taken < due {
            let next = due.min(taken + STEP_PAGES);
            memory.touch_all(std::mem::replace(&mut taken, next)..next);
            let gap = std::mem::replace(&mut stepped, Instant::now()).elapsed();
            if gap > LONGEST_STEP {
                held_up += gap;
            }
        }
        if rate.is_some() {
            std::thread::sleep(STEP);
        }
    }
    held_up
}

pub fn run(flags: &Flags) -> Result<()> {
    let memory = Memory::new(flags.backing, flags.size as usize, None)?;
    println!("ready");
    loop {
        std::thread::sleep(flags.away);
        if flags.lock {
            rustix::mm::mlockall(
                rustix::mm::MlockAllFlags::CURRENT | rustix::mm::MlockAllFlags::ONFAULT,
            )?;
        }
        let began = Instant::now();
        let held_up = take(&memory, flags.rate).as_secs_f64();
        println!("grown {} {held_up}", flags.size as f64 / began.elapsed().as_secs_f64());
        let grown = Instant::now();
        while grown.elapsed() < flags.hold {
            memory.touch_all(0..memory.pages);
            std::thread::sleep(20 * STEP);
        }
        rustix::mm::munlockall()?;
        memory.release()?;
    }
}
