//! A participant's settings. `prmm run` passes its flags down as the `PRMM_*` variables read here.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use prmm_budget::WEIGHTS;
use prmm_common::protocol::DEFAULT_DIR;

use crate::pacing::Quantum;
use crate::policy::PolicyKind;
use crate::strategy::Strategy;
use crate::units::{parse_share, parse_size};
use crate::whiteboard::default_dir;

/// Where the library's messages go. By default, nowhere.
#[derive(Clone, Default)]
pub struct Log {
    /// Takes each message. It must not call back into the client.
    pub sink: Option<Arc<Sink>>,
    /// Whether to explain each decision, and not only warn.
    pub verbose: bool,
}

/// How the warning starts that the live data is more than the process may have.
pub const DOES_NOT_FIT: &str = "does not fit";

/// A taker of messages.
pub type Sink = dyn Fn(&str) + Send + Sync;

impl Log {
    /// Says something that the user should act on.
    pub fn warn(&self, message: &str) {
        if let Some(sink) = &self.sink {
            sink(message);
        }
    }

    /// Says something if verbose.
    pub fn detail(&self, message: impl FnOnce() -> String) {
        if self.verbose {
            self.warn(&message());
        }
    }
}

/// How a process takes part.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The runtime's name, of which 16 bytes are shown.
    pub runtime: String,
    /// The agent's directory: `PRMM_DIR`.
    pub dir: PathBuf,
    /// Whether to join the agent if there is one: not `PRMM_NO_AGENT`.
    pub use_agent: bool,
    /// Whether [`crate::Client::brake`] gives one: not `PRMM_NO_BRAKE`.
    pub use_brake: bool,
    /// `PRMM_POLICY`.
    pub policy: PolicyKind,
    /// `PRMM_STRATEGY`; `None` follows the whiteboard's.
    pub strategy: Option<Strategy>,
    /// Multiplies its share of the memory above the floors: `PRMM_WEIGHT`.
    pub weight: f64,
    /// The participant with the lowest collects first: `PRMM_PRIORITY`.
    pub priority: i64,
    /// The least budget, once every floor is met: `PRMM_MIN`.
    pub min_bytes: Option<u64>,
    /// The greatest budget: `PRMM_MAX`.
    pub max_bytes: Option<u64>,
    /// The heap stops growing once collection is this share of run time: `PRMM_GC_SHARE`.
    pub gc_share: f64,
    /// Forced collections leave the program this share of any second, unless a kill is coming
    /// nearer: `PRMM_MIN_UTILISATION`.
    pub min_utilisation: f64,
    /// For collectors that work in steps: `PRMM_QUANTUM`.
    pub quantum: Quantum,
    /// A limit on the heap that the user gave the runtime.
    pub max_heap_bytes: Option<u64>,
    /// A size that the user told the runtime never to shrink its heap under.
    pub min_heap_bytes: Option<u64>,
    /// The largest heap that the runtime would take without prmm, if that is known; `u64::MAX` if
    /// prmm never makes it larger. What it holds above that is a loan.
    pub default_heap_bytes: Option<u64>,
    /// How long the runtime takes to give memory back, apart from the collections themselves.
    pub shrink_lag: Duration,
    /// What a collection that runs beside the program may take before it gives anything back. Others are
    /// held that much sooner.
    pub collection_bytes: u64,
    /// Whether the runtime brings its heap down to the ceiling by itself, with no long pause. It is
    /// then asked to collect only when a kill is near, or when that has not worked.
    pub follows_ceiling: bool,
    /// Whether the heap may stay as large as it has been, as one does whose survivors never move.
    /// No loan could be called in, so it is lent nothing under a cgroup's limit, and otherwise a 32nd of
    /// what is available.
    pub may_stay_large: bool,
    /// Whether shrinking takes a longer pause than any of the runtime's own. Without swap the heap
    /// then aims past its default size only up to a quarter of the available memory.
    pub is_dear_to_shrink: bool,
    /// Whether one thread makes every check, and does none of the program's work. Its CPU time then does not keep
    /// the program from counting as idle.
    pub has_own_thread: bool,
    /// Whether the heap is shared memory, which RSS counts once for each mapping that has touched it.
    pub heap_is_shared_memory: bool,
    /// The process whose heap this sizes from outside, if it is not the caller's own. It must be the
    /// same user's, and the caller must drop its client when that process ends.
    pub kept_pid: Option<u32>,
    /// Where messages go. `PRMM_VERBOSE` sets how many.
    pub log: Log,
}

/// A variable that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{variable}: {problem}")]
pub struct OptionError {
    variable: &'static str,
    problem: String,
}

/// Reads a weight.
pub fn parse_weight(text: &str) -> Result<f64, String> {
    let weight = text.trim().parse().ok().filter(|weight| WEIGHTS.contains(weight));
    weight.ok_or_else(|| {
        format!("{text:?} is not a number from {} to {}", WEIGHTS.start(), WEIGHTS.end())
    })
}

/// Reads a share that is more than none and less than all.
pub fn parse_part(text: &str) -> Result<f64, String> {
    match parse_share(text) {
        Ok(share) if share > 0.0 && share < 1.0 => Ok(share),
        Ok(_) => Err(format!("{text:?} is not between 0% and 100%")),
        Err(error) => Err(error.to_string()),
    }
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(format!("{text:?} is neither 1 nor 0")),
    }
}

fn variable<T, E: Display>(
    find: &dyn Fn(&str) -> Option<OsString>,
    variable: &'static str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<T>, OptionError> {
    let text = find(variable).filter(|text| !text.is_empty());
    let parsed = text.map(|text| parse(&text.to_string_lossy())).transpose();
    parsed.map_err(|problem| OptionError { variable, problem: problem.to_string() })
}

impl Options {
    /// The defaults.
    pub fn new(runtime: &str) -> Self {
        Self {
            runtime: runtime.to_owned(),
            dir: default_dir(),
            use_agent: true,
            use_brake: true,
            policy: PolicyKind::default(),
            strategy: None,
            weight: 1.0,
            priority: 0,
            min_bytes: None,
            max_bytes: None,
            gc_share: 0.04,
            min_utilisation: 0.5,
            quantum: Quantum::Time(Duration::from_millis(5)),
            max_heap_bytes: None,
            min_heap_bytes: None,
            follows_ceiling: false,
            may_stay_large: false,
            is_dear_to_shrink: false,
            has_own_thread: false,
            default_heap_bytes: None,
            heap_is_shared_memory: false,
            kept_pid: None,
            shrink_lag: Duration::from_millis(100),
            collection_bytes: 0,
            log: Log::default(),
        }
    }

    /// The defaults, changed by the `PRMM_*` variables.
    pub fn from_env(runtime: &str) -> Result<Self, OptionError> {
        Self::from_variables(runtime, &|name| std::env::var_os(name))
    }

    /// As [`Options::from_env`], with the variables that `find` gives.
    pub fn from_variables(
        runtime: &str,
        find: &dyn Fn(&str) -> Option<OsString>,
    ) -> Result<Self, OptionError> {
        let defaults = Self::new(runtime);
        let dir = find("PRMM_DIR").filter(|dir| !dir.is_empty());
        let options = Self {
            dir: dir.map_or(DEFAULT_DIR.into(), PathBuf::from),
            use_agent: variable(find, "PRMM_NO_AGENT", parse_switch)? != Some(true),
            use_brake: variable(find, "PRMM_NO_BRAKE", parse_switch)? != Some(true),
            policy: variable(find, "PRMM_POLICY", str::parse)?.unwrap_or(defaults.policy),
            strategy: variable(find, "PRMM_STRATEGY", str::parse)?,
            weight: variable(find, "PRMM_WEIGHT", parse_weight)?.unwrap_or(defaults.weight),
            priority: variable(find, "PRMM_PRIORITY", |text| text.trim().parse())?
                .unwrap_or(defaults.priority),
            min_bytes: variable(find, "PRMM_MIN", parse_size)?,
            max_bytes: variable(find, "PRMM_MAX", parse_size)?,
            gc_share: variable(find, "PRMM_GC_SHARE", parse_part)?.unwrap_or(defaults.gc_share),
            min_utilisation: variable(find, "PRMM_MIN_UTILISATION", parse_part)?
                .unwrap_or(defaults.min_utilisation),
            quantum: variable(find, "PRMM_QUANTUM", str::parse)?.unwrap_or(defaults.quantum),
            log: Log {
                sink: None,
                verbose: variable(find, "PRMM_VERBOSE", parse_switch)? == Some(true),
            },
            ..defaults
        };
        match options.min_bytes.zip(options.max_bytes) {
            Some((min, max)) if min > max => Err(OptionError {
                variable: "PRMM_MIN",
                problem: "it is more than PRMM_MAX".into(),
            }),
            _ => Ok(options),
        }
    }
}
