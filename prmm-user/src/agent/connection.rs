//! The agent's socket. Each connection is a task, and no task waits while it holds the agent.

use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use prmm_common::protocol::{ACCEPTED, MAX_REQUEST_BYTES, REFUSED, Request};
use rustix::net::{self, SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::whiteboard::Grant;
use super::{Peer, Shared};
use crate::model::snapshot::Role;
use crate::stream::Message;

/// How long a client has to send its request, and to take a snapshot.
const REQUEST_PATIENCE: Duration = Duration::from_secs(2);
const ANSWER_PATIENCE: Duration = Duration::from_secs(10);
/// A participant's nudges are heeded at most this often.
const NUDGE_SPACING: Duration = Duration::from_millis(20);

/// Accepts connections for ever.
pub async fn serve(listener: UnixListener, agent: Shared) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors or memory; the connection waits in the backlog.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(credentials) = stream.peer_cred() else { continue };
        let peer = Peer {
            pid: credentials.pid().and_then(|pid| u32::try_from(pid).ok()).filter(|&pid| pid != 0),
            uid: credentials.uid(),
        };
        let admitted = agent.borrow_mut().admission.admit(peer.uid, Instant::now());
        match admitted {
            Ok(()) => drop(tokio::task::spawn_local(converse(stream, peer, agent.clone()))),
            Err(reason) => refuse(&stream, &reason),
        }
        // However fast connections come, the tick gets its turn.
        tokio::task::yield_now().await;
    }
}

async fn converse(mut stream: UnixStream, peer: Peer, agent: Shared) {
    if let Err(error) = answer(&mut stream, peer, &agent).await {
        refuse(&stream, &format!("{error:#}"));
    }
    agent.borrow_mut().admission.leave(peer.uid, Instant::now());
}

fn refuse(stream: &UnixStream, reason: &str) {
    // A client that has gone needs no reason.
    let _ = send(stream, &format!("{REFUSED}{reason}\n"), None);
    // Closing with a request unread would reset the connection, and the reason with it.
    let _ = net::recv(stream, &mut [0; 4096], net::RecvFlags::DONTWAIT);
}

/// The first line always fits the socket's buffer, so this need not wait.
fn send(stream: &UnixStream, line: &str, file: Option<BorrowedFd>) -> rustix::io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if file.is_some() {
        control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
    }
    net::sendmsg(
        stream,
        &[IoSlice::new(line.as_bytes())],
        &mut control,
        SendFlags::NOSIGNAL | SendFlags::DONTWAIT,
    )
}

async fn read_request(stream: &mut UnixStream) -> Result<Vec<u8>> {
    let (mut line, mut length) = ([0; MAX_REQUEST_BYTES], 0);
    while !line[..length].contains(&b'\n') {
        ensure!(length < line.len(), "a request is at most {MAX_REQUEST_BYTES} bytes");
        let read = stream.read(&mut line[length..]).await?;
        ensure!(read > 0, "the request has no end");
        length += read;
    }
    Ok(line[..length].into())
}

async fn answer(stream: &mut UnixStream, peer: Peer, agent: &Shared) -> Result<()> {
    let line = timeout(REQUEST_PATIENCE, read_request(stream)).await;
    let line = line.ok().with_context(|| format!("no request came in {REQUEST_PATIENCE:?}"))??;
    let request = Request::parse(&line).map_err(|error| anyhow!("{error}"))?;
    match request {
        Request::Join => {
            let grant = agent.borrow_mut().join(peer)?;
            keep_seat(stream, grant, agent).await;
        }
        Request::Keep(pid) => {
            let grant = agent.borrow_mut().keep(peer, pid)?;
            keep_seat(stream, grant, agent).await;
        }
        Request::Shrink { cgroup, bytes, seconds } => {
            agent.borrow_mut().shrink(peer, cgroup, bytes, seconds)?;
            send(stream, ACCEPTED, None)?;
        }
        Request::Observe(pid) => {
            let grant = agent.borrow_mut().observe(peer, pid)?;
            keep_seat(stream, grant, agent).await;
        }
        Request::Status | Request::Census => {
            let role = if request == Request::Status { Role::Sampled } else { Role::Counted };
            let snapshot = agent.borrow_mut().status(peer, role)?;
            let reply = [ACCEPTED.as_bytes(), &Message::Snapshot(snapshot.into()).line()].concat();
            let _ = timeout(ANSWER_PATIENCE, stream.write_all(&reply)).await;
        }
        Request::Pressure => {
            let (id, mut warnings) = agent.borrow_mut().warn_of_pressure(peer)?;
            let (mut reader, mut writer) = stream.split();
            let forward = async {
                while warnings.recv().await.is_some() && writer.write_all(b"\n").await.is_ok() {}
            };
            tokio::select! {
                () = forward => {}
                _ = reader.read_u8() => {}
            }
            agent.borrow_mut().monitor.release(id);
        }
        Request::Events | Request::Follow => {
            let mut lines = agent.borrow_mut().follow(peer, request == Request::Follow)?;
            send(stream, ACCEPTED, None)?;
            let (mut reader, mut writer) = stream.split();
            let forward = async {
                while let Some(line) = lines.recv().await
                    && writer.write_all(&line).await.is_ok()
                {}
            };
            // A follower says nothing more, so whatever can be read is its leaving.
            tokio::select! {
                () = forward => {}
                _ = reader.read_u8() => {}
            }
        }
    }
    Ok(())
}

/// Hands over the whiteboard, and keeps the seat until either side ends it.
async fn keep_seat(stream: &mut UnixStream, grant: Grant, agent: &Shared) {
    let Grant { ticket, file, revoked } = grant;
    let sent = send(stream, ACCEPTED, Some(file.as_fd()));
    drop(file);
    let take_nudges = async {
        while sent.is_ok() && stream.read(&mut [0; 256]).await.is_ok_and(|read| read > 0) {
            agent.borrow().wake.notify_one();
            sleep(NUDGE_SPACING).await;
        }
    };
    tokio::select! {
        () = take_nudges => {}
        _ = revoked => {}
    }
    agent.borrow_mut().unseat(ticket);
}
