//! Prints a working set and available memory from the whiteboard, twice a second.
//!
//!     cargo run --example advice          joins, uses 64 of its 256 MiB, and reads its own
//!     cargo run --example advice -- PID   reads another process's

use std::error::Error;
use std::time::{Duration, Instant};

use prmm_client::Client;
use prmm_client::units::{MIB, show_size};
use prmm_client::whiteboard::{Advice, Attached, Figure, default_dir};

const PERIOD: Duration = Duration::from_millis(500);

fn print(advice: Option<Advice>) {
    let advice = advice.unwrap_or_default();
    let show = |figure: Figure| figure.get().map_or("unknown".into(), show_size);
    println!("WSS {}, available {}", show(advice.wss_bytes), show(advice.available_bytes));
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Some(pid) = std::env::args().nth(1) {
        let mut board = Attached::observe(&default_dir(), pid.parse()?, Duration::from_secs(5))?;
        while !board.link().is_closed() {
            print(board.advice());
            std::thread::sleep(PERIOD);
        }
        return Ok(());
    }
    let client = Client::join("example")?;
    let mut memory = vec![1u8; 256 * MIB as usize];
    loop {
        let began = Instant::now();
        while began.elapsed() < PERIOD {
            memory[..64 * MIB as usize].iter_mut().step_by(4096).for_each(|byte| *byte ^= 1);
            std::hint::black_box(&memory);
            client.check();
        }
        print(client.advice());
    }
}
