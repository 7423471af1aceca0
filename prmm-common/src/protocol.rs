//! What a client says on the agent's socket.
//!
//! A client sends one line, and the agent answers with one line: [`ACCEPTED`], or [`REFUSED`] and a
//! reason. What follows depends on the request. `docs/formats.md` is the specification.

use core::fmt;
use core::str::FromStr;

/// The socket's name in `PRMM_DIR`.
pub const SOCKET_NAME: &str = "agent.sock";
/// `PRMM_DIR` when it is not set.
pub const DEFAULT_DIR: &str = "/run/prmm";
/// The version of the requests, which each request names.
pub const VERSION: u32 = 1;
/// The longest request, with its newline.
pub const MAX_REQUEST_BYTES: usize = 64;
/// The answer to a request that is granted.
pub const ACCEPTED: &str = "ok\n";
/// How the answer to any other request starts.
pub const REFUSED: &str = "refused: ";

/// A client's one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Take part. The answer carries a whiteboard, which lasts until the connection closes.
    Join,
    /// Have a process sampled while the connection lasts. The answer carries a whiteboard with
    /// that process's advice.
    Observe(u32),
    /// One snapshot of the sampled processes.
    Status,
    /// One snapshot of every process.
    Census,
    /// Events as they happen.
    Events,
    /// Events, and a snapshot of every process each second.
    Follow,
    /// systemd's memory pressure protocol: no answer, and then a byte whenever memory is short.
    Pressure,
    /// As [`Request::Join`], for another of the user's processes, by its PID in the client's
    /// namespace. It is refused while that process takes part by itself.
    Keep(u32),
    /// Divide a cgroup's memory as if it had this limit. It replaces an earlier request.
    Shrink {
        /// The inode number of the cgroup's directory, which is the same in every namespace.
        cgroup: u64,
        /// The limit.
        bytes: u64,
        /// How long that holds.
        seconds: u16,
    },
}

/// Why a line is not a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadRequest {
    /// The client speaks another version.
    Version(u32),
    /// Anything else.
    Malformed,
}

fn number<T: FromStr>(word: Option<&str>) -> Result<T, BadRequest> {
    word.and_then(|word| word.parse().ok()).ok_or(BadRequest::Malformed)
}

impl Request {
    /// Parses a line, which must end in its newline.
    pub fn parse(line: &[u8]) -> Result<Self, BadRequest> {
        let text = line.strip_suffix(b"\n").and_then(|text| str::from_utf8(text).ok());
        let mut words = text.ok_or(BadRequest::Malformed)?.split(' ');
        if words.next() != Some("prmm") {
            return Err(BadRequest::Malformed);
        }
        let version = number(words.next())?;
        if version != VERSION {
            return Err(BadRequest::Version(version));
        }
        let request = match words.next() {
            Some("join") => Self::Join,
            Some("keep") => Self::Keep(number(words.next())?),
            Some("shrink") => Self::Shrink {
                cgroup: number(words.next())?,
                bytes: number(words.next())?,
                seconds: number(words.next())?,
            },
            Some("observe") => Self::Observe(number(words.next())?),
            Some("status") => Self::Status,
            Some("census") => Self::Census,
            Some("events") => Self::Events,
            Some("follow") => Self::Follow,
            Some("pressure") => Self::Pressure,
            _ => return Err(BadRequest::Malformed),
        };
        words.next().map_or(Ok(request), |_| Err(BadRequest::Malformed))
    }
}

/// The request's line, with its newline.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "prmm {VERSION} ")?;
        match self {
            Self::Join => writeln!(f, "join"),
            Self::Keep(pid) => writeln!(f, "keep {pid}"),
            Self::Shrink { cgroup, bytes, seconds } => {
                writeln!(f, "shrink {cgroup} {bytes} {seconds}")
            }
            Self::Observe(pid) => writeln!(f, "observe {pid}"),
            Self::Status => writeln!(f, "status"),
            Self::Census => writeln!(f, "census"),
            Self::Events => writeln!(f, "events"),
            Self::Follow => writeln!(f, "follow"),
            Self::Pressure => writeln!(f, "pressure"),
        }
    }
}

impl fmt::Display for BadRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(theirs) => write!(
                f,
                "the client speaks version {theirs} and this agent version {VERSION}; \
                 upgrade the older one"
            ),
            Self::Malformed => write!(f, "that is not a prmm request"),
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use std::string::ToString;

    use super::Request::*;
    use super::*;

    #[test]
    fn every_request_reads_back() {
        let longest = Shrink { cgroup: u64::MAX, bytes: u64::MAX, seconds: u16::MAX };
        let with_numbers = [Keep(u32::MAX), Observe(u32::MAX), longest];
        for request in
            [Join, Status, Census, Events, Follow, Pressure].into_iter().chain(with_numbers)
        {
            let line = request.to_string();
            assert!(line.len() <= MAX_REQUEST_BYTES);
            assert_eq!(Request::parse(line.as_bytes()), Ok(request));
        }
        assert_eq!(Join.to_string(), "prmm 1 join\n");
    }

    #[test]
    fn other_lines_are_refused_by_cause() {
        assert_eq!(Request::parse(b"prmm 2 anything at all\n"), Err(BadRequest::Version(2)));
        let malformed: [&[u8]; 10] = [
            b"",
            b"prmm 1 join",
            b"prmm 1 join now\n",
            b"prmm 1 observe\n",
            b"prmm 1 observe -1\n",
            b"prmm 1 keep 1 2\n",
            b"prmm 1 shrink 1 2\n",
            b"prmm 1 shrink 1 2 65536\n",
            b"prmm \xff\n",
            b"GET / HTTP/1.1\n",
        ];
        for line in malformed {
            assert_eq!(Request::parse(line), Err(BadRequest::Malformed), "{line:?}");
        }
    }
}
