//! Finds the directories of a process's memory cgroup and its ancestors, on v1, v2 or hybrid hosts.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::kernel_file;

/// Which interface a memory cgroup has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// `memory.limit_in_bytes`.
    V1,
    /// `memory.max`.
    V2,
}

/// A memory cgroup whose files can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cgroup {
    /// Its interface.
    pub version: Version,
    /// Its path, as `/proc/PID/cgroup` gives it.
    pub name: PathBuf,
    /// Its directory.
    pub dir: PathBuf,
    /// How many of its ancestors the mount shows.
    pub depth: usize,
}

impl Cgroup {
    /// The name and directory of this cgroup and each visible ancestor, the outermost last.
    pub fn ancestors(&self) -> impl Iterator<Item = (&Path, &Path)> {
        self.name.ancestors().zip(self.dir.ancestors()).take(self.depth + 1)
    }
}

/// Where a process is, as far as memory limits go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placement {
    /// In this cgroup.
    In(Cgroup),
    /// In a cgroup that no mount here shows, so its limit is unknown.
    NotVisible(PathBuf),
    /// The kernel has no cgroups, so only the machine limits it.
    Unconfined,
}

impl Placement {
    /// The cgroup's path, as `/proc/PID/cgroup` gives it.
    pub fn name(&self) -> Option<&Path> {
        match self {
            Self::In(Cgroup { name, .. }) | Self::NotVisible(name) => Some(name),
            Self::Unconfined => None,
        }
    }
}

#[derive(Clone, Debug)]
struct Mount {
    version: Version,
    root: PathBuf,
    point: PathBuf,
    /// This cgroup namespace's root, if the mount shows more than the namespace does.
    namespace: Option<PathBuf>,
}

impl Mount {
    /// A container that has the host's cgroups mounted sees their root as `/../..`, and other
    /// containers' paths relative to its own. Finding its own place makes those paths whole.
    fn find_namespace(&mut self) {
        let depth = self.root.components().filter(|part| *part == Component::ParentDir).count();
        if depth > 0
            && self.root.components().count() == depth + 1
            && let Some(own) = dir_with_own_process(&self.point, depth)
        {
            self.namespace =
                own.strip_prefix(&self.point).ok().map(|below| Path::new("/").join(below));
            self.root = "/".into();
        }
    }

    fn whole_name(&self, name: &Path) -> PathBuf {
        let Some(mut whole) = self.namespace.clone() else { return name.to_owned() };
        for part in name.components() {
            match part {
                Component::ParentDir => drop(whole.pop()),
                Component::Normal(part) => whole.push(part),
                _ => {}
            }
        }
        whole
    }
}

/// The cgroup `depth` below `dir` that has this process in it.
fn dir_with_own_process(dir: &Path, depth: usize) -> Option<PathBuf> {
    let Some(below) = depth.checked_sub(1) else {
        let own = std::process::id().to_string();
        return std::fs::read_to_string(dir.join("cgroup.procs"))
            .ok()?
            .lines()
            .any(|pid| pid == own)
            .then(|| dir.to_owned());
    };
    let children = std::fs::read_dir(dir)
        .ok()?
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    children.into_iter().find_map(|child| dir_with_own_process(&child.path(), below))
}

/// The mounts that can show memory cgroups.
#[derive(Clone, Debug, Default)]
pub struct Mounts(Vec<Mount>);

impl Mounts {
    /// This process's.
    pub fn read() -> io::Result<Self> {
        let mut mounts = Self::parse(&kernel_file::read("/proc/self/mountinfo")?);
        mounts.0.iter_mut().for_each(Mount::find_namespace);
        Ok(mounts)
    }

    /// From the text of a `mountinfo` file.
    pub fn parse(mountinfo: &[u8]) -> Self {
        let mount = |line: &[u8]| {
            let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
            let dash = fields.iter().position(|&field| field == b"-")?;
            let version = match *fields.get(dash + 1)? {
                b"cgroup2" => Version::V2,
                b"cgroup" if lists_memory(fields.get(dash + 3)?) => Version::V1,
                _ => return None,
            };
            Some(Mount {
                version,
                root: unescape(fields.get(3)?),
                point: unescape(fields.get(4)?),
                namespace: None,
            })
        };
        let mut mounts: Vec<Mount> = Vec::new();
        for mount in mountinfo.split(|&byte| byte == b'\n').filter_map(mount) {
            mounts.retain(|earlier| earlier.point != mount.point);
            mounts.push(mount);
        }
        Self(mounts)
    }

    /// Places a process, from the text of its `/proc/PID/cgroup`.
    pub fn locate(&self, membership: &[u8]) -> Placement {
        let path_where = |wanted: fn(&[u8]) -> bool| {
            membership.split(|&byte| byte == b'\n').find_map(|line| {
                let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
                let (controllers, path) = (fields.next()?, fields.next()?);
                wanted(controllers).then(|| Path::new(OsStr::from_bytes(path)))
            })
        };
        match (path_where(lists_memory), path_where(<[u8]>::is_empty)) {
            (Some(name), _) => self.find(Version::V1, name),
            (None, Some(name)) => self.find(Version::V2, name),
            (None, None) => Placement::Unconfined,
        }
    }

    /// The name of the cgroup that a user means by `path`: its directory, or already its name.
    pub fn name_of(&self, path: &Path) -> PathBuf {
        let named = self
            .0
            .iter()
            .filter_map(|mount| Some(mount.root.join(path.strip_prefix(&mount.point).ok()?)));
        Path::new("/")
            .join(named.min_by_key(|name| name.as_os_str().len()).as_deref().unwrap_or(path))
            .components()
            .collect()
    }

    /// Places a cgroup by its name, under the mount that shows the most of its ancestors.
    pub fn find(&self, version: Version, name: &Path) -> Placement {
        let under = |mount: &Mount| {
            let name = mount.whole_name(name);
            let below = name.strip_prefix(&mount.root).ok()?;
            let inside = below.components().all(|part| matches!(part, Component::Normal(_)));
            inside.then(|| Cgroup {
                version,
                name: name.clone(),
                dir: mount.point.components().chain(below.components()).collect(),
                depth: below.components().count(),
            })
        };
        let found = self.0.iter().filter(|mount| mount.version == version).filter_map(under);
        let best = found.max_by_key(|cgroup| cgroup.depth);
        best.map_or_else(|| Placement::NotVisible(name.to_owned()), Placement::In)
    }
}

fn lists_memory(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').any(|item| item == b"memory")
}

/// Undoes `mountinfo`'s octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    PathBuf::from(OsStr::from_bytes(&bytes))
}
