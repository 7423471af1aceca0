//! Joining the whiteboard, and what is said about it on standard error.
//!
//! Under `prmm run` a program's output must stay its own, so only `--verbose` explains. A user who
//! loads an adapter by hand gets its warnings.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prmm_client::options::DOES_NOT_FIT;
use prmm_client::units::{MIB, show_size};
use prmm_client::{Client, Options};
use rustix::process::{Resource, getrlimit};

/// How often an adapter's thread checks the whiteboard.
pub const POLL: Duration = Duration::from_millis(10);

static IS_QUIET: AtomicBool = AtomicBool::new(false);

fn say(message: &str) {
    // One write, so that lines from several processes do not mix. If it fails, nobody is reading.
    let _ = std::io::stderr()
        .write_all(format!("prmm[{}]: {message}\n", std::process::id()).as_bytes());
}

/// Says something, unless the output is to stay the program's own.
pub fn explain(message: &str) {
    if !IS_QUIET.load(Relaxed) {
        say(message);
    }
}

pub fn left_alone(runtime: &str, reason: &str) {
    explain(&format!("{runtime} does not take part: {reason}"));
}

pub fn brought_down(option: &str, from_bytes: u64, to_bytes: u64) {
    let [from, to] = [from_bytes, to_bytes].map(show_size);
    say(&format!(
        "{option} is brought down from {from} to {to}, as the limit and its swap could never hold it"
    ));
}

/// Notes that `prmm run` loaded the adapters, and fails if no runtime could take part here.
pub fn launched() -> Result<(), String> {
    let options = Options::from_env("").map_err(|error| error.to_string())?;
    IS_QUIET.store(!options.log.verbose, Relaxed);
    // Making the whiteboard's file would raise `SIGXFSZ`.
    if getrlimit(Resource::Fsize).current.is_some_and(|bytes| bytes < MIB) {
        return Err("the size of its files is limited".into());
    }
    // A thread and its allocator's arena take 66 MiB of addresses, and a larger heap far more.
    match [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current) {
        [None, None] => Ok(()),
        _ => Err("its address space is limited".into()),
    }
}

/// Joins for good, or says why not. The runtime then runs as if prmm were not there.
pub fn join(runtime: &str, adjust: impl FnOnce(&mut Options)) -> Option<Client> {
    let joined = Options::from_env(runtime).map_err(Into::into).and_then(|mut options| {
        options.log.sink = Some(Arc::new(|message| {
            if message.starts_with(DOES_NOT_FIT) { say(message) } else { explain(message) }
        }));
        adjust(&mut options);
        options.log.detail(|| format!("{runtime} takes part, with the policy {}", options.policy));
        Client::join_with(options)
    });
    joined.inspect_err(|error| left_alone(runtime, &error.to_string())).ok()
}
