//! How a process takes part: the flags of `prmm run`, `env` and `attach`.

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::FalseyValueParser;
use prmm_client::options::{parse_part, parse_weight};
use prmm_client::pacing::Quantum;
use prmm_client::policy::PolicyKind;
use prmm_client::strategy::Strategy;
use prmm_client::units::parse_size;

use super::flags::Dir;

#[derive(Args, Debug)]
pub struct Settings {
    /// How the heap is sized: auto, cramm, thresholds or poor-richard [default: auto]
    #[arg(long, env = "PRMM_POLICY")]
    policy: Option<PolicyKind>,
    /// Who collects under pressure: selfish, communal or leadered [default: the agent's, or leadered]
    #[arg(long, env = "PRMM_STRATEGY")]
    strategy: Option<Strategy>,
    /// Multiplies its share of the memory above the floors; from 0.01 to 100 [default: 1]
    #[arg(long, env = "PRMM_WEIGHT", value_parser = parse_weight)]
    weight: Option<f64>,
    /// Under `leadered`, the participant with the lowest collects first [default: 0]
    #[arg(long, env = "PRMM_PRIORITY", allow_negative_numbers = true)]
    priority: Option<i64>,
    /// Its least budget, once every participant's live data fits
    #[arg(long, env = "PRMM_MIN", value_parser = parse_size, value_name = "SIZE")]
    min: Option<u64>,
    /// Its greatest budget; above the limit, it also gives a JVM room for the limit to rise
    #[arg(long, env = "PRMM_MAX", value_parser = parse_size, value_name = "SIZE")]
    max: Option<u64>,
    /// The heap stops growing once collection is this share of run time [default: 4%]
    #[arg(long, env = "PRMM_GC_SHARE", value_parser = parse_part, value_name = "PERCENT")]
    gc_share: Option<f64>,
    /// Forced collections leave the program this share of any second [default: 50%]
    #[arg(long, env = "PRMM_MIN_UTILISATION", value_parser = parse_part, value_name = "PERCENT")]
    min_utilisation: Option<f64>,
    /// One step of a collector that works in steps: a time, or a size [default: 5ms]
    #[arg(long, env = "PRMM_QUANTUM", value_name = "TIME|SIZE")]
    quantum: Option<Quantum>,
    /// Which programs give back what they have freed when memory is short [default: runtimes]
    #[arg(long, env = "PRMM_TRIM", value_parser = ["none", "runtimes", "all"])]
    trim: Option<String>,
    /// Do not join the agent, even if there is one
    #[arg(long, env = "PRMM_NO_AGENT", value_parser = FalseyValueParser::new())]
    pub no_agent: bool,
    /// Never hold a process; a heap is then lent only what needs no brake
    #[arg(long, env = "PRMM_NO_BRAKE", value_parser = FalseyValueParser::new())]
    no_brake: bool,
    /// Say what was added to the command, and why each decision was taken
    #[arg(long, short, env = "PRMM_VERBOSE", value_parser = FalseyValueParser::new())]
    pub verbose: bool,
    #[command(flatten)]
    pub dir: Dir,
}

impl Settings {
    /// The settings, as the variables that the client library reads, but for the directory.
    pub fn variables(&self) -> Result<Vec<(&'static str, String)>> {
        ensure!(
            self.min.zip(self.max).is_none_or(|(min, max)| min <= max),
            "--min is more than --max"
        );
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|value| value.to_string())
        }
        let quantum = self.quantum.map(|quantum| match quantum {
            Quantum::Time(time) => format!("{}ns", time.as_nanos()),
            Quantum::Work(bytes) => bytes.to_string(),
        });
        let all = [
            ("PRMM_POLICY", text(self.policy)),
            ("PRMM_STRATEGY", text(self.strategy)),
            ("PRMM_WEIGHT", text(self.weight)),
            ("PRMM_PRIORITY", text(self.priority)),
            ("PRMM_MIN", text(self.min)),
            ("PRMM_MAX", text(self.max)),
            ("PRMM_GC_SHARE", text(self.gc_share)),
            ("PRMM_MIN_UTILISATION", text(self.min_utilisation)),
            ("PRMM_QUANTUM", quantum),
            ("PRMM_TRIM", self.trim.clone()),
            ("PRMM_NO_AGENT", text(self.no_agent.then_some(1))),
            ("PRMM_NO_BRAKE", text(self.no_brake.then_some(1))),
            ("PRMM_VERBOSE", text(self.verbose.then_some(1))),
        ];
        Ok(all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }
}
