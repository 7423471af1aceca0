//! A client that misbehaves on purpose, against the agent in `PRMM_DIR`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use anyhow::{Context, Result, bail};
use prmm_client::strategy::Strategy;
use prmm_client::whiteboard::{Board, default_dir};
use prmm_common::protocol::{Request, SOCKET_NAME};
use prmm_common::whiteboard::{Report, size_with};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

static WRITES_GARBAGE: AtomicBool = AtomicBool::new(false);

fn connect(line: &str) -> Result<UnixStream> {
    let mut stream = UnixStream::connect(default_dir().join(SOCKET_NAME))?;
    // An agent that has already refused has closed its end.
    let _ = stream.write_all(line.as_bytes());
    Ok(stream)
}

fn answer(stream: UnixStream) -> String {
    BufReader::new(stream).lines().next().and_then(Result::ok).unwrap_or_else(|| "nothing".into())
}

/// The different answers, in one line.
fn answers(streams: impl Iterator<Item = Result<UnixStream>>) -> Result<String> {
    let all = streams.map(|stream| stream.map(answer)).collect::<Result<BTreeSet<_>>>()?;
    Ok(Vec::from_iter(all).join(" | "))
}

fn join() -> Result<(UnixStream, OwnedFd)> {
    let stream = connect(&Request::Join.to_string())?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&stream, &mut [IoSliceMut::new(&mut [0; 64])], &mut control, RecvFlags::empty())?;
    let file = control.drain().find_map(|message| {
        if let RecvAncillaryMessage::ScmRights(mut files) = message { files.next() } else { None }
    });
    Ok((stream, file.context("the agent gave no whiteboard")?))
}

/// Claims everything and raises alarms without end, nudging all the while; later, writes garbage.
fn abuse(mut stream: UnixStream, board: &Board) {
    let most = (u64::MAX - 1).into();
    let mut report = Report {
        heap_bytes: 1.into(),
        priority: i64::MAX,
        strategy: Strategy::Communal as u64,
        ..Report::default()
    };
    [
        report.live_bytes,
        report.floor_bytes,
        report.min_bytes,
        report.weight,
        report.want_bytes,
        report.shrink_ns,
        report.allocated_bytes_per_second,
    ] = [most; 7];
    // SAFETY: the mapping is this many atomic words.
    let words = unsafe {
        std::slice::from_raw_parts(
            std::ptr::from_ref(board.header()).cast::<AtomicU64>(),
            size_with(1) / 8,
        )
    };
    let mut state = 1u64;
    stream.set_nonblocking(true).ok();
    loop {
        report.alarms += 1;
        if WRITES_GARBAGE.load(Relaxed) {
            for word in words {
                state = state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1_442_695_040_888_963_407);
                word.store(
                    [state, u64::MAX, state >> (state >> 58), 0][(state >> 40) as usize % 4],
                    Relaxed,
                );
            }
        } else {
            board.slots()[0].write_report(&report);
        }
        let _ = stream.write(&[0; 1024]);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}

pub fn run() -> Result<()> {
    println!("ready");
    crate::obey_lines(|word, rest| {
        Ok(match word {
            "say" => answer(connect(&format!("{rest}\n"))?),
            "silent" => answers(
                (0..rest.parse()?).map(|_: u32| connect("")).collect::<Vec<_>>().into_iter(),
            )?,
            "flood" => {
                // An emulated machine cannot make enough of the first to pass the rate. The second counts as more.
                let requests =
                    [Request::Join, Request::Status].into_iter().cycle().take(rest.parse()?);
                answers(requests.map(|request| connect(&request.to_string())))?
            }
            "resize" => {
                let (_stream, file) = join()?;
                [0, 1 << 30]
                    .map(|size| {
                        if rustix::fs::ftruncate(&file, size).is_ok() {
                            "resized"
                        } else {
                            "refused"
                        }
                    })
                    .join(" ")
            }
            "absurd" => {
                let (stream, file) = join()?;
                let board = Board::open(file, 1)?;
                std::thread::spawn(move || abuse(stream, &board));
                String::new()
            }
            "garbage" => WRITES_GARBAGE.swap(true, Relaxed).to_string(),
            _ => bail!("unknown order {word}"),
        })
    })
}
