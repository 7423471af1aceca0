//! The lines that the agent sends for `status`, `census`, `events` and `follow`, and reading them.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use prmm_client::whiteboard::{Link, check_answer};
use prmm_common::protocol::Request;
use serde::{Deserialize, Serialize};

use crate::model::event::Event;
use crate::model::snapshot::Snapshot;

/// How long an agent has to answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// One line of JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    Snapshot(Box<Snapshot>),
    Event(Event),
}

impl Message {
    pub fn line(&self) -> Vec<u8> {
        let mut line = serde_json::to_vec(self).expect("every key is a string");
        line.push(b'\n');
        line
    }

    pub fn time_ms(&self) -> u64 {
        match self {
            Self::Snapshot(snapshot) => snapshot.time_ms,
            Self::Event(event) => event.time_ms,
        }
    }
}

/// The messages that answer one request.
pub struct Stream {
    reader: BufReader<UnixStream>,
    line: Vec<u8>,
}

impl Stream {
    pub fn open(dir: &Path, request: Request) -> Result<Self> {
        let link = Link::request(dir, request)?;
        let socket = UnixStream::from(link.socket()?.try_clone_to_owned()?);
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut stream =
            Self { reader: BufReader::with_capacity(1 << 16, socket), line: Vec::new() };
        stream.read_line()?;
        check_answer(&stream.line)?;
        if matches!(request, Request::Events | Request::Follow) {
            stream.reader.get_ref().set_read_timeout(None)?;
        }
        Ok(stream)
    }

    fn read_line(&mut self) -> Result<()> {
        self.line.clear();
        self.reader
            .read_until(b'\n', &mut self.line)
            .context("the agent does not answer; it may be stopped")?;
        Ok(())
    }

    /// The next message. It is an error for the agent to have gone.
    pub fn read(&mut self) -> Result<Message> {
        self.read_line()?;
        if !self.line.ends_with(b"\n") {
            bail!("the agent has stopped");
        }
        serde_json::from_slice(&self.line)
            .context("cannot read the agent's answer; is it a later release?")
    }

    /// The next snapshot.
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        loop {
            if let Message::Snapshot(snapshot) = self.read()? {
                return Ok(*snapshot);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn first_snapshot(line: &str) -> Result<Snapshot> {
        let (mut agent, client) = UnixStream::pair()?;
        writeln!(agent, "{line}")?;
        Stream { reader: BufReader::new(client), line: Vec::new() }.snapshot()
    }

    #[test]
    fn services_come_with_their_snapshot_and_a_bad_one_is_an_error() {
        let snapshot = first_snapshot(r#"{"snapshot":{"services":[{"id":3}]}}"#).unwrap();
        assert_eq!(snapshot.services[0].id, 3);
        let error = first_snapshot(r#"{"snapshot":{"services":[{"id":"three"}]}}"#).unwrap_err();
        assert!(error.to_string().contains("cannot read the agent's answer"), "{error}");
    }
}
