//! Joining the whiteboard, and what is said about it on standard error.
//!
//! Under `prmm run` a program's output must stay its own, so only `--verbose` explains. A user who
//! loads an adapter by hand gets its warnings.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use prmm_client::options::DOES_NOT_FIT;
use prmm_client::units::MIB;
use prmm_client::{Client, Options};
use rustix::process::{PidfdGetfdFlags, Resource, getrlimit, pidfd_getfd};
use rustix::thread::SecureComputingMode;

/// How often an adapter's thread checks the whiteboard.
pub const POLL: Duration = Duration::from_millis(10);

static IS_QUIET: AtomicBool = AtomicBool::new(false);
/// The process that a keeper keeps, and a descriptor for it.
static KEPT: OnceLock<(u32, OwnedFd)> = OnceLock::new();
/// The variables that `prmm attach` has sent, which stand in for the process's own.
static SENT: OnceLock<HashMap<String, OsString>> = OnceLock::new();

fn say(message: &str) {
    let pid = KEPT.get().map_or_else(std::process::id, |(pid, _)| *pid);
    // One write, so that lines from several processes do not mix. If it fails, nobody is reading.
    let line = format!("prmm[{pid}]: {message}\n");
    // systemd's usual filter kills a process for this call.
    let is_unfiltered =
        || rustix::thread::secure_computing_mode() == Ok(SecureComputingMode::Disabled);
    let theirs = KEPT
        .get()
        .filter(|_| is_unfiltered())
        .map(|(_, pidfd)| pidfd_getfd(pidfd, 2, PidfdGetfdFlags::empty()));
    let _ = match theirs {
        Some(Ok(stream)) => std::fs::File::from(stream).write_all(line.as_bytes()),
        _ => std::io::stderr().write_all(line.as_bytes()),
    };
}

/// One of the `PRMM_*` variables.
pub fn variable(name: &str) -> Option<OsString> {
    SENT.get().map_or_else(|| std::env::var_os(name), |sent| sent.get(name).cloned())
}

pub fn options(runtime: &str) -> Result<Options, String> {
    Options::from_variables(runtime, &variable).map_err(|error| error.to_string())
}

/// Has this process join for another from now on. Says whether it is to explain.
pub fn speak_for(pid: u32, pidfd: OwnedFd) -> bool {
    let is_verbose = options("").is_ok_and(|options| options.log.verbose);
    IS_QUIET.store(!is_verbose, Relaxed);
    KEPT.get_or_init(|| (pid, pidfd));
    is_verbose
}

/// Takes the settings from lines of `NAME=VALUE`. Says whether they are the first.
pub fn receive(lines: &str) -> bool {
    let pairs = lines.lines().filter_map(|line| line.split_once('='));
    let is_first =
        SENT.set(pairs.map(|(name, value)| (name.into(), value.into())).collect()).is_ok();
    IS_QUIET.store(!options("").is_ok_and(|options| options.log.verbose), Relaxed);
    is_first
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

/// Notes that `prmm run` loaded the adapters, and fails if no runtime could take part here.
pub fn launched() -> Result<(), String> {
    IS_QUIET.store(!options("")?.log.verbose, Relaxed);
    // Making the whiteboard's file would raise `SIGXFSZ`.
    if getrlimit(Resource::Fsize).current.is_some_and(|bytes| bytes < MIB) {
        return Err("the size of its files is limited".into());
    }
    has_address_space().then_some(()).ok_or("its address space is limited".into())
}

/// A thread takes addresses, and a larger heap far more.
pub fn has_address_space() -> bool {
    [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current) == [None, None]
}

/// Joins for good, or says why not. The runtime then runs as if prmm were not there.
pub fn join(runtime: &str, adjust: impl FnOnce(&mut Options)) -> Option<Client> {
    let joined = options(runtime).and_then(|mut options| {
        options.kept_pid = KEPT.get().map(|(pid, _)| *pid);
        options.log.sink = Some(Arc::new(|message| {
            if message.starts_with(DOES_NOT_FIT) { say(message) } else { explain(message) }
        }));
        adjust(&mut options);
        options.log.detail(|| format!("{runtime} takes part, with the policy {}", options.policy));
        Client::join_with(options).map_err(|error| error.to_string())
    });
    joined.inspect_err(|error| left_alone(runtime, error)).ok()
}

/// Gives the client its brake. `collects` is as for [`prmm_client::brake::Brake::run`].
pub fn start_brake(client: &Client, collects: impl Fn(i32, &str) -> bool + Send + 'static) {
    client.brake().and_then(|brake| crate::host::spawn(move || brake.run(collects)));
}
