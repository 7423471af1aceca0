//! Makes stock runtimes take part. Each has a folder, and `runtimes.rs` lists them.
//!
//! `prmm run` preloads a tiny library into every process, which loads this one only into a
//! runtime's. Its adapter then decides, with the real program, arguments and limit in view. When in
//! doubt it changes nothing. Go is the exception: a program of its own keeps it from outside.
//!
//! An adapter only translates: the runtime's figures in, the policy's decision out.

mod descriptors;
mod elf;
mod executable;
mod go;
mod hiding;
mod host;
mod imports;
mod joining;
mod late_thread;
pub mod library;
mod mappings;
pub mod outside;
mod rest;
mod signs;
mod system_calls;
mod variables;

pub use go::controller::{Gone, Place as GoPlace, Reading as GoReading};
pub use go::keeper::main as keeper;
use go::summon;
pub use go::summon::KEEPER;
pub use hotspot::attach::attach;
pub use hotspot::counters::places as hotspot_counters;
pub use signs::{SMALL_BYTES, Sign};

/// The file that this crate is built into.
pub const LIBRARY: &str = "libprmm_adapters.so";
/// The file beside it by which musl can load it: see `preload/loader.rs`.
pub const LOADER: &str =
    if cfg!(target_arch = "x86_64") { "ld-linux-x86-64.so.2" } else { "ld-linux-aarch64.so.1" };
/// Why most programs do not take part.
pub const NO_RUNTIME: &str = "it is no runtime that prmm knows, so it joins only if it links the client; `--trim all` would have it give back what it has freed";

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
    ($($folder:ident: [$($sign:expr),*],)*) => {
        $(mod $folder;)*
        const RUNTIMES: &[(&str, &[Sign], Runtime)] =
            &[$((stringify!($folder), &[$($sign),*], $folder::RUNTIME)),*];
    };
}
include!("runtimes.rs");

/// The adapters that have run under musl.
const FOR_MUSL: [&str; 2] = ["hotspot", "node"];

/// Every runtime that an adapter joins from within.
pub fn runtimes() -> impl Iterator<Item = &'static Runtime> {
    RUNTIMES.iter().map(|(.., runtime)| runtime)
}

/// The command of each runtime that can take part.
pub fn commands() -> impl Iterator<Item = &'static str> {
    runtimes().flat_map(|runtime| runtime.commands.iter().copied()).chain(["go"])
}

/// The adapter for a process that `has` these signs. An error says why there is none.
pub fn recognise(has: impl Fn(Sign) -> bool) -> Result<&'static str, String> {
    let found = RUNTIMES.iter().find(|(_, signs, _)| signs.iter().copied().any(&has));
    let (name, ..) = found.ok_or(NO_RUNTIME)?;
    match FOR_MUSL.contains(name) || has(Sign::Symbol(c"gnu_get_libc_version")) {
        true => Ok(name),
        false => Err(format!("the adapter for {name} is not for musl")),
    }
}

/// The preload calls this.
#[unsafe(no_mangle)]
extern "C" fn prmm_adapt() {
    host::guarded(|| {
        let trims_all = joining::variable("PRMM_TRIM").is_some_and(|choice| choice == "all");
        let found =
            recognise(Sign::is_here).or_else(|why| trims_all.then_some("malloc").ok_or(why));
        let adapted = joining::launched().and(found.clone()).and_then(|found| {
            // The scripts are kept in this library, so that its hash names them too.
            let mut all = std::hint::black_box(RUNTIMES).iter().filter(|(name, ..)| *name == found);
            all.try_for_each(|(.., runtime)| (runtime.adapt)())
        });
        let own = || std::fs::read_to_string("/proc/self/comm").unwrap_or("it".into());
        let name = || found.map_or_else(|_| own().trim_end().into(), String::from);
        adapted.map_err(|reason| joining::left_alone(&name(), &reason)).ok()
    });
}
