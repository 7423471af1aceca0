//! `prmm agent`.

use anyhow::Result;
use clap::Args;
use clap::builder::FalseyValueParser;
use prmm_client::options::parse_part;
use prmm_client::strategy::Strategy;
use prmm_common::probe::MAX_SAMPLES;

use super::flags::{DEFAULT_CAP, Dir, Measuring, ProcessOnly};
use crate::agent::{self, Target};
use crate::model;
use crate::probes::Capacity;

/// The pool of samples holds this many for each process that can be sampled.
const SAMPLES_A_PROCESS: u32 = 192;
/// Living processes that have stalled. The map takes 100 bytes for each.
const STALLED_PROCESSES: u32 = 16_384;

#[derive(Args, Debug)]
pub struct Flags {
    /// Sample these too, besides the participants. A cgroup can be named by its unit or its container
    #[arg(long, env = "PRMM_WATCH", value_name = "PID|CGROUP|all", value_delimiter = ',')]
    watch: Vec<Target>,
    #[command(flatten)]
    only: ProcessOnly,
    /// Send the cold memory of those services to swap, as far as --tolerance allows
    #[arg(long, env = "PRMM_RECLAIM", value_parser = FalseyValueParser::new())]
    reclaim: bool,
    /// Leave it to the kernel who is killed under a limit, and change no OOM score
    #[arg(long, env = "PRMM_NO_OOM_SCORES", value_parser = FalseyValueParser::new())]
    no_oom_scores: bool,
    /// Serve Prometheus metrics at this address; a port alone means loopback
    #[arg(long, env = "PRMM_METRICS", value_name = "ADDR")]
    metrics: Option<String>,
    /// The strategy of participants that choose none: selfish, communal or leadered
    #[arg(long, env = "PRMM_STRATEGY", default_value_t)]
    strategy: Strategy,
    /// The cap on the cost of all sampling, as a share of one core
    #[arg(long, env = "PRMM_MAX_CPU", default_value = DEFAULT_CAP, value_parser = parse_part, value_name = "PERCENT")]
    max_cpu: f64,
    /// The most processes that are sampled at once; each takes 50 KiB, and there can be half as many services
    #[arg(long, env = "PRMM_MAX_PROCESSES", default_value_t = 256, value_parser = clap::value_parser!(u32).range(1..=8192), value_name = "N")]
    max_processes: u32,
    #[command(flatten)]
    measuring: Measuring,
    #[command(flatten)]
    dir: Dir,
}

pub fn run(flags: Flags) -> Result<()> {
    let samples = (flags.max_processes * SAMPLES_A_PROCESS).max(MAX_SAMPLES);
    let capacity = Capacity {
        sampled: flags.max_processes,
        samples,
        stalled: STALLED_PROCESSES,
        services: flags.max_processes.div_ceil(2),
        sees_reads: true,
    };
    agent::run(&agent::Settings {
        dir: flags.dir.dir,
        watch: flags.watch,
        is_process_only: flags.only.process_only,
        metrics: flags.metrics.filter(|address| !address.is_empty()),
        strategy: flags.strategy,
        monitor: flags.measuring.monitor(capacity, flags.max_cpu),
        model: model::Settings { reclaims: flags.reclaim, ..flags.measuring.model() },
        sets_oom_scores: !flags.no_oom_scores,
    })
}
