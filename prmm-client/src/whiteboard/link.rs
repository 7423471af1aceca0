//! The client's side of the agent's socket. Nothing here waits.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use prmm_common::protocol::{self, Request};
use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags,
    SocketAddrUnix, SocketFlags, SocketType,
};

use super::Board;
use super::descriptor::Descriptor;

/// Why there is no whiteboard from the agent.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// Nothing answers on the socket.
    #[error("no agent answers at {} ({}); start one with `sudo prmm agent`, or set PRMM_DIR to its directory", .0.display(), .1)]
    NoAgent(PathBuf, io::Error),
    /// The agent said no.
    #[error("the agent refused: {0}")]
    Refused(String),
    /// The exchange broke.
    #[error("the agent's answer is unusable: {0}")]
    Broken(#[from] io::Error),
}

/// `PRMM_DIR`, or its default.
pub fn default_dir() -> PathBuf {
    std::env::var_os("PRMM_DIR")
        .filter(|dir| !dir.is_empty())
        .map_or(protocol::DEFAULT_DIR.into(), PathBuf::from)
}

/// A connection on which a request has been sent. The agent keeps what it granted until this closes.
#[derive(Debug)]
pub struct Link(Descriptor);

impl Link {
    /// Connects to the agent in `dir` and sends `request`. The socket does not block.
    pub fn request(dir: &Path, request: Request) -> Result<Self, LinkError> {
        let line = request.to_string();
        let path = dir.join(protocol::SOCKET_NAME);
        let connect = || {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            net::connect(&socket, &SocketAddrUnix::new(&path)?)?;
            match net::send(&socket, line.as_bytes(), SendFlags::NOSIGNAL) {
                // An agent that refuses at once has left its reason to be read.
                Ok(_) | Err(Errno::PIPE) => Ok(Self(Descriptor::new(socket)?)),
                Err(error) => Err(error),
            }
        };
        connect().map_err(|error: Errno| LinkError::NoAgent(path.clone(), error.into()))
    }

    /// The whiteboard that answers a request to join or observe; `None` until the answer comes.
    pub fn board(&self) -> Result<Option<Board>, LinkError> {
        let mut line = [0; 512];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let length = match net::recvmsg(
            self.0.get()?,
            &mut [IoSliceMut::new(&mut line)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        ) {
            Ok(message) => message.bytes,
            Err(Errno::AGAIN | Errno::INTR) => return Ok(None),
            Err(error) => return Err(LinkError::Broken(error.into())),
        };
        let file = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        check_answer(&line[..length])?;
        let file = file.ok_or_else(|| io::Error::other("it carries no whiteboard"))?;
        // An agent that could shrink the memory could crash this process.
        if !rustix::fs::fcntl_get_seals(&file)
            .is_ok_and(|seals| seals.contains(rustix::fs::SealFlags::SHRINK))
        {
            return Err(io::Error::other("its whiteboard is not sealed").into());
        }
        Ok(Some(Board::open(file, 1)?))
    }

    /// Whether the agent has closed its end, as it does when it dies.
    pub fn is_closed(&self) -> bool {
        let peeked = self.0.get().map(|socket| net::recv(socket, &mut [0; 1], RecvFlags::PEEK));
        !matches!(peeked, Ok(Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR)))
    }

    /// Asks the agent to read this participant's slot now, rather than at its next tick.
    pub fn nudge(&self) {
        // If this fails, the tick comes anyway.
        let _ = self.0.get().map(|socket| net::send(socket, b".", SendFlags::NOSIGNAL));
    }

    /// The socket, for reading the rest of an answer.
    pub fn socket(&self) -> io::Result<BorrowedFd<'_>> {
        self.0.get()
    }
}

/// Turns the first line of the agent's answer into a result.
pub fn check_answer(line: &[u8]) -> Result<(), LinkError> {
    let line = String::from_utf8_lossy(line);
    match line.strip_prefix(protocol::REFUSED) {
        Some(reason) => Err(LinkError::Refused(reason.trim_end().to_owned())),
        None if line == protocol::ACCEPTED => Ok(()),
        None if line.is_empty() => Err(io::Error::other("it closed the connection").into()),
        None => Err(io::Error::other("it is not in prmm's protocol").into()),
    }
}
