//! Limits read from folders laid out as cgroupfs is.

use std::fs;
use std::path::Path;

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::limit::{Limit, LimitError, Survey};

const MIB: u64 = 1 << 20;
const MEMINFO: &[u8] = b"MemTotal: 8388608 kB\nMemFree: 4194304 kB\nMemAvailable: 6291456 kB\n\
Active(file): 1048576 kB\nInactive(file): 1048576 kB\nMapped: 262144 kB\nSReclaimable: 524288 kB\n";

struct Host {
    dir: tempfile::TempDir,
    mountinfo: String,
}

impl Host {
    fn v2() -> Self {
        Self::new().mount("/", "v2", "cgroup2 cgroup2 rw")
    }

    fn v1() -> Self {
        let host = Self::new().mount("/", "v1", "cgroup cgroup rw,cpu,memory");
        host.write("v1/release_agent", "");
        host
    }

    fn new() -> Self {
        Self {
            dir: tempfile::Builder::new().prefix("cgroup fs").tempdir().unwrap(),
            mountinfo: String::new(),
        }
    }

    fn mount(mut self, root: &str, point: &str, kind: &str) -> Self {
        let point = self.dir.path().join(point);
        fs::create_dir_all(&point).unwrap();
        let point = point.to_str().unwrap().replace(' ', "\\040");
        self.mountinfo += &format!("30 20 0:26 {root} {point} rw shared:4 - {kind}\n");
        self
    }

    fn write(&self, path: &str, text: impl ToString) {
        let path = self.dir.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text.to_string() + "\n").unwrap();
    }

    fn v2_group(&self, path: &str, max: impl ToString, used_mib: u64) {
        self.write(&format!("v2/{path}/memory.max"), max);
        self.write(&format!("v2/{path}/memory.current"), used_mib * MIB);
    }

    fn v1_group(&self, path: &str, limit: impl ToString, used_mib: u64) {
        self.write(&format!("v1/{path}/memory.limit_in_bytes"), limit);
        self.write(&format!("v1/{path}/memory.usage_in_bytes"), used_mib * MIB);
    }

    fn place(&self, membership: &str) -> Placement {
        Mounts::parse(self.mountinfo.as_bytes()).locate(membership.as_bytes())
    }

    fn tightest(&self, membership: &str) -> Result<Limit, LimitError> {
        let mut survey = Survey::from_meminfo(MEMINFO).unwrap();
        let chain = survey.chain(&self.place(membership))?;
        let limits = chain.limits.iter().map(|&index| survey.limits[index].clone());
        Ok(limits.min_by_key(Limit::headroom_bytes).unwrap())
    }
}

#[test]
fn a_parents_limit_holds_for_a_leaf_that_says_max() {
    let host = Host::v2();
    host.v2_group("a", 256 * MIB, 10);
    host.v2_group("a/b", "max", 10);
    assert_eq!(host.tightest("0::/a/b\n").unwrap().limit_bytes, 256 * MIB);
}

#[test]
fn siblings_use_up_their_parents_headroom() {
    let host = Host::v2();
    host.v2_group("p", 1000 * MIB, 960);
    host.v2_group("p/0", 500 * MIB, 240);
    let limit = host.tightest("0::/p/0\n").unwrap();
    assert_eq!(limit.headroom_bytes(), 40 << 20);
    assert_eq!(limit.available_bytes(240 * MIB), (240 + 40 - 20) * MIB);
}

#[test]
fn a_hybrid_host_is_limited_by_v1_whichever_line_is_first() {
    let host = Host::v1().mount("/", "v2", "cgroup2 cgroup2 rw");
    host.v1_group("one", 100 * MIB, 1);
    host.v2_group("two", 50 * MIB, 1);
    for membership in ["0::/two\n4:cpu,memory:/one\n", "4:cpu,memory:/one\n0::/two\n"] {
        assert_eq!(host.tightest(membership).unwrap().limit_bytes, 100 * MIB);
    }
}

#[test]
fn unlimited_has_two_spellings_and_zero_is_not_one() {
    let host = Host::v1();
    for (text, limit) in [("9223372036854771712", 8192 * MIB), ("max", 8192 * MIB), ("0", 0)] {
        host.v1_group("a", text, 0);
        assert_eq!(host.tightest("4:memory:/a\n").unwrap().limit_bytes, limit);
    }
    host.v1_group("a", "lots", 0);
    assert!(host.tightest("4:memory:/a\n").unwrap_err().to_string().contains("\"lots\""));
}

#[test]
fn memory_high_is_a_limit_and_can_be_overrun() {
    let host = Host::v2();
    host.v2_group("a", 400 * MIB, 230);
    host.write("v2/a/memory.high", 200 * MIB);
    host.write("v2/a/memory.events", "low 0\nhigh 12\nmax 0");
    let limit = host.tightest("0::/a\n").unwrap();
    assert_eq!((limit.headroom_bytes(), limit.throttles), (-30 << 20, 12));
    assert_eq!(limit.available_bytes(230 * MIB), 196 * MIB);
}

#[test]
fn a_mount_of_a_subtree_is_read_from_its_own_root() {
    let host = Host::new().mount("/docker/a", "v1", "cgroup cgroup rw,memory");
    host.v1_group("b", 64 * MIB, 1);
    let limit = host.tightest("4:memory:/docker/a/b\n").unwrap();
    assert_eq!(
        (limit.limit_bytes, limit.cgroup.as_deref()),
        (64 * MIB, Some(Path::new("/docker/a/b")))
    );
    assert!(matches!(host.place("4:memory:/docker/ab\n"), Placement::NotVisible(_)));
}

#[test]
fn v1_shows_the_limit_of_a_hidden_ancestor() {
    let host = Host::new().mount("/pod/app", "v1", "cgroup cgroup rw,memory");
    host.v1_group("", "9223372036854771712", 1);
    host.write("v1/memory.stat", format!("hierarchical_memory_limit {}", 128 * MIB));
    assert_eq!(host.tightest("4:memory:/pod/app\n").unwrap().limit_bytes, 128 * MIB);
}

#[test]
fn a_cgroup_outside_the_namespace_or_gone_has_no_known_limit() {
    let host = Host::v2();
    host.v2_group("../other", 64 * MIB, 1);
    for membership in ["0::/../other\n", "0::/removed\n"] {
        assert!(
            host.tightest(membership).unwrap_err().to_string().starts_with("limit not visible")
        );
    }
}

#[test]
fn cold_cache_and_slab_are_available_but_reused_and_mapped_cache_are_not() {
    let host = Host::v2();
    host.v2_group("a", 500 * MIB, 500);
    let stat = [
        ("inactive_file", 220),
        ("active_file", 50),
        ("file_mapped", 20),
        ("slab_reclaimable", 200),
    ];
    host.write(
        "v2/a/memory.stat",
        stat.map(|(key, mib)| format!("{key} {}", mib * MIB)).join("\n"),
    );
    let limit = host.tightest("0::/a\n").unwrap();
    assert_eq!((limit.headroom_bytes(), limit.reused_cache_bytes), (400 << 20, 50 * MIB));
}

#[test]
fn the_machine_counts_as_cgroups_do() {
    let machine = Host::new().tightest("").unwrap();
    assert_eq!(machine.headroom_bytes(), (4096 + 1024 - 256 + 512) << 20);
}
