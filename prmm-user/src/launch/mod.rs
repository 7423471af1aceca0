//! `prmm run`: preloads one tiny library, so that each process decides for itself whether it takes
//! part. Nothing here knows any runtime.

pub mod inheritance;
pub mod pressure;
pub mod program;
pub mod unpack;

use std::ffi::{OsStr, OsString};

use anyhow::{Result, ensure};
use prmm_adapters::LIBRARY;

/// The variables to set for `program`. An error says why it is to run as it is.
pub fn variables(program: &OsStr) -> Result<Vec<(&'static str, OsString)>> {
    ensure!(
        program::find(program).is_none_or(|path| program::can_load(&path, unpack::PRELOAD.1)),
        "it is a program for another kind of machine"
    );
    let mut preloads = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    // Under another `prmm run`, it is there already.
    if preloads.to_string_lossy().contains(unpack::PRELOAD_LINK) {
        return Ok(Vec::new());
    }
    let adapters = unpack::adapters()?;
    // It goes last, since a library of the user's may need to be first.
    preloads.push(if preloads.is_empty() { "" } else { ":" });
    preloads.push(adapters.join(unpack::PRELOAD_LINK));
    Ok(vec![("LD_PRELOAD", preloads), ("PRMM_ADAPTERS", adapters.join(LIBRARY).into())])
}
