//! Flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use prmm_client::options::parse_part;
use prmm_client::units::{parse_duration, parse_share};
use prmm_common::protocol::DEFAULT_DIR;

use crate::probes::{Capacity, KERNEL_BTF};
use crate::sampler::Cost;
use crate::{model, monitor};

/// The cap on the cost of sampling, as a share of one core.
pub const DEFAULT_CAP: &str = "4%";

#[derive(Args, Debug)]
pub struct Dir {
    /// The agent's directory, which holds its socket
    #[arg(long, env = "PRMM_DIR", default_value = DEFAULT_DIR, value_name = "DIR")]
    pub dir: PathBuf,
}

#[derive(Args, Debug)]
pub struct Json {
    /// Print JSON
    #[arg(long, env = "PRMM_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub json: bool,
}

#[derive(Args, Debug)]
pub struct ProcessOnly {
    /// Take a process by itself, without its descendants and its files
    #[arg(long, env = "PRMM_PROCESS_ONLY", value_parser = clap::builder::FalseyValueParser::new())]
    pub process_only: bool,
}

#[derive(Args, Debug)]
pub struct Btf {
    /// The running kernel's BTF
    #[arg(long, env = "PRMM_BTF", default_value = KERNEL_BTF, value_name = "FILE")]
    pub btf: PathBuf,
}

#[derive(Args, Debug)]
pub struct Measuring {
    /// The slowdown from paging that a working set allows
    #[arg(long, env = "PRMM_TOLERANCE", default_value = "5%", value_parser = parse_share, value_name = "PERCENT")]
    pub tolerance: f64,
    /// How far back a working set looks
    #[arg(long, env = "PRMM_WINDOW", default_value = "3s", value_parser = parse_span, value_name = "TIME")]
    pub window: Duration,
    /// The share of a process's CPU time to spend on arming its samples, and as much on reading them
    #[arg(long, env = "PRMM_OVERHEAD", default_value = "0.15%", value_parser = parse_part, value_name = "PERCENT")]
    pub overhead: f64,
    /// Do not follow reads of files, which adds about 0.1 us to each on the machine
    #[arg(long, env = "PRMM_NO_READS", value_parser = clap::builder::FalseyValueParser::new())]
    pub no_reads: bool,
    #[command(flatten)]
    pub btf: Btf,
}

impl Measuring {
    pub fn model(&self) -> model::Settings {
        model::Settings { tolerance: self.tolerance, window: self.window, reclaims: false }
    }

    pub fn monitor(&self, capacity: Capacity, cap: f64) -> monitor::Settings {
        monitor::Settings {
            btf: self.btf.btf.clone(),
            capacity: Capacity { sees_reads: capacity.sees_reads && !self.no_reads, ..capacity },
            cost: Cost { overhead: self.overhead, cap },
        }
    }
}

/// A time to measure over.
pub fn parse_span(text: &str) -> Result<Duration, String> {
    match parse_duration(text) {
        Ok(span) if span >= Duration::from_secs(1) => Ok(span),
        Ok(_) => Err("nothing can be measured in less than 1s".into()),
        Err(error) => Err(error.to_string()),
    }
}
