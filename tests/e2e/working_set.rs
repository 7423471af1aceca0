//! Known patterns of use, with no swap and no pressure.

use anyhow::{Result, ensure};
use prmm_budget::kernel_file::field;
use prmm_client::units::MIB;
use prmm_tests::{
    Agent, Host, IN_TIME, Running, eventually, holds, patience, prmm, program, scratch_dir,
    workload,
};
use serde_json::Value;

use prmm_tests::check::{measure, mib, within, wss_is};

use crate::headroom::neighbour;

/// Each of these was running before it was measured.
fn measured(arguments: &str) -> Result<Value> {
    let _host = Host::claim()?;
    let process = Running::ready(workload(&format!("touch {arguments}")))?;
    measure(process.pid())
}

#[test]
fn a_sequential_loop_and_its_curve() -> Result<()> {
    let process = measured("--size 512M --hot 128M")?;
    wss_is(&process, 128.0)?;
    within("RSS", mib(&process, "rss_bytes")?, 512.0, 520.0)?;
    let curve = process["curve"].as_array().unwrap();
    let points: Vec<_> = curve
        .iter()
        .map(|point| (point["bytes"].as_u64().unwrap(), point["slowdown"].as_f64().unwrap()))
        .collect();
    assert!(
        points.len() >= 20
            && points.windows(2).all(|pair| pair[0].0 < pair[1].0 && pair[0].1 >= pair[1].1),
        "{points:?}"
    );
    let wss = process["wss_bytes"].as_u64().unwrap();
    assert!(
        points.iter().all(|&(bytes, slowdown)| bytes >= 120 * MIB || slowdown > 0.05),
        "{points:?}"
    );
    assert!(points.iter().all(|&(bytes, slowdown)| bytes < wss || slowdown <= 0.05), "{points:?}");
    Ok(())
}

#[test]
fn random_access() -> Result<()> {
    wss_is(&measured("--size 400M --hot 77M --pattern random")?, 77.0)
}

#[test]
fn hot_pages_scattered_among_cold_ones() -> Result<()> {
    wss_is(&measured("--size 256M --hot 128M --pattern scatter")?, 128.0)
}

#[test]
fn several_threads() -> Result<()> {
    wss_is(&measured("--size 400M --hot 200M --threads 4")?, 200.0)
}

#[test]
fn islands_in_a_terabyte() -> Result<()> {
    wss_is(&measured("--size 512M --hot 256M --backing islands")?, 256.0)
}

#[test]
fn huge_pages_which_stay_huge() -> Result<()> {
    let _host = Host::claim()?;
    let process = Running::ready(workload("touch --size 512M --hot 300M --backing huge"))?;
    let huge = || {
        Ok::<_, std::io::Error>(
            field(
                &std::fs::read(format!("/proc/{}/smaps_rollup", process.pid()))?,
                "AnonHugePages",
            )
            .unwrap(),
        )
    };
    let before = huge()?;
    ensure!(before >= 400 * MIB, "this kernel gave only {before} bytes of huge pages");
    wss_is(&measure(process.pid())?, 300.0)?;
    assert!(huge()? >= before);
    Ok(())
}

#[test]
fn a_mapped_file_that_was_read_twice_and_then_in_part() -> Result<()> {
    let dir = scratch_dir()?;
    let path = dir.path().join("data");
    wss_is(
        &measured(&format!(
            "--size 300M --hot 32M --passes 2 --backing file --path {}",
            path.display()
        ))?,
        32.0,
    )
}

#[test]
fn a_phase_change_is_followed_up_and_down_within_ten_seconds() -> Result<()> {
    let _host = Host::claim()?;
    let mut process = Running::ready(workload("touch --size 512M --hot 64M"))?;
    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    for hot in [64.0, 400.0, 64.0] {
        process.ask(&format!("hot {hot}M"))?;
        eventually(10.0, || wss_is(&agent.process(process.pid())?, hot))?;
    }
    Ok(())
}

#[test]
fn a_command_is_measured_from_its_start_and_reported_after_its_output() -> Result<()> {
    let _host = Host::claim()?;
    let time = format!("{}ms", patience(5.0).as_millis());
    // Huge pages come in with no fault on a sample, so a walk must find them.
    let touch = "touch --size 400M --hot 100M --backing huge --time".split(' ');
    let output = prmm("wss --json --").arg(program("workload")).args(touch).arg(time).output()?;
    let printed = String::from_utf8(output.stdout)?;
    let report = printed.strip_prefix("ready\ndone\n").unwrap_or_else(|| panic!("{printed}"));
    assert!(output.status.success());
    wss_is(&serde_json::from_str(report)?, 100.0)
}

#[test]
fn another_process_reads_the_working_set_from_the_whiteboard() -> Result<()> {
    let _host = Host::claim()?;
    let agent = Agent::start("")?;
    let process = Running::ready(workload("touch --size 300M --hot 100M"))?;
    let mut board =
        prmm_client::whiteboard::Attached::observe(agent.dir(), process.pid(), patience(5.0))?;
    eventually(IN_TIME, || {
        let advice = board.advice().unwrap_or_default();
        ensure!(advice.available_bytes.get() > Some(300 * MIB), "{advice:?}");
        within("WSS", (advice.wss_bytes.get().unwrap_or(0) / MIB) as f64, 95.0, 108.0)
    })?;
    drop(board);
    eventually(IN_TIME, || holds!(agent.process(process.pid()).is_err(), "it is still sampled"))
}

#[test]
fn the_huge_zero_page_is_not_in_use() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let process = Running::ready(neighbour(&dir, "anonymous=64M huge-zeroes=256M"))?;
    let agent = Agent::start(&format!("--watch {}", process.pid()))?;
    eventually(IN_TIME, || wss_is(&agent.process(process.pid())?, 0.0))
}

#[test]
fn a_kernel_that_has_renamed_the_link_of_a_tail_page() -> Result<()> {
    let (_host, dir) = (Host::claim()?, scratch_dir()?);
    let mut btf = std::fs::read("/sys/kernel/btf/vmlinux")?;
    let (old, new) = (b"\0compound_head\0", b"\0compound_info\0");
    // From Linux 7.1 it has the new name already.
    if let Some(at) = btf.windows(old.len()).position(|name| name == old) {
        btf[at..][..new.len()].copy_from_slice(new);
    }
    let path = dir.path().join("btf");
    std::fs::write(&path, btf)?;
    let process = Running::ready(workload("touch --size 64M --hot 32M"))?;
    let agent = Agent::start(&format!("--btf {} --watch {}", path.display(), process.pid()))?;
    eventually(IN_TIME, || wss_is(&agent.process(process.pid())?, 32.0))
}
