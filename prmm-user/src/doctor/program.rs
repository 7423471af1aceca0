//! Whether a process takes part or a program would, and why not. Nothing of the program's is run.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache};
use prmm_adapters::{LIBRARY, SMALL_BYTES, Sign, outside, recognise};
use prmm_common::protocol::Request;

use super::{Check, Verdict};
use crate::launch::{self, unpack};
use crate::process;
use crate::stream::Stream;

const NAME: &str = "takes part";
const VERBOSE: &str = "`prmm run --verbose` says what happens in each process that it starts";

pub fn examine(subject: &OsStr, dir: &Path) -> Result<Check> {
    if let Some(pid) = subject.to_str().and_then(|text| text.parse().ok()) {
        return running(pid, dir);
    }
    let file = launch::program::find(subject).filter(|file| file.is_file());
    let file = file.with_context(|| format!("there is no program {}", subject.display()))?;
    let interpreter = interpreter(&file);
    Ok(match would(interpreter.as_ref().unwrap_or(&file), None) {
        Ok(how) => {
            Check::ok(NAME, format!("yes: under `prmm run`, {} would, {how}", file.display()))
        }
        Err(why) => match interpreter {
            Some(other) => no(
                &format!(
                    "it is a script, though what it starts may; of {}, {why}",
                    other.display()
                ),
                VERBOSE,
            ),
            None => no(&why, VERBOSE),
        },
    })
}

fn no(reason: &str, remedy: &str) -> Check {
    Check::bad(NAME, Verdict::Note, format!("no: {reason}"), remedy)
}

fn running(pid: u32, dir: &Path) -> Result<Check> {
    process::Process::open(pid)?;
    let read = |name| {
        let bytes = process::read(pid, name)
            .with_context(|| format!("cannot examine process {pid}; ask as its user or root"));
        bytes.map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    };
    let (maps, variables) = (read("maps")?, read("environ")?);
    let snapshot = Stream::open(dir, Request::Status).and_then(|mut stream| stream.snapshot());
    let seen =
        snapshot.into_iter().flat_map(|snapshot| snapshot.processes).find(|it| it.pid == pid);
    if let Some(heap) = seen.and_then(|process| process.heap) {
        return Ok(Check::ok(NAME, format!("yes: as {}, with the agent", heap.runtime)));
    }
    if has_board(pid) || has_keeper(pid) {
        return Ok(Check::ok(NAME, format!("yes, but not with an agent in {}", dir.display())));
    }
    let root = PathBuf::from(format!("/proc/{pid}/root"));
    let mut files: Vec<PathBuf> =
        maps.lines().filter_map(|line| Some(root.join(line.split_once('/')?.1))).collect();
    files.dedup();
    files.retain(|file| file.to_string_lossy().contains(".so"));
    let is_launched = launch::is_preloaded(variables.as_ref());
    Ok(match would(Path::new(&format!("/proc/{pid}/exe")), Some(files)) {
        _ if maps.contains(LIBRARY) && has_thread(pid) => {
            Check::ok(NAME, "yes: it has no budget, but gives back what it has freed")
        }
        Err(why) => no(&why, VERBOSE),
        Ok(_) if !is_launched => no(
            "it was not started under prmm",
            "use `prmm run` or `prmm env`; a JVM can take `prmm attach`",
        ),
        Ok(how) => no(
            &format!(
                "it could, {how}, but is still small, or was left alone for its version, options or limits"
            ),
            VERBOSE,
        ),
    })
}

fn has_board(pid: u32) -> bool {
    let maps = process::read(pid, "maps").unwrap_or_default();
    String::from_utf8_lossy(&maps)
        .lines()
        .any(|line| line.contains("prmm-") && line.contains("whiteboard"))
}

fn has_thread(pid: u32) -> bool {
    let mut tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    tasks.any(|task| fs::read(task.path().join("comm")).is_ok_and(|name| name == b"prmm\n"))
}

/// A keeper's first argument is the PID, in its own namespace.
fn has_keeper(pid: u32) -> bool {
    let kept = |other: u32| {
        let words = String::from_utf8(process::read(other, "cmdline").ok()?).ok()?;
        let mut words = words.split('\0');
        let (program, argument) = (words.next()?, words.next()?);
        program
            .ends_with(prmm_adapters::KEEPER)
            .then(|| process::known_to(other, argument.parse().ok()?).ok())?
    };
    process::all().unwrap_or_default().into_iter().any(|other| kept(other) == Some(pid))
}

/// The program that runs a script.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = [0; 256];
    std::io::Read::read(&mut File::open(script).ok()?, &mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let named = words.find(|word| !word.ends_with(b"/env") && word[0] != b'-')?;
    launch::program::find(OsStr::from_bytes(named))
}

/// How it would take part with these libraries, or else with those that its loader would find.
fn would(program: &Path, libraries: Option<Vec<PathBuf>>) -> Result<String, String> {
    if !launch::program::can_load(program, unpack::PRELOAD.1) {
        return Err("it is a program for another kind of machine".into());
    }
    if let Some(verdict) = outside::judge(program) {
        return verdict;
    }
    let gains = |status: fs::Metadata| {
        status.mode() & 0o4000 != 0 && status.uid() != rustix::process::geteuid().as_raw()
    };
    if program.metadata().is_ok_and(gains) {
        return Err("it gains privileges, so its loader takes no preload".into());
    }
    let libraries = libraries
        .or_else(|| needed(program))
        .ok_or("it is no program that a known loader can list")?;
    let has = |sign| match sign {
        Sign::Symbol(name) => libraries.iter().map(PathBuf::as_path).chain([program]).any(|file| {
            let defines = |elf: Elf| {
                elf.dynamic_symbols()
                    .any(|it| !it.is_undefined() && it.name_bytes() == Ok(name.to_bytes()))
            };
            with_elf(file, defines) == Some(true)
        }),
        Sign::Text(text) => {
            let has_text = |elf: Elf| {
                elf.segments().map(|segment| segment.size()).sum::<u64>() < SMALL_BYTES as u64
                    && elf
                        .segments()
                        .filter_map(|segment| segment.data().ok())
                        .any(|bytes| bytes.windows(text.len()).any(|it| it == text))
            };
            with_elf(program, has_text) == Some(true)
        }
    };
    recognise(has).map(|name| format!("through the adapter for {name}"))
}

type Elf<'a> = ElfFile64<'a, Endianness, &'a ReadCache<File>>;

fn with_elf<T>(file: &Path, look: impl FnOnce(Elf) -> T) -> Option<T> {
    let cache = ReadCache::new(File::open(file).ok()?);
    Elf::parse(&cache).ok().map(look)
}

/// As `ldd` does, but only ever through one of the system's own loaders.
fn needed(program: &Path) -> Option<Vec<PathBuf>> {
    let named =
        with_elf(program, |elf| Some(elf.section_by_name(".interp")?.data().ok()?.to_vec()))??;
    let name = Path::new(OsStr::from_bytes(named.strip_suffix(b"\0")?)).file_name()?;
    let loaders = ["/lib64", "/lib"].map(|folder| Path::new(folder).join(name));
    let loader = loaders
        .into_iter()
        .find(|loader| loader.exists() && name.as_bytes().starts_with(b"ld-"))?;
    let listed = Command::new(loader)
        .arg("--list")
        .arg(program.canonicalize().ok()?)
        .env_remove("LD_PRELOAD")
        .output()
        .ok()?;
    let words = String::from_utf8_lossy(&listed.stdout);
    Some(words.split_whitespace().filter(|word| word.starts_with('/')).map(PathBuf::from).collect())
}
