//! Makes stock runtimes take part. Each has a folder, and `runtimes.rs` lists them.
//!
//! `prmm run` preloads a tiny library into every process, which loads this one only into a
//! runtime's. Its adapter then decides, with the real program, arguments and limit in view. When in
//! doubt it changes nothing.
//!
//! An adapter only translates: the runtime's figures in, the policy's decision out.

mod descriptors;
mod elf;
mod host;
mod imports;
mod joining;
mod variables;

use std::ffi::CStr;

/// The file that this crate is built into.
pub const LIBRARY: &str = "libprmm_adapters.so";

/// What is known of a runtime outside its folder.
pub struct Runtime {
    /// The commands that start it.
    pub commands: &'static [&'static str],
    /// The name and contents of each file that it needs beside the library.
    pub scripts: &'static [(&'static str, &'static [u8])],
    /// Runs before its `main`. An error says why the process was left as it was.
    adapt: fn() -> Result<(), String>,
}

macro_rules! runtimes {
    ($($folder:ident: $symbol:literal,)*) => {
        $(mod $folder;)*
        const RUNTIMES: &[(&str, &CStr, Runtime)] =
            &[$((stringify!($folder), $symbol, $folder::RUNTIME)),*];
    };
}
include!("runtimes.rs");

/// Every runtime.
pub fn runtimes() -> impl Iterator<Item = &'static Runtime> {
    RUNTIMES.iter().map(|(.., runtime)| runtime)
}

/// The command of each runtime that can take part. Go's programs do by an import, with no adapter.
pub fn commands() -> impl Iterator<Item = &'static str> {
    runtimes().flat_map(|runtime| runtime.commands.iter().copied()).chain(["go"])
}

/// The preload calls this.
#[unsafe(no_mangle)]
extern "C" fn prmm_adapt() {
    host::guarded(|| {
        // The scripts are kept in this library, so that its hash names them too.
        let (name, _, runtime) = std::hint::black_box(RUNTIMES)
            .iter()
            .find(|(_, symbol, _)| elf::find(symbol).is_some())?;
        let adapted = joining::launched().and_then(|()| (runtime.adapt)());
        adapted.map_err(|reason| joining::left_alone(name, &reason)).ok()
    });
}
