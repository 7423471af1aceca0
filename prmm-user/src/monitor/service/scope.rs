//! What a service is, and finding the one that a user means.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use prmm_budget::cgroup::{Mounts, Placement, Version};

use crate::process;

/// Fewer digits of a container's id than this could be anything.
const SHORTEST_ID: usize = 6;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// A process and its descendants.
    Tree(u32),
    /// A cgroup and those below it.
    Cgroup(Place),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// As `/proc/PID/cgroup` gives it.
    pub name: PathBuf,
    pub dir: PathBuf,
}

/// The container's id in a cgroup's name, as Docker, containerd, CRI-O and Podman put it there.
pub fn container_id(name: &str) -> Option<&str> {
    let is_id = |word: &&str| word.len() == 64 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    name.split(['/', '-', '.', ':']).rfind(is_id)
}

/// Whether the last part of `name` is a systemd unit that holds processes, or a container.
pub fn is_unit(name: &Path) -> bool {
    let last = name.file_name().unwrap_or_default().to_string_lossy();
    last.ends_with(".service") || last.ends_with(".scope") || container_id(&last).is_some()
}

fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let dirs = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    dirs.map(|entry| entry.path())
}

/// Whether a cgroup of this name is the unit or the container that `text` names.
fn is_called(name: &str, text: &str) -> bool {
    // Kubernetes gives an id as `containerd://ID`. Podman and CRI-O keep a monitor beside a container.
    let id = text.rsplit("://").next().unwrap_or(text).to_ascii_lowercase();
    let is_container = id.len() >= SHORTEST_ID
        && !name.contains("conmon")
        && container_id(name).is_some_and(|own| own.starts_with(&id));
    is_container || name.strip_prefix(text).is_some_and(|rest| ["", ".service"].contains(&rest))
}

fn search(dir: &Path, text: &str, found: &mut Vec<PathBuf>) {
    for child in children(dir) {
        if is_called(&child.file_name().unwrap_or_default().to_string_lossy(), text) {
            found.push(child);
        } else {
            search(&child, text, found);
        }
    }
}

impl Place {
    /// From its directory, its name, a systemd unit's name or a container's id.
    pub fn find(mounts: &Mounts, wanted: &Path) -> Result<Self> {
        let dir_of = |name: &Path| {
            [Version::V1, Version::V2].map(|version| match mounts.find(version, name) {
                Placement::In(cgroup) => Some(cgroup.dir),
                _ => None,
            })
        };
        let named = dir_of(&Path::new("/").join(wanted)).into_iter().flatten();
        let mut choices = wanted.canonicalize().into_iter().chain(named);
        let mut found = Vec::from_iter(choices.find(|dir| dir.join("cgroup.procs").is_file()));
        // Under a cgroup namespace, "/" is below the mount, and other services are beside it.
        let mut roots = dir_of(Path::new("/")).into_iter().flatten();
        while let Some(dir) = roots.next().filter(|_| found.is_empty()) {
            let tops = dir.ancestors().take_while(|dir| dir.join("cgroup.procs").is_file());
            tops.last().inspect(|top| search(top, wanted.to_string_lossy().trim(), &mut found));
        }
        found.sort();
        let place = |dir: &PathBuf| Self { name: mounts.name_of(dir), dir: dir.clone() };
        let [first, others @ ..] = &found.iter().map(place).collect::<Vec<_>>()[..] else {
            bail!(
                "there is no cgroup {}; give a PID, a path from /proc/PID/cgroup, or the name of a \
                 running unit or the id of a running container",
                wanted.display()
            )
        };
        ensure!(
            others.is_empty(),
            "{} could be {} or {}; give the whole path",
            wanted.display(),
            first.name.display(),
            others[0].name.display()
        );
        Ok(first.clone())
    }

    /// Its processes, in order. Those outside this PID namespace are left out.
    pub fn pids(&self) -> Vec<u32> {
        let (mut pids, mut dirs) = (Vec::new(), vec![self.dir.clone()]);
        while let Some(dir) = dirs.pop() {
            let listed = std::fs::read_to_string(dir.join("cgroup.procs")).unwrap_or_default();
            pids.extend(listed.lines().filter_map(|line| line.parse::<u32>().ok()));
            dirs.extend(children(&dir));
        }
        let own = std::process::id();
        pids.retain(|&pid| pid != 0 && pid != own);
        pids.sort_unstable();
        pids.dedup();
        pids
    }
}

/// `root` and its descendants, but for this process.
pub fn tree(root: u32) -> Vec<u32> {
    let parent_first = |pid| Some((process::stat(pid).ok()?.ppid as u32, pid));
    let mut links: Vec<_> =
        process::all().unwrap_or_default().into_iter().filter_map(parent_first).collect();
    links.sort_unstable();
    let (mut found, mut next) = (vec![root], 0);
    while let Some(&parent) = found.get(next) {
        let own = links[links.partition_point(|link| link.0 < parent)..].iter();
        let children = own.take_while(|link| link.0 == parent).map(|link| link.1);
        found.extend(children.filter(|&pid| pid != root && pid != std::process::id()));
        next += 1;
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_found_by_its_path_its_unit_or_its_containers_id() {
        let root = tempfile::tempdir().unwrap();
        let id = "0123456789abcdef".repeat(4);
        let container = format!("/machine.slice/libpod-{id}.scope");
        let monitor = format!("/machine.slice/libpod-conmon-{id}.scope");
        let names = ["/system.slice/db.service", "/a/web.service", "/b/web.service"];
        for name in names.into_iter().chain(["/", &container, &monitor]) {
            let dir = root.path().join(&name[1..]);
            std::fs::create_dir_all(&dir).unwrap();
            std::fs::write(dir.join("cgroup.procs"), "").unwrap();
        }
        let line = format!("1 1 0:1 / {} rw - cgroup2 cgroup2 rw", root.path().display());
        let mounts = Mounts::parse(line.as_bytes());
        let find = |text: &str| match Place::find(&mounts, Path::new(text)) {
            Ok(place) => place.name.display().to_string(),
            Err(error) => error.to_string(),
        };
        let dir = format!("{}/system.slice/db.service/", root.path().display());
        for text in ["db", "db.service", "system.slice/db.service", names[0], &dir] {
            assert_eq!(find(text), names[0], "{text}");
        }
        for text in [&id, &id[..12], &id[..12].to_uppercase(), &format!("containerd://{id}")] {
            assert_eq!(find(text), container, "{text}");
        }
        assert!(find("web").contains("could be /a/web.service or /b/web.service"));
        assert!(find("012").contains("no cgroup 012") && find("d").contains("no cgroup d"));
    }
}
