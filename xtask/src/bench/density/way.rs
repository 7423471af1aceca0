//! The ways of running the services.

use clap::ValueEnum;

use super::tenants::TENANTS;
use super::trial::{Arrangement, Reclaimer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Way {
    /// A limit each, with one flag
    Own,
    /// One limit, with no settings
    Default,
    /// One limit, with the least heaps that meet the terms
    Fixed,
    /// One limit, with prmm
    Prmm,
    /// Those heaps, and the kernel's reclaim to zram
    Kernel,
    /// Those heaps, and a loop that follows pressure
    Senpai,
    /// prmm with --reclaim
    Reclaim,
}

impl Way {
    pub fn name(self) -> &'static str {
        [
            "a limit each with one flag",
            "one limit with no settings",
            "one limit with fixed heaps",
            "one limit with prmm",
            "zram with the kernel's reclaim",
            "zram with Senpai's loop",
            "zram with prmm --reclaim",
        ][self as usize]
    }

    pub fn has_fixed_heaps(self) -> bool {
        matches!(self, Self::Fixed | Self::Kernel | Self::Senpai)
    }

    pub fn arrangement(
        self,
        shared_mib: Option<u64>,
        heaps_mib: [u64; TENANTS.len()],
    ) -> Arrangement {
        let fixed = |at: usize| TENANTS[at].fixed_heap(heaps_mib[at]);
        Arrangement {
            shared_mib,
            variables: std::array::from_fn(|at| fixed(at).filter(|_| self.has_fixed_heaps())),
            has_prmm: matches!(self, Self::Prmm | Self::Reclaim),
            reclaimer: match self {
                Self::Kernel => Some(Reclaimer::Kernel),
                Self::Senpai => Some(Reclaimer::Senpai),
                Self::Reclaim => Some(Reclaimer::Prmm),
                _ => None,
            },
            ..Arrangement::default()
        }
    }
}
