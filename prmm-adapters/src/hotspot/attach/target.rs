//! Makes sure that a process is a JVM that can be attached to. `SIGQUIT` ends what is no JVM, and a
//! JVM that takes no attachments answers it by printing its threads.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use prmm_budget::kernel_file;

const OLDEST: u32 = 11;
/// Parts of options with which it is not to be signalled, and why.
const REFUSED: [(&str, &str); 7] = [
    ("+DisableAttachMechanism", "its attach mechanism is turned off"),
    ("-EnableDynamicAgentLoading", "it takes no agent while it runs"),
    ("-UsePerfData", "it keeps no counters"),
    ("+UseConcMarkSweepGC", "its collector is none that prmm knows"),
    ("+UseEpsilonGC", "its collector is none that prmm knows"),
    ("-Xrs", "it leaves signals to the program, and its socket is gone"),
    ("+ReduceSignalUsage", "it leaves signals to the program, and its socket is gone"),
];
/// The last two matter only where a signal is needed.
const ALWAYS_REFUSED: usize = 5;

pub struct Target {
    /// Its PID in its own namespace.
    pub own_pid: u32,
    pub uid: u32,
    pub gid: u32,
    catches_quit: bool,
    has_launcher: bool,
    /// Its options from every place, with the files that they name read in.
    options: Result<String, String>,
}

impl Target {
    fn path(pid: u32, name: &str) -> PathBuf {
        format!("/proc/{pid}/{name}").into()
    }

    /// A path of its own, as it is seen from here.
    pub fn within(pid: u32, path: &Path) -> PathBuf {
        Self::path(pid, if path.is_absolute() { "root" } else { "cwd" })
            .join(path.strip_prefix("/").unwrap_or(path))
    }

    pub fn examine(pid: u32) -> Result<Self, String> {
        let read = |name| match kernel_file::read(Self::path(pid, name)) {
            Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
            Err(error) => Err(format!("it cannot be examined ({error}); ask as its user or root")),
        };
        let (status, maps) = (read("status")?, read("maps")?);
        let mapped = |name: &str| {
            let paths = maps.lines().filter_map(|line| Some(&line[line.find('/')?..]));
            paths.map(|path| path.trim_end_matches(" (deleted)")).find(|path| path.ends_with(name))
        };
        let library = mapped("/libjvm.so").ok_or("it is no JVM")?;
        if maps.contains("/libj9vm") {
            return Err("it is not HotSpot".into());
        }
        if maps.contains(crate::LIBRARY) {
            return Err("it has the adapter already".into());
        }
        let words = |key: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(key));
            line.unwrap_or_default().split_ascii_whitespace()
        };
        let number = |word: Option<&str>| word?.parse().ok();
        let caught = words("SigCgt:").next().and_then(|mask| u64::from_str_radix(mask, 16).ok());
        let ids = [words("NSpid:").next_back(), words("Uid:").nth(1), words("Gid:").nth(1)];
        let [Some(own_pid), Some(uid), Some(gid)] = ids.map(number) else {
            return Err("its status cannot be read".into());
        };
        let home = Path::new(library).ancestors().nth(3).unwrap_or(Path::new("/"));
        let release = read_plain(&Self::within(pid, &home.join("release"))).unwrap_or_default();
        if major(&release).is_none_or(|major| major < OLDEST) {
            return Err(format!(
                "{} does not show Java {OLDEST} or later",
                home.join("release").display()
            ));
        }
        let options = gather(pid, &read("cmdline")?, &read("environ")?);
        let catches_quit = caught.is_some_and(|mask| mask >> (libc::SIGQUIT - 1) & 1 == 1);
        let has_launcher = mapped("/libjli.so").is_some() && has_dispatcher(pid);
        let target = Self { own_pid, uid, gid, catches_quit, has_launcher, options };
        target.check_options(&REFUSED[..ALWAYS_REFUSED]).map(|()| target)
    }

    fn check_options(&self, refused: &[(&str, &str)]) -> Result<(), String> {
        let options = self.options.as_deref().unwrap_or_default();
        refused
            .iter()
            .find(|(part, _)| options.contains(part))
            .map_or(Ok(()), |(_, why)| Err((*why).into()))
    }

    /// An error says why `SIGQUIT` might do more than open its socket.
    pub fn check_signal(&self) -> Result<(), String> {
        self.options.as_ref()?;
        self.check_options(&REFUSED)?;
        match (self.has_launcher, self.catches_quit) {
            (true, true) => Ok(()),
            _ => Err("it is still starting, or SIGQUIT may not be the JVM's to handle".into()),
        }
    }
}

/// A file that is small and regular. Reading a pipe would take what is the program's.
fn read_plain(path: &Path) -> Option<String> {
    path.metadata().ok().filter(|status| status.is_file() && status.size() < 16 << 20)?;
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

fn major(release: &str) -> Option<u32> {
    let version = release.lines().find_map(|line| line.strip_prefix("JAVA_VERSION=\""))?;
    version.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The thread that answers the signal starts after its handler is in place.
fn has_dispatcher(pid: u32) -> bool {
    let mut tasks = fs::read_dir(Target::path(pid, "task")).into_iter().flatten().flatten();
    tasks.any(|task| {
        fs::read(task.path().join("comm")).is_ok_and(|name| name.starts_with(b"Signal Dispatch"))
    })
}

fn gather(pid: u32, arguments: &str, environment: &str) -> Result<String, String> {
    let is_options = |entry: &&str| {
        ["JAVA_TOOL_OPTIONS=", "_JAVA_OPTIONS=", "JDK_JAVA_OPTIONS="]
            .iter()
            .any(|name| entry.starts_with(name))
    };
    let variables =
        environment.split('\0').filter(is_options).filter_map(|entry| entry.split_once('='));
    let mut words: Vec<String> = arguments.split('\0').map(String::from).collect();
    words.extend(variables.flat_map(|(_, value)| value.split_whitespace().map(String::from)));
    let mut read = Vec::new();
    // A file of arguments may name one of options, and that one of flags.
    for _ in 0..3 {
        let named = |word: &String| {
            let word = word.trim_matches(['"', '\'']);
            ["@", "-XX:Flags=", "-XX:VMOptionsFile="]
                .iter()
                .find_map(|start| word.strip_prefix(start).map(String::from))
        };
        let files: Vec<String> = words.iter().filter_map(named).collect();
        read.append(&mut words);
        for file in files {
            let text = read_plain(&Target::within(pid, Path::new(&file)));
            let text = text.ok_or(format!("its options in {file} cannot be read"))?;
            words.extend(text.split_whitespace().map(String::from));
        }
    }
    Ok(read.join(" "))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_major_version_is_read_in_each_scheme() {
        let major = |version| super::major(&format!("A=\"9\"\nJAVA_VERSION=\"{version}\"\n"));
        assert_eq!(["1.8.0_402", "17.0.15", "25", "26-ea"].map(major), [1, 17, 25, 26].map(Some));
    }
}
