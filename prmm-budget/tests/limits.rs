//! Limits read from folders laid out as cgroupfs is.

use std::fs;
use std::path::Path;

use prmm_budget::cgroup::{Mounts, Placement};
use prmm_budget::limit::{Limit, LimitError, Survey};

const MIB: u64 = 1 << 20;
const MEMINFO: &str = "MemTotal: 8388608 kB\nMemFree: 4194304 kB\nMemAvailable: 6291456 kB\n\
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
        let host = Self {
            dir: tempfile::Builder::new().prefix("cgroup fs").tempdir().unwrap(),
            mountinfo: String::new(),
        };
        host.write("proc/meminfo", MEMINFO);
        host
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

    /// Writes counts that are given in MiB.
    fn stat(&self, path: &str, counts: &[(&str, u64)]) {
        let lines: Vec<_> =
            counts.iter().map(|(key, mib)| format!("{key} {}", mib * MIB)).collect();
        self.write(&format!("{path}/memory.stat"), lines.join("\n"));
    }

    fn survey(&self) -> Survey {
        Survey::read_under(self.dir.path()).unwrap()
    }

    fn headroom_mib(&self, membership: &str) -> i64 {
        self.tightest(membership).unwrap().headroom_bytes() >> 20
    }

    fn place(&self, membership: &str) -> Placement {
        Mounts::parse(self.mountinfo.as_bytes()).locate(membership.as_bytes())
    }

    fn tightest(&self, membership: &str) -> Result<Limit, LimitError> {
        let mut survey = self.survey();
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
    host.write("v2/a/memory.events", "low 0\nhigh 99\nmax 0");
    host.write("v2/a/memory.events.local", "low 0\nhigh 12\nmax 0");
    host.write("v2/a/memory.pressure", "some avg10=0.00 total=7000\nfull avg10=0.00 total=5");
    let limit = host.tightest("0::/a\n").unwrap();
    assert_eq!((limit.headroom_bytes(), limit.throttles), (-30 << 20, 12));
    assert_eq!(limit.stalled, Some(std::time::Duration::from_millis(7)));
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
    host.stat("v2/a", &stat);
    let limit = host.tightest("0::/a\n").unwrap();
    assert_eq!((limit.headroom_bytes(), limit.reused_cache_bytes), (400 << 20, 50 * MIB));
}

#[test]
fn the_machine_counts_as_cgroups_do() {
    let machine = Host::new().tightest("").unwrap();
    assert_eq!(machine.headroom_bytes(), (4096 + 1024 - 256 + 512) << 20);
}

#[test]
fn a_page_is_cache_only_if_its_list_and_its_kind_both_say_so() {
    let host = Host::v2();
    host.v2_group("a", 500 * MIB, 500);
    for (kind, inactive_file, file, mapped, headroom) in [
        ("lazily freed", 200, 0, 0, 0),
        ("lazily freed, beside cache", 300, 100, 0, 100),
        ("locked, beside cache", 100, 300, 200, 100),
        ("locked, beside lazily freed", 200, 200, 200, 0),
        ("ramfs", 0, 200, 0, 0),
    ] {
        host.stat(
            "v2/a",
            &[("inactive_file", inactive_file), ("file", file), ("file_mapped", mapped)],
        );
        assert_eq!(host.headroom_mib("0::/a\n"), headroom, "{kind}");
    }
}

#[test]
fn mapped_memory_is_shared_memory_only_if_a_process_says_so() {
    let host = Host::v2();
    host.v2_group("a", 512 * MIB, 450);
    host.stat(
        "v2/a",
        &[("inactive_file", 250), ("file", 450), ("shmem", 200), ("file_mapped", 200)],
    );
    host.write("v2/a/b/cgroup.procs", 7);
    assert_eq!(host.headroom_mib("0::/a\n"), 112);
    host.write("proc/7/status", "RssShmem: 204800 kB");
    assert_eq!(host.headroom_mib("0::/a\n"), 312);
}

#[test]
fn pages_that_nobody_maps_are_free_only_if_huge_pages_wait_to_be_split() {
    let host = Host::v2();
    host.v2_group("a", 512 * MIB, 400);
    host.stat("v2/a", &[("inactive_anon", 400), ("anon", 40)]);
    assert_eq!(host.headroom_mib("0::/a\n"), 112);
    host.write(
        "sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon_partially_mapped",
        200,
    );
    assert_eq!(host.headroom_mib("0::/a\n"), 472);
}

#[test]
fn slab_that_names_in_use_could_pin_is_not_free() {
    let host = Host::v2();
    host.v2_group("a", 500 * MIB, 500);
    host.stat("v2/a", &[("slab_reclaimable", 200)]);
    host.write("proc/sys/fs/dentry-state", "500000\t400000\t45\t0\t0\t0");
    assert_eq!(host.headroom_mib("0::/a\n"), 76);
}

#[test]
fn v1s_kernel_memory_is_free_only_as_far_as_it_came_with_unused_names() {
    let host = Host::v1();
    let (mut survey, placement) = (host.survey(), host.place("4:memory:/a\n"));
    // The cgroup's kernel memory, the machine's names of missing files, and what is then unused.
    for (kernel_mib, names_mib, unused_mib) in
        [(10, 10, 0), (70, 70, 60), (70, 300, 60), (320, 300, 61), (320, 260, 21), (0, 260, 0)]
    {
        host.v1_group("a", 500 * MIB, kernel_mib);
        host.write("v1/a/memory.kmem.usage_in_bytes", kernel_mib * MIB);
        let names = names_mib * MIB / 192;
        host.write("proc/sys/fs/dentry-state", format!("{names} {names} 45 0 {names} 0"));
        survey.renew().unwrap();
        let place = survey.chain(&placement).unwrap().limits[0];
        assert_eq!((survey.limits[place].unused_bytes + MIB / 2) / MIB, unused_mib, "{kernel_mib}");
    }
}

#[test]
fn v1s_kernel_memory_that_the_machine_cannot_otherwise_explain_is_free() {
    let host = Host::v1();
    // 200 MiB are in no count, and half of those are free pages on a CPU's list.
    host.write("proc/meminfo", format!("{MEMINFO}Active: 1048576 kB\nInactive: 2416640 kB"));
    host.write(
        "proc/zoneinfo",
        format!("    cpu: 0\n      count:    {}", 100 * MIB / rustix::param::page_size() as u64),
    );
    host.v1_group("a", 500 * MIB, 500);
    host.write("v1/a/memory.kmem.usage_in_bytes", 450 * MIB);
    assert_eq!(host.headroom_mib("4:memory:/a\n"), 350);
}

#[test]
fn v1s_kernel_memory_is_not_held_against_an_older_reading_of_the_machine() {
    let host = Host::v1();
    let machine = |uncounted_mib: u64, waiting_mib: u64| {
        let inactive = (3584 - uncounted_mib) << 10;
        host.write("proc/meminfo", format!("{MEMINFO}Inactive: {inactive} kB"));
        let pages = waiting_mib * MIB / rustix::param::page_size() as u64;
        host.write("proc/zoneinfo", format!("    cpu: 0\n      count:    {pages}"));
    };
    machine(100, 0);
    let mut survey = host.survey();
    // Then 200 MiB are freed to a CPU's list, and the cgroup fills 150 MiB of pipes.
    machine(450, 200);
    host.v1_group("a", 500 * MIB, 150);
    host.write("v1/a/memory.kmem.usage_in_bytes", 150 * MIB);
    let place = survey.chain(&host.place("4:memory:/a\n")).unwrap().limits[0];
    assert_eq!(survey.limits[place].unused_bytes, 0);
}

#[test]
fn cache_under_a_childs_memory_min_is_free_to_neither_its_parent_nor_the_machine() {
    let host = Host::v2();
    host.v2_group("a", 500 * MIB, 500);
    host.v2_group("a/kept", "max", 400);
    host.stat("v2/a", &[("inactive_file", 350)]);
    host.stat("v2/a/kept", &[("inactive_file", 300)]);
    for (min, headroom) in [("0", 350), ("104857600", 350), ("314572800", 150), ("max", 50)] {
        host.write("v2/a/kept/memory.min", min);
        assert_eq!(host.headroom_mib("0::/a\n"), headroom, "{min}");
    }
    let before = host.headroom_mib("0::/\n");
    host.write("v2/a/memory.min", "max");
    assert_eq!(before - host.headroom_mib("0::/\n"), 350);
}

#[test]
fn at_a_swappiness_of_zero_a_cgroups_limit_has_no_swap() {
    let host = Host::v1().mount("/", "v2", "cgroup2 cgroup2 rw");
    host.write("proc/meminfo", format!("{MEMINFO}SwapTotal: 1024 kB\nSwapFree: 1024 kB"));
    host.v2_group("a", 500 * MIB, 1);
    host.v1_group("a", 500 * MIB, 1);
    let swap = |membership| host.survey().chain(&host.place(membership)).unwrap().swap_free_bytes;
    for (swappiness, bytes) in [(60, MIB), (0, 0)] {
        host.write("proc/sys/vm/swappiness", swappiness);
        host.write("v1/a/b/memory.swappiness", swappiness);
        assert_eq!([swap("0::/a\n"), swap("4:memory:/a/b\n"), swap("0::/\n")], [bytes, bytes, MIB]);
    }
}

#[test]
fn compressed_swap_is_room_only_where_its_pages_are_not_charged() {
    let host = Host::v2();
    host.write("proc/meminfo", format!("{MEMINFO}SwapTotal: 3072 kB\nSwapFree: 3072 kB"));
    host.write(
        "proc/swaps",
        "Filename Type Size Used\n/dev/zram0 partition 2048 0\n/file file 1024 0",
    );
    host.write("proc/sys/vm/swappiness", 60);
    host.v2_group("a", 500 * MIB, 1);
    let swap = |membership| host.survey().chain(&host.place(membership)).unwrap().swap_free_bytes;
    assert_eq!([swap("0::/a\n"), swap("0::/\n")], [3 * MIB, MIB]);
    host.write("v2/a/memory.zswap.writeback", 0);
    assert_eq!(swap("0::/a\n"), 0);
}

#[test]
fn on_v1_swap_beyond_its_margin_displaces_memory() {
    let host = Host::v1();
    host.v1_group("a", 500 * MIB, 100);
    host.stat("v1/a", &[("hierarchical_memsw_limit", 550), ("total_swap", 200)]);
    assert_eq!(host.headroom_mib("4:memory:/a\n"), 250);
}

#[test]
fn a_pod_stays_clear_of_the_kubelets_threshold_by_the_kubelets_arithmetic() {
    let host = Host::v2();
    host.v2_group("kubepods.slice", 1000 * MIB, 900);
    host.v2_group("kubepods.slice/pod", "max", 0);
    host.stat(
        "v2/kubepods.slice",
        &[("inactive_file", 200), ("active_file", 300), ("slab_reclaimable", 100)],
    );
    let mut survey = host.survey();
    survey.chain(&host.place("0::/kubepods.slice/pod\n")).unwrap();
    let most = |limit: &Limit| limit.available_bytes(limit.reused_cache_bytes) / MIB;
    assert_eq!(most(&survey.limits[1]), 100 + 200 - 20 - 100);
    assert_eq!(most(&survey.limits[0]), 4096 + 1024 - 256 - 164 - 100);
}
