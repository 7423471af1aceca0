//! Turns at the machine. The tests measure in real time and turn swap on and off, so they take
//! turns, whichever runner starts them.

use std::fs::File;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use anyhow::{Result, ensure};

use crate::Swap;

const SHARED_SWAP_BYTES: u64 = 2 << 30;

struct Turn {
    _swap: Option<Swap>,
    _lock: File,
}

impl Turn {
    fn wait(swap_bytes: Option<u64>) -> Result<Arc<Self>> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "this needs root; run it with `cargo xtask test`"
        );
        let lock = File::create("/run/prmm-tests.lock")?;
        lock.lock()?;
        crate::host::remove_leftovers();
        Ok(Arc::new(Self { _swap: swap_bytes.map(Swap::on).transpose()?, _lock: lock }))
    }
}

/// The use of this machine, until this is dropped.
pub struct Host {
    _turn: Arc<Turn>,
}

impl Host {
    /// Waits for the sole use of it.
    pub fn claim() -> Result<Self> {
        Ok(Self { _turn: Turn::wait(None)? })
    }

    /// For a test that does not mind a busy machine: it runs beside others of its kind.
    pub fn share() -> Result<Self> {
        static CURRENT: Mutex<Weak<Turn>> = Mutex::new(Weak::new());
        Self::join(&CURRENT, None)
    }

    /// As [`Host::share`], with swap on.
    pub fn share_with_swap() -> Result<Self> {
        static CURRENT: Mutex<Weak<Turn>> = Mutex::new(Weak::new());
        Self::join(&CURRENT, Some(SHARED_SWAP_BYTES))
    }

    fn join(current: &Mutex<Weak<Turn>>, swap_bytes: Option<u64>) -> Result<Self> {
        let mut current = current.lock().unwrap_or_else(PoisonError::into_inner);
        let turn = current.upgrade().map_or_else(|| Turn::wait(swap_bytes), Ok)?;
        *current = Arc::downgrade(&turn);
        Ok(Self { _turn: turn })
    }
}
