//! Working sets of known patterns, by prmm, by `clear_refs` and by DAMON.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use prmm_client::units::MIB;
use prmm_tests::check::measure;
use prmm_tests::{Running, workload};

use super::cost::by_clear_refs;
use super::table::{Cell, Table};

/// A name, the workload's arguments, and the hot MiB.
type Pattern = (&'static str, &'static str, u64);

const ON_THIS_MACHINE: [Pattern; 5] = [
    ("a loop over 256 of 1,024 MiB", "--size 1G", 256),
    ("77 of 1,024 MiB at random", "--size 1G --pattern random", 77),
    ("256 of 1,024 MiB, scattered", "--size 1G --pattern scatter", 256),
    ("300 of 1,024 MiB on huge pages", "--size 1G --backing huge", 300),
    ("64 of 10,240 MiB", "--size 10G", 64),
];
const IN_THE_VM: [Pattern; 3] = [
    ("a loop over 128 of 512 MiB", "--size 512M", 128),
    ("77 of 512 MiB at random", "--size 512M --pattern random", 77),
    ("128 of 512 MiB, scattered", "--size 512M --pattern scatter", 128),
];

/// DAMON on the process's addresses with its default intervals: the regions that it saw accessed.
/// It changes the machine's one DAMON, so it is for the virtual machine only.
fn by_damon(pid: u32) -> Result<u64> {
    let base = Path::new("/sys/kernel/mm/damon/admin/kdamonds");
    let write = |file: &str, value: &str| {
        fs::write(base.join(file), value)
            .with_context(|| format!("cannot write {value} to DAMON's {file}"))
    };
    write("nr_kdamonds", "1")?;
    let (pid, most) = (pid.to_string(), u32::MAX.to_string());
    let settings = [
        ("nr_contexts", "1"),
        ("0/operations", "vaddr"),
        ("0/targets/nr_targets", "1"),
        ("0/targets/0/pid_target", &pid),
        ("0/schemes/nr_schemes", "1"),
        ("0/schemes/0/action", "stat"),
        ("0/schemes/0/access_pattern/sz/max", &u64::MAX.to_string()),
        ("0/schemes/0/access_pattern/nr_accesses/min", "1"),
        ("0/schemes/0/access_pattern/nr_accesses/max", &most),
        ("0/schemes/0/access_pattern/age/max", &most),
    ];
    settings
        .into_iter()
        .try_for_each(|(file, value)| write(&format!("0/contexts/{file}"), value))?;
    write("0/state", "on")?;
    std::thread::sleep(prmm_tests::patience(5.0));
    write("0/state", "update_schemes_tried_bytes")?;
    let bytes = fs::read_to_string(base.join("0/contexts/0/schemes/0/tried_regions/total_bytes"))?;
    write("0/state", "off")?;
    Ok(bytes.trim().parse()?)
}

pub fn run(in_vm: bool, runs: usize) -> Result<()> {
    let (title, other, patterns) = match in_vm {
        true => ("Accuracy in the 6.12 VM", "DAMON, % off", &IN_THE_VM[..]),
        false => ("Accuracy on known patterns", "clear_refs, % off", &ON_THIS_MACHINE[..]),
    };
    let mut table = Table::new(title, &["pattern", "prmm, % off", other]);
    for &(name, arguments, hot_mib) in patterns {
        let process = Running::ready(workload(&format!("touch {arguments} --hot {hot_mib}M")))?;
        let errors = super::interleaved(runs, &[true, false], |&is_prmm| {
            let bytes = match (is_prmm, in_vm) {
                (true, _) => {
                    measure(process.pid())?["wss_bytes"].as_u64().context("the WSS is unknown")?
                }
                (false, true) => by_damon(process.pid())?,
                (false, false) => by_clear_refs(process.pid(), Duration::from_millis(500))?.0,
            };
            Ok(100.0 * (bytes as f64 / (hot_mib * MIB) as f64 - 1.0))
        })?;
        table.row([
            name.into(),
            Cell::runs(errors[0].clone(), 1),
            Cell::runs(errors[1].clone(), 1),
        ]);
    }
    table.publish()
}
