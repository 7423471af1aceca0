//! What the commands print, and how they fail.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use prmm_tests::{Agent, Host, IN_TIME, Running, eventually, prmm, program, scratch_dir, workload};

use prmm_tests::check::{NOBODY, as_user, fails_saying, figure_is};

/// Names that have broken other tools, and how each should read in JSON.
pub const NAMES: [(&[u8], &str); 4] = [
    (b"a (b) c) R 1", "a (b) c) R 1"),
    (b"\xff\xe2\x82", "\u{fffd}\u{fffd}"),
    (b"x\n\"\\\x1b[2J", "x\n\"\\\x1b[2J"),
    (b"</script><b>", "</script><b>"),
];

/// Idle processes of 32 MiB with those names, and an agent's flags to watch them.
pub fn oddly_named() -> Result<(Vec<Running>, String)> {
    let start = |(name, _): &(&[u8], &str)| {
        let mut command = workload("touch --size 32M --hot 0 --name");
        command.arg(OsStr::from_bytes(name));
        Running::ready(command)
    };
    let processes = NAMES.iter().map(start).collect::<Result<Vec<_>>>()?;
    let flags = processes.iter().map(|process| format!("--watch {} ", process.pid())).collect();
    Ok((processes, flags))
}

#[test]
fn names_stay_text_and_the_figures_stay_right() -> Result<()> {
    let _host = Host::share()?;
    let (processes, flags) = oddly_named()?;
    let agent = Agent::start(&flags)?;
    for (process, (_, name)) in processes.iter().zip(NAMES) {
        assert_eq!(agent.process(process.pid())?["comm"], name);
        figure_is(&agent, process.pid(), "rss_bytes", 32.0, 40.0)?;
        eventually(IN_TIME, || figure_is(&agent, process.pid(), "wss_bytes", 0.0, 5.0))?;
    }
    let table = String::from_utf8(agent.reach(prmm("status")).output()?.stdout)?;
    assert!(table.contains("x\\n\"\\\\u{1b}[2J") && !table.contains('\x1b'), "{table}");
    Ok(())
}

#[test]
fn the_report_answers_in_words_and_a_duration_ends_the_command() -> Result<()> {
    let _host = Host::share()?;
    let mut command =
        prmm(&format!("wss --duration {}ms --", prmm_tests::patience(2.5).as_millis()));
    command.arg(program("workload")).args("touch --size 64M --hot 32M --time 1h".split(' '));
    let output = command.output()?;
    let report = String::from_utf8(output.stdout)?;
    assert!(output.status.success());
    assert!(
        ["ready\n", "  WSS ", "  held ", "← WSS", "killed", "read back", "of its RSS"]
            .iter()
            .all(|part| report.contains(part)),
        "{report}"
    );
    Ok(())
}

#[test]
fn each_failure_is_one_line_with_its_remedy() -> Result<()> {
    let _host = Host::share()?;
    let own = std::process::id();
    fails_saying(as_user(NOBODY, &prmm("agent"))?, &["root", "sudo"])?;
    fails_saying(as_user(NOBODY, &prmm(&format!("wss {own}")))?, &["root", "sudo"])?;
    fails_saying(
        prmm(&format!("wss --btf /nonexistent {own}")),
        &["BTF", "CONFIG_DEBUG_INFO_BTF"],
    )?;
    fails_saying(prmm(&format!("wss --btf /proc/version {own}")), &["not BTF"])?;
    fails_saying(prmm("wss 4194305"), &["no process 4194305", "ps"])?;
    assert_eq!(
        fails_saying(prmm("wss -- /nonexistent"), &["cannot run /nonexistent"])?.status.code(),
        Some(127)
    );
    fails_saying(prmm("status"), &["no agent", "prmm agent"])?;
    let mut agent = Agent::start("")?;
    fails_saying(agent.reach(prmm("agent")), &["another agent", "PRMM_DIR"])?;
    agent.status()?;
    agent.process.signal(rustix::process::Signal::TERM)?;
    assert!(agent.process.finish(IN_TIME)?.success() && !agent.dir().join("agent.sock").exists());
    fails_saying(agent.reach(prmm("agent --watch 4194305")), &["no process 4194305"])?;
    fails_saying(agent.reach(prmm("agent --watch /no/such")), &["no cgroup /no/such"])?;
    Ok(())
}

/// Renaming two members in the string table swaps their offsets, as another kernel's BTF would.
#[test]
fn another_kernels_offsets_are_refused_or_give_unknown_and_never_zero() -> Result<()> {
    let _host = Host::share()?;
    let dir = scratch_dir()?;
    let with_swapped = |first: &str, second: &str| {
        let mut btf = std::fs::read("/sys/kernel/btf/vmlinux")?;
        let find = |name: &str| {
            btf.windows(name.len() + 2)
                .position(|at| at == format!("\0{name}\0").as_bytes())
                .unwrap()
                + 1
        };
        let (a, b) = (find(first), find(second));
        (0..first.len()).for_each(|i| btf.swap(a + i, b + i));
        std::fs::write(dir.path().join(first), btf)?;
        Ok::<_, anyhow::Error>(format!("--btf {}/{first}", dir.path().display()))
    };
    let process = Running::ready(workload("touch --size 32M --hot 16M"))?;
    fails_saying(
        prmm(&format!("wss {} {}", with_swapped("tgid", "prio")?, process.pid())),
        &["does not describe the running kernel"],
    )?;

    let agent =
        Agent::start(&format!("{} --watch {}", with_swapped("pgd", "brk")?, process.pid()))?;
    let seen = agent.process(process.pid())?;
    assert!(
        seen["wss_bytes"].is_null() && seen["curve"].is_null() && seen["budget_bytes"].is_u64(),
        "{seen}"
    );
    assert!(seen["notes"][0].as_str().unwrap().contains("page table"), "{seen}");
    Ok(())
}
