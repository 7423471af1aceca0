//! `prmm attach`: has a running JVM load the adapter, through its attach socket.

mod target;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use target::Target;

const PATIENCE: Duration = Duration::from_secs(20);
/// `AttachOperation::arg_length_max`.
const LONGEST_ARGUMENT: usize = 1024;
/// What `Agent_OnAttach` returns is 0, or one more than a place in this.
pub const REFUSALS: [&str; 4] = [
    "it is not HotSpot 11 or later",
    "it keeps no counters",
    "its collector is none that prmm knows, or has no soft limit",
    "it has the adapter already",
];

/// A file or a folder in the JVM's `/tmp`, until this is dropped.
struct Placed(PathBuf);

impl Placed {
    fn file(path: PathBuf) -> io::Result<Self> {
        File::options().write(true).create_new(true).mode(0o600).open(&path).map(|_| Self(path))
    }

    /// The library loads others from its own folder, so that must be one that nobody else can write.
    fn folder(path: PathBuf, files: &[(&str, Vec<u8>)]) -> io::Result<Self> {
        fs::DirBuilder::new().mode(0o700).create(&path)?;
        let placed = Self(path);
        files.iter().try_for_each(|(name, bytes)| fs::write(placed.0.join(name), bytes))?;
        Ok(placed)
    }
}

impl Drop for Placed {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0).or_else(|_| fs::remove_dir_all(&self.0));
    }
}

fn unwritable(error: io::Error) -> String {
    format!("nothing can be written in its /tmp ({error})")
}

/// Loads the library from `adapters`, with `settings` as lines of `NAME=VALUE`. Where the JVM cannot see
/// that folder, it gets a copy. Root becomes the JVM's user, so the caller must have no other thread.
pub fn attach(pid: u32, adapters: &Path, settings: &str) -> Result<(), String> {
    let library = &adapters.join(crate::LIBRARY);
    let number = i32::try_from(pid).ok().and_then(Pid::from_raw);
    let pidfd = number.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    let pidfd = pidfd.ok_or("there is no such process")?;
    let target = Target::examine(pid)?;
    if settings.len() > LONGEST_ARGUMENT {
        return Err("the settings are too long for a JVM to take".into());
    }
    let read = |name| fs::read(adapters.join(name)).map(|bytes| (name, bytes));
    let files: io::Result<Vec<_>> = [crate::LIBRARY, crate::LOADER].into_iter().map(read).collect();
    let files = files.map_err(|error| format!("{}: {error}", adapters.display()))?;
    let folder = open_tmp(pid).map_err(|error| format!("its /tmp cannot be opened ({error})"))?;
    let tmp = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
    become_user(&target)?;

    let identity = |path: &Path| {
        File::open(path).and_then(|file| file.metadata()).ok().map(|it| (it.dev(), it.ino()))
    };
    let is_seen =
        identity(library).is_some_and(|own| identity(&Target::within(pid, library)) == Some(own));
    let socket = tmp.join(format!(".java_pid{}", target.own_pid));
    let name = format!(".prmm-attach-{}", std::process::id());
    let copy = (!is_seen)
        .then(|| Placed::folder(tmp.join(&name), &files))
        .transpose()
        .map_err(unwritable)?;
    let stream = connect(&socket, pid).or_else(|_| {
        target.check_signal()?;
        let _trigger =
            Placed::file(tmp.join(format!(".attach_pid{}", target.own_pid))).map_err(unwritable)?;
        pidfd_send_signal(&pidfd, Signal::QUIT)
            .map_err(|error| format!("it cannot be signalled ({error})"))?;
        let began = Instant::now();
        loop {
            std::thread::sleep(Duration::from_millis(10));
            match connect(&socket, pid) {
                Err(_) if began.elapsed() < PATIENCE => {}
                result => break result.map_err(|error| format!("it opened no socket ({error})")),
            }
        }
    })?;
    let path =
        copy.as_ref().map_or(library.into(), |_| Path::new("/tmp").join(name).join(crate::LIBRARY));
    let answer =
        ask(stream, &path, settings).map_err(|error| format!("it did not answer ({error})"))?;
    judge(&answer)
}

/// A link there must not lead out of the JVM's root.
fn open_tmp(pid: u32) -> io::Result<File> {
    let (root, flags) =
        (File::open(Target::within(pid, Path::new("/")))?, OFlags::PATH | OFlags::DIRECTORY);
    Ok(rustix::fs::openat2(root, "tmp", flags, Mode::empty(), ResolveFlags::IN_ROOT)?.into())
}

fn become_user(target: &Target) -> Result<(), String> {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    // SAFETY: these only change this process's ids.
    let is_user = (uid, gid) == (target.uid, target.gid)
        || unsafe {
            libc::setgroups(0, std::ptr::null()) == 0
                && libc::setegid(target.gid) == 0
                && libc::seteuid(target.uid) == 0
        };
    is_user.then_some(()).ok_or("it is another user's; ask as root".into())
}

/// A socket of that name may have been left by an earlier process, or put there by another.
fn connect(socket: &Path, pid: u32) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(socket)?;
    let listener = rustix::net::sockopt::socket_peercred(&stream)?.pid.as_raw_pid();
    if listener as u32 == pid { Ok(stream) } else { Err(io::Error::other("it is another's")) }
}

/// A request is its version, a command and three arguments.
fn ask(mut stream: UnixStream, library: &Path, settings: &str) -> io::Result<String> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("1\0load\0{}\0true\0{settings}\0", library.display()).as_bytes())?;
    let mut answer = Vec::new();
    stream.take(4096).read_to_end(&mut answer)?;
    Ok(String::from_utf8_lossy(&answer).into_owned())
}

/// The first line is 0 even where the library was not loaded, from Java 21 on.
fn judge(answer: &str) -> Result<(), String> {
    let said = answer.split_once('\n').map_or("", |(_, rest)| rest).trim();
    match said.strip_prefix("return code: ").and_then(|code| code.parse::<usize>().ok()) {
        Some(0) => Ok(()),
        Some(code) if code <= REFUSALS.len() => Err(REFUSALS[code - 1].into()),
        _ => Err(format!("it did not load the adapter: {}", said.replace('\n', " "))),
    }
}
