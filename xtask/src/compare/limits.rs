//! The limits that a job runs under, and the search for the least.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use prmm_client::units::{MIB, parse_size};

/// The search's resolution.
const STEP: f64 = 1.08;
/// The search's first moves: eight steps, which three more runs halve down to one.
const STRIDE: f64 = 1.85;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    None,
    Roomy,
    /// Half as much again as the plain peak. Nearer the least, chance kills plain runs too.
    Tight,
    Least,
    Mib(u64),
}

impl FromStr for Limit {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text {
            "none" => Self::None,
            "roomy" => Self::Roomy,
            "tight" => Self::Tight,
            "least" => Self::Least,
            size => {
                let bytes =
                    parse_size(size).ok().context("give none, roomy, tight, least or a size")?;
                ensure!(bytes > 0 && bytes % MIB == 0, "give a whole number of MiB, such as 512M");
                Self::Mib(bytes / MIB)
            }
        })
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Roomy => "roomy",
            Self::Tight => "tight",
            Self::Least => "least",
            Self::Mib(_) => "given",
        })
    }
}

/// A limit whose quarter, which is a stock JVM's heap, holds all that the job took without one.
pub fn roomy_mib(peak_mib: u64) -> u64 {
    (4 * peak_mib).next_power_of_two().max(1024)
}

/// The next limit up.
pub fn above_mib(mib: u64) -> u64 {
    ((mib as f64 * STEP).ceil() as u64).max(mib + 1)
}

/// A limit under which a job `works`, within a step of one under which it does not. That can be
/// above its peak, since runtimes take a share of their limit.
pub fn search_mib(peak_mib: u64, mut works: impl FnMut(u64) -> Result<bool>) -> Result<u64> {
    let (mut fails, mut enough) = (0, peak_mib.max(1));
    while !works(enough)? {
        ensure!(enough < roomy_mib(peak_mib), "the plain command fails even in {enough} MiB");
        (fails, enough) = (enough, (enough as f64 * STRIDE).ceil() as u64);
    }
    while enough > above_mib(fails) {
        let next = match fails {
            0 => enough as f64 / STRIDE,
            _ => ((fails * enough) as f64).sqrt(),
        };
        let next = (next.round() as u64).clamp(fails + 1, enough - 1);
        if works(next)? { enough = next } else { fails = next }
    }
    Ok(enough)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_within_a_step_above_the_need_in_a_few_runs() {
        for need in 1..1000 {
            let mut runs = 0;
            let found = search_mib(200, |mib| {
                runs += 1;
                Ok(mib >= need)
            });
            assert!((need..=above_mib(need - 1)).contains(&found.unwrap()), "{need}");
            assert!(runs <= 6 || !(110..370).contains(&need), "{runs} runs for {need}");
        }
    }

    #[test]
    fn the_search_gives_up_on_what_never_works() {
        assert!(search_mib(200, |_| Ok(false)).is_err());
    }

    #[test]
    fn a_size_is_whole_mib() {
        assert_eq!("1G".parse::<Limit>().unwrap(), Limit::Mib(1024));
        for bad in ["", "0", "512", "small"] {
            assert!(bad.parse::<Limit>().is_err(), "{bad}");
        }
    }
}
