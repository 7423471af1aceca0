//! What `prmm run` and the agent agree on: where the FIFOs are, and what they are called.

use std::os::unix::fs::MetadataExt;
use std::{fmt, io};

/// In `PRMM_DIR`. Any user can make a FIFO there, and only the agent can list them.
pub const FOLDER: &str = "pressure";
/// In `PRMM_DIR`: a FIFO that has a reader for as long as an agent looks after [`FOLDER`].
pub const PRESENCE: &str = "agent.fifo";

/// The name of one command's FIFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    /// The PID namespace that `pid` is of.
    pub namespace: u64,
    pub pid: u32,
    /// Knowing this is what lets a process open the FIFO.
    secret: u128,
}

/// This process's PID namespace.
pub fn namespace() -> io::Result<u64> {
    Ok(std::fs::metadata("/proc/self/ns/pid")?.ino())
}

impl Name {
    /// One for this process.
    pub fn new() -> io::Result<Self> {
        let mut secret = [0u8; 16];
        // SAFETY: the buffer is as long as is said. So few bytes are never given in part.
        if unsafe { libc::getrandom(secret.as_mut_ptr().cast(), 16, libc::GRND_NONBLOCK) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let secret = u128::from_ne_bytes(secret);
        Ok(Self { namespace: namespace()?, pid: std::process::id(), secret })
    }

    /// `None` unless `text` is just what some name is written as.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let (namespace, pid) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let secret = u128::from_str_radix(parts.next()?, 16).ok()?;
        Some(Self { namespace, pid, secret }).filter(|name| name.to_string() == text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{:x}", self.namespace, self.pid, self.secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_reads_back_and_has_one_spelling() {
        let name = Name::new().unwrap();
        assert_eq!(Name::parse(&name.to_string()), Some(name));
        assert_ne!(Name::new().unwrap(), name);
        for other in ["", "1-2", "1-2-f-", "1-02-f", "1-+2-f", "1-2-F", "1-4294967296-f"] {
            assert_eq!(Name::parse(other), None, "{other}");
        }
    }
}
