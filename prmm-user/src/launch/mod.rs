//! `prmm run`: preloads one tiny library, so that each process decides for itself whether it takes
//! part. Nothing here knows any runtime.

pub mod inheritance;
pub mod pressure;
pub mod program;
pub mod unpack;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use prmm_adapters::LIBRARY;

/// The adapters' folder, for `program`. It is `None` under another `prmm run`, whose preload serves.
/// An error says why the program is to run as it is.
pub fn adapters_for(program: Option<&Path>) -> Result<Option<PathBuf>> {
    ensure!(
        program.is_none_or(|path| program::can_load(path, unpack::PRELOAD.1)),
        "it is a program for another kind of machine"
    );
    let is_nested = std::env::var_os("LD_PRELOAD").is_some_and(|list| is_preloaded(&list));
    // A static `prmm` does not run the preload, and so must see to a Go program itself.
    // SAFETY: it only reads what the kernel gave this process, which is 0 if it has no loader.
    if is_nested && unsafe { libc::getauxval(libc::AT_BASE) } != 0 {
        return Ok(None);
    }
    unpack::adapters().map(Some)
}

pub fn is_preloaded(list: &OsStr) -> bool {
    list.to_string_lossy().contains(unpack::PRELOAD_LINK)
}

/// The variables to set for the adapters in that folder.
pub fn variables(adapters: &Path) -> Vec<(&'static str, OsString)> {
    let mut preloads = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    if is_preloaded(&preloads) {
        return Vec::new();
    }
    // It goes last, since a library of the user's may need to be first.
    preloads.push(if preloads.is_empty() { "" } else { ":" });
    preloads.push(adapters.join(unpack::PRELOAD_LINK));
    vec![("LD_PRELOAD", preloads), ("PRMM_ADAPTERS", adapters.join(LIBRARY).into())]
}
