//! Stops a process and lets it go, over and over, by the brake's own means.

use anyhow::Result;
use prmm_client::brake::Stops;

pub fn run(pid: i32) -> Result<()> {
    println!("ready");
    loop {
        let mut stops = Stops::default();
        stops.stop(pid)?;
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
}
