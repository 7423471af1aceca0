//! A neighbour that grows as fast as it can: `workload grow`.

use anyhow::{Context, Result};
use prmm_client::units::MIB;

use crate::{Cgroup, Running, workload};

/// What a neighbour says once it has all of its memory.
#[derive(Clone, Copy, Debug)]
pub struct Grown {
    /// Its speed, waits included.
    pub mib_per_second: f64,
    /// The sum of the gaps of over 20 ms between its steps.
    pub held_up_seconds: f64,
}

impl Cgroup {
    /// Starts a neighbour inside, which takes `mib` at full speed and keeps it.
    pub fn neighbour(&self, mib: u64) -> Result<Running> {
        Running::ready(self.enclose(workload(&format!("grow --size {mib}M")))?)
    }
}

impl Running {
    /// Waits until a neighbour has all of its memory.
    pub fn grown(&mut self) -> Result<Grown> {
        let line = self.expect("grown")?;
        let (rate, held_up) = line.split_once(' ').context("the answer has two words")?;
        Ok(Grown {
            mib_per_second: rate.parse::<f64>()? / MIB as f64,
            held_up_seconds: held_up.parse()?,
        })
    }
}
