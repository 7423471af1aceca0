//! What containers and services put around a program. `tests/jobs/surround.sh` sets each up.

use std::ffi::OsString;

use clap::ValueEnum;

use super::inputs::{self, Need};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Surroundings {
    /// None of the others
    Bare,
    /// As the first process of a PID namespace
    Pid1,
    /// Under a quota of one core
    Quota,
    /// Under the seccomp filter of systemd's `@system-service`, which kills
    Systemd,
    /// Under Docker's default seccomp filter, with its default capabilities
    Docker,
    /// As `nobody`, with a read-only root
    User,
    /// Three at once, in one limit
    Three,
}

impl Surroundings {
    /// The jobs take turns at all but the first.
    pub fn of_job(place: usize) -> Self {
        let turns = &Self::value_variants()[1..];
        turns[place % turns.len()]
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn needs(self) -> &'static [Need] {
        match self {
            Self::Systemd => &[Need::Installed(&["python3-seccomp", "systemd"])],
            Self::Docker => &[
                Need::Installed(&["python3-seccomp"]),
                Need::Unpacked("golang-github-docker-docker-dev"),
            ],
            _ => &[],
        }
    }

    pub fn cores(self) -> Option<f64> {
        (self == Self::Quota).then_some(1.0)
    }

    /// The words that go before all others.
    pub fn prefix(self) -> Vec<OsString> {
        match self {
            Self::Bare | Self::Quota => Vec::new(),
            _ => vec![inputs::sources().join("surround.sh").into(), self.name().into()],
        }
    }
}
