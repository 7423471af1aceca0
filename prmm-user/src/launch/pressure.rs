//! Offers the agent's warnings to a command that speaks systemd's memory pressure protocol.
//!
//! The endpoint is a FIFO, which a listener opens to read and to write. So it never closes,
//! whatever becomes of the agent. See [`crate::agent::fifos`] for the other side.

use std::ffi::OsString;
use std::path::Path;

use rustix::fs::{self, FileType, Mode, OFlags};

use crate::agent::fifos::name::{FOLDER, Name, PRESENCE};
use crate::agent::with_umask;

const WATCH: &str = "MEMORY_PRESSURE_WATCH";
const WRITE: &str = "MEMORY_PRESSURE_WRITE";
/// A newline, in Base64. With nothing to write, libsystemd would open the FIFO only to read, and
/// would spin from the moment that the agent closed its end.
const GREETING: &str = "Cg==";

/// The variables to add for the agent in `dir`. There are none if the user or systemd has set
/// either, or if no agent is there to serve the FIFO and remove it afterwards.
pub fn variables(dir: &Path) -> Vec<(&'static str, OsString)> {
    if [WATCH, WRITE].iter().any(|name| std::env::var_os(name).is_some()) {
        return Vec::new();
    }
    make_fifo(dir).map_or(Vec::new(), |fifo| vec![(WATCH, fifo), (WRITE, GREETING.into())])
}

fn make_fifo(dir: &Path) -> Option<OsString> {
    // This fails unless the agent has the other end open. It neither waits for it nor wakes it.
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::open(dir.join(PRESENCE), flags, Mode::empty()).ok()?;
    // libsystemd refuses a path with `..` in it.
    let path = dir.canonicalize().ok()?.join(FOLDER).join(Name::new().ok()?.to_string());
    // The agent, and any user that the command becomes, must be able to open it.
    let mode = Mode::from_raw_mode(0o666);
    with_umask(0, || fs::mknodat(fs::CWD, &path, FileType::Fifo, mode, 0)).ok()?;
    Some(path.into())
}
