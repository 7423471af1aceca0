//! `cargo xtask vm`: the kernel tests on Debian's kernels, under QEMU.

mod java;
mod packages;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use clap::Args;
use prmm_tests::rootfs;

use crate::arm64;
use crate::shell::{self, Run, command};
use crate::test::built_test;

/// The tests that need nothing but the kernel.
const KERNEL_TESTS: &str = "awkward:: bad_clients:: commands:: faults:: guest:: headroom:: lifecycle:: limits:: paging:: privileges:: reclaim:: restraint:: services::the_part services::what_processes victims:: whiteboard:: working_set::";
/// Those that need a JVM too, which only the machine of this name has.
const JAVA_MACHINE: &str = "6.12-java";
const JAVA_TESTS: &str = "brake::on_any_kernel::";
/// A JVM patches a method's entry while it runs, as a better compiler replaces it. QEMU can read that half
/// written, and the JVM then crashes there.
const ONE_COMPILER: &str = "JAVA_TOOL_OPTIONS=-XX:TieredStopAtLevel=1";
const THP: &str = "/sys/kernel/mm/transparent_hugepage";

struct Machine {
    name: &'static str,
    /// The metapackage that depends on the kernel.
    package: &'static str,
    cpu: &'static str,
    /// What the console must say, to show that the machine is what its name says.
    says: &'static str,
    /// Files to write before the tests.
    settings: String,
    /// The tests that this machine's differences bear on most.
    quick: &'static str,
}

fn machines() -> [Machine; 5] {
    let small_folios =
        format!("{THP}/hugepages-2048kB/enabled=madvise,{THP}/hugepages-128kB/enabled=always");
    let always = || format!("{THP}/enabled=always");
    [
        Machine {
            name: "6.1",
            package: "linux-image-cloud-amd64",
            cpu: "qemu64",
            says: "Linux 6.1.",
            settings: always(),
            quick: "guest::memory_high guest::folios guest::an_oom guest::huge guest::headroom_leaves working_set::the_huge paging:: lifecycle::exec limits::siblings privileges::the_least awkward::pages_shared awkward::pinned working_set::a_mapped services::the_part",
        },
        Machine {
            name: "6.12-mglru-la57",
            package: "linux-image-6.12-cloud-amd64",
            cpu: "qemu64,+la57",
            says: "la57 true",
            settings: format!("{},/sys/kernel/mm/lru_gen/enabled=y", always()),
            quick: "guest::memory_high guest::streaming guest::folios paging:: working_set::islands lifecycle::a_reused",
        },
        Machine {
            name: "6.12-folios",
            package: "linux-image-6.12-cloud-amd64",
            cpu: "qemu64",
            says: "Linux 6.12.",
            settings: format!("{small_folios},/sys/kernel/mm/lru_gen/enabled=n"),
            quick: "guest::folios guest::an_oom limits::cold paging:: services::the_part",
        },
        Machine {
            name: JAVA_MACHINE,
            package: "linux-image-6.12-cloud-amd64",
            cpu: "qemu64",
            says: "Linux 6.12.",
            settings: always(),
            quick: JAVA_TESTS,
        },
        Machine {
            name: "arm64",
            package: "linux-image-cloud-arm64",
            cpu: "neoverse-n1",
            says: "arm64",
            settings: always(),
            quick: "guest::memory_high guest::folios paging:: working_set::islands lifecycle::exec awkward::pages_shared",
        },
    ]
}

#[derive(Args, Debug)]
pub struct Flags {
    /// Of 6.1, 6.12-mglru-la57, 6.12-folios, 6.12-java and arm64; and packages, which tries those under systemd and Podman
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "packages,6.1,6.12-mglru-la57,6.12-folios,6.12-java"
    )]
    machines: Vec<String>,
    /// On each machine, only the tests that its differences bear on most
    #[arg(long)]
    quick: bool,
    /// Only the tests that these name
    filters: Vec<String>,
}

fn dir() -> PathBuf {
    shell::target_dir().join("vm")
}

impl Machine {
    fn is_arm64(&self) -> bool {
        self.name == "arm64"
    }

    /// The kernel is unpacked, and never installed.
    fn kernel(&self) -> Result<PathBuf> {
        let unpack = |package: &str| {
            if self.is_arm64() { arm64::unpack(package) } else { shell::unpack(package) }
        };
        let control = fs::read_to_string(unpack(self.package)?.join("DEBIAN/control"))?;
        let image = control
            .lines()
            .find_map(|line| line.strip_prefix("Depends: "))
            .and_then(|list| list.split([' ', ',']).find(|name| name.starts_with("linux-image-")));
        let boot = unpack(image.context("the metapackage depends on no kernel")?)?.join("boot");
        let mut files = fs::read_dir(&boot)?.flatten().map(|entry| entry.path());
        files
            .find(|file| file.to_string_lossy().contains("/vmlinuz-"))
            .with_context(|| format!("{} has no kernel", boot.display()))
    }

    /// Boots it to run `program` with a disk that is empty but for `contents`.
    fn run(
        &self,
        kernel: &Path,
        initramfs: &Path,
        contents: Option<&Path>,
        program: &str,
    ) -> Result<()> {
        let disk = dir().join(format!("{}.disk", self.name));
        File::create(&disk)?.set_len(3 << 30)?;
        let mut mkfs = command("/sbin/mkfs.ext4 -q -F");
        contents.map(|dir| mkfs.arg("-d").arg(dir));
        mkfs.arg(&disk).run()?;
        let rounds = std::env::var("PRMM_TEST_ROUNDS").ok().filter(|_| self.name == JAVA_MACHINE);
        let rounds = rounds.map(|count| format!("PRMM_TEST_ROUNDS={count} ")).unwrap_or_default();
        let variables = format!(
            "{rounds}{ONE_COMPILER} PRMM_TEST_BIN=/bin PRMM_TEST_PATIENCE=2 PRMM_TEST_DELEGATED=1 PRMM_XTASK_INNER=1 PRMM_VM_SETTINGS={}",
            self.settings
        );
        let line = format!("rdinit=/bin/workload {variables} -- init {program}");
        self.boot(kernel, Some(initramfs), &disk, &line)
    }

    /// Fails unless it reports a pass. `line` ends the kernel's command line.
    fn boot(&self, kernel: &Path, initramfs: Option<&Path>, disk: &Path, line: &str) -> Result<()> {
        let (qemu, console) = if self.is_arm64() {
            ("qemu-system-aarch64 -machine virt", "ttyAMA0")
        } else {
            ("qemu-system-x86_64", "ttyS0")
        };
        // QEMU 7.2 now and then leaves an address in the flags after `cmpxchg16b`, and the kernel panics.
        let without = if self.is_arm64() { "" } else { ",-cx16" };
        let mut qemu = command(&format!(
            "timeout 3600 {qemu} -accel tcg -nic none -nographic -no-reboot -smp 2 -cpu {}{without} -device nvme,drive=disk,serial=1",
            self.cpu
        ));
        // An emulated collector is slow, so a heap is lent nothing unless the machine has much to spare.
        let gib = if self.name == JAVA_MACHINE { 16 } else { 1 };
        qemu.args(["-m", &format!("{gib}G"), "-machine", "memory-backend=ram", "-object"])
            .arg(format!("memory-backend-ram,id=ram,size={gib}G,reserve=off"));
        qemu.arg("-drive")
            .arg(format!("file={},if=none,id=disk,format=raw,cache=unsafe", disk.display()));
        qemu.arg("-kernel").arg(kernel);
        initramfs.map(|file| qemu.arg("-initrd").arg(file));
        qemu.arg("-append").arg(format!("console={console} loglevel=1 panic=-1 {line}"));
        let mut running = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
        let (mut has_booted, mut passed, mut is_right) = (false, false, false);
        for line in BufReader::new(running.stdout.take().context("stdout is piped")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).replace(['\r', '\x1b'], "");
            // The firmware's words end where the first process's begin.
            if let Some(at) = line.find("prmm-vm:").or(has_booted.then_some(0)) {
                has_booted = true;
                println!("[{}] {}", self.name, &line[at..]);
            }
            passed |= line.contains("prmm-vm: passed");
            is_right |= line.contains("prmm-vm: Linux") && line.contains(self.says);
            ensure!(!line.contains("running 0 tests"), "no test has that name");
        }
        running.wait()?;
        fs::remove_file(disk)?;
        ensure!(
            passed && is_right,
            "the machine {} did not report {:?} and a pass",
            self.name,
            self.says
        );
        Ok(())
    }
}

/// Packs `programs`, each of which keeps its name up to any hash.
fn initramfs(
    name: &str,
    programs: &[PathBuf],
    foreign_libraries: Option<&Path>,
    java: Option<&Path>,
) -> Result<PathBuf> {
    let (root, archive) = (dir().join(name), dir().join(format!("{name}.cpio")));
    let _ = fs::remove_dir_all(&root);
    rootfs::build(&root, programs, foreign_libraries)?;
    for entry in fs::read_dir(root.join("bin"))? {
        let path = entry?.path();
        let short = path
            .file_name()
            .and_then(|name| name.to_str()?.split('-').next())
            .context("a program has a name")?;
        fs::rename(&path, path.with_file_name(short))?;
    }
    java.map(|contents| java::link(&root, contents)).transpose()?;
    Command::new("sh")
        .args(["-c", "find . | cpio --quiet -o -H newc -R 0:0"])
        .current_dir(root)
        .stdout(File::create(&archive)?)
        .run()?;
    Ok(archive)
}

fn test_image(is_arm64: bool, java: Option<&Path>) -> Result<PathBuf> {
    let cargo = |line: &str| {
        if is_arm64 {
            arm64::cargo(line)
        } else {
            Ok(command(&format!("cargo {line} --workspace")))
        }
    };
    cargo("build")?.run()?;
    let tests = built_test(&mut cargo("test --test guest")?, "guest")?;
    let beside = |name: &str| tests.ancestors().nth(2).unwrap_or(&tests).join(name);
    let programs = [beside("prmm"), beside("workload"), tests.clone()];
    initramfs(
        if is_arm64 { "arm64" } else { "amd64" },
        &programs,
        is_arm64.then_some(Path::new(arm64::LIBRARIES)),
        java,
    )
}

pub fn run(flags: &Flags) -> Result<()> {
    shell::install(&["cpio", "e2fsprogs", "qemu-system-x86"])?;
    let (all, mut images) = (machines(), [None, None]);
    let java = flags
        .machines
        .iter()
        .any(|name| name == JAVA_MACHINE)
        .then(java::disk_contents)
        .transpose()?;
    let mut jobs: Vec<Box<dyn FnOnce() -> Result<()> + Send>> = Vec::new();
    for name in flags.machines.iter().rev() {
        if name == "packages" {
            if flags.filters.is_empty() {
                jobs.push(Box::new(packages::prepare()?));
            }
            continue;
        }
        let machine = all
            .iter()
            .find(|machine| machine.name == name)
            .with_context(|| format!("there is no machine {name}"))?;
        let java = java.clone().filter(|_| !machine.is_arm64());
        let image = &mut images[usize::from(machine.is_arm64())];
        let image = image
            .insert(
                image
                    .clone()
                    .map_or_else(|| test_image(machine.is_arm64(), java.as_deref()), Ok)?,
            )
            .clone();
        let tests = if !flags.filters.is_empty() {
            &flags.filters.join(" ")
        } else if flags.quick || name == JAVA_MACHINE {
            machine.quick
        } else {
            KERNEL_TESTS
        };
        let (kernel, program) =
            (machine.kernel()?, format!("guest --test-threads=1 --color=never {tests}"));
        jobs.push(Box::new(move || machine.run(&kernel, &image, java.as_deref(), &program)));
    }
    // A workload keeps one core busy, so there is a machine at a time for each core.
    let jobs = Mutex::new(jobs);
    let work = || {
        let next = || jobs.lock().ok()?.pop();
        std::iter::from_fn(next).filter_map(|job| job().err()).collect::<Vec<_>>()
    };
    let failures: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..std::thread::available_parallelism().map_or(1, usize::from))
            .map(|_| scope.spawn(work))
            .collect();
        workers
            .into_iter()
            .flat_map(|worker| {
                worker.join().unwrap_or_else(|_| vec![anyhow::anyhow!("a worker panicked")])
            })
            .collect()
    });
    ensure!(
        failures.is_empty(),
        "{}",
        failures.iter().map(|failure| format!("{failure:#}")).collect::<Vec<_>>().join("; ")
    );
    Ok(())
}

/// Runs this program with `arguments` on the 6.12 kernel, beside the programs that it would use here.
pub fn run_self(arguments: &str) -> Result<()> {
    shell::install(&["cpio", "e2fsprogs", "qemu-system-x86"])?;
    let programs =
        [prmm_tests::program("prmm"), prmm_tests::program("workload"), std::env::current_exe()?];
    let [_, machine, ..] = machines();
    machine.run(
        &machine.kernel()?,
        &initramfs("self", &programs, None, None)?,
        None,
        &format!("xtask {arguments}"),
    )
}
