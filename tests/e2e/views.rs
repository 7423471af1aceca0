//! `top` in tmux, `trace`, the report in Chromium, and `doctor`.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use prmm_client::units::MIB;
use prmm_tests::check::{NOBODY, as_user, fails_saying, has_all};
use prmm_tests::{
    Agent, Cgroup, Heap, Host, IN_TIME, Running, Runtime, Swap, Terminal, eventually, holds, prmm,
    program, scratch_dir, workload,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::commands::oddly_named;

fn shows(terminal: &Terminal, parts: &[&str]) -> Result<()> {
    eventually(IN_TIME, || has_all(&terminal.screen(false)?, parts))
}

fn top_in_shell(agent: &Agent, terminal: &Terminal, before: &str) -> Result<()> {
    terminal.keys(&[
        &format!(
            "{before} PRMM_DIR={} {} top; echo ended $?",
            agent.dir().display(),
            program("prmm").display()
        ),
        "Enter",
    ])?;
    shows(terminal, &["live", "machine", "FAULT/S"])
}

#[test]
fn top_sorts_filters_groups_samples_resizes_and_restores_the_terminal() -> Result<()> {
    let _host = Host::share()?;
    let (_odd, flags) = oddly_named()?;
    let cgroup = Cgroup::limited(300 * MIB, false)?;
    let busy = Running::ready(
        cgroup.enclose(workload("touch --size 150M --hot 60M --rest 1ms --name chosen-one"))?,
    )?;
    let (agent, terminal) = (Agent::start(&flags)?, Terminal::start(80, 24)?);
    top_in_shell(&agent, &terminal, "")?;
    shows(&terminal, &["▾RSS", "free of  300 MiB"])?;
    terminal.keys(&[">"])?;
    shows(&terminal, &["▾WSS", "</script><b>", "x\\n\"\\\\u{1b}[2J"])?;
    terminal.keys(&["/chosen", "Enter", "g"])?;
    let name = cgroup.dir().file_name().unwrap().to_str().unwrap();
    shows(&terminal, &["filter: chosen", "Press s", &name[name.len() - 8..]])?;
    eventually(IN_TIME, || holds!(!terminal.screen(false)?.contains("</script>")))?;
    assert!(agent.process(busy.pid()).is_err());
    terminal.keys(&["s"])?;
    shows(&terminal, &["← WSS", "slowdown"])?;
    terminal.keys(&["?"])?;
    shows(&terminal, &["Keys and columns"])?;
    terminal.resize(132, 40)?;
    eventually(IN_TIME, || {
        holds!(
            terminal.screen(false)?.lines().nth(39).is_some_and(|line| line.starts_with("filter"))
        )
    })?;
    eventually(IN_TIME, || {
        let screen = terminal.screen(true)?;
        holds!(screen.contains("\x1b[38;5;") || screen.contains("\x1b[36m"), "{screen}")
    })?;
    terminal.keys(&["q"])?;
    shows(&terminal, &["ended 0"])?;
    assert!(terminal.is_restored()?);
    eventually(IN_TIME, || holds!(agent.process(busy.pid()).is_err(), "it is still sampled"))?;

    top_in_shell(&agent, &terminal, "clear; NO_COLOR=1")?;
    assert!(
        !terminal.is_restored()?
            && !["\x1b[38;", "\x1b[36m"]
                .iter()
                .any(|colour| terminal.screen(true).unwrap().contains(colour))
    );
    kill_process(Pid::from_raw(terminal.foreground_pid()? as i32).unwrap(), Signal::TERM)?;
    shows(&terminal, &["ended 0"])?;
    assert!(terminal.is_restored()?);
    Ok(())
}

#[test]
fn trace_shows_faults_stalls_limits_and_budgets_and_filters_them() -> Result<()> {
    let _host = Host::claim()?;
    let (_swap, agent) = (Swap::on(256 * MIB)?, Agent::start("")?);
    let cgroup = Cgroup::limited(200 * MIB, true)?;
    let participant = Running::ready(cgroup.enclose(agent.reach(workload("participant")))?)?;
    let mut pager =
        Running::ready(cgroup.enclose(workload("touch --size 80M --hot 0 --name pager"))?)?;
    eventually(IN_TIME, || agent.figure(participant.pid(), "budget_bytes"))?;
    let (all, one) = (
        agent.trace(&format!("--cgroup {}", cgroup.dir().display()))?,
        agent.trace(&format!("--json --pid {}", participant.pid()))?,
    );
    let began = Instant::now();
    eventually(IN_TIME, || cgroup.set_limit(50 * MIB))?;
    pager.ask("hot 80M")?;
    let pager = format!("pager ({})", pager.pid());
    eventually(IN_TIME, || {
        has_all(
            &all.stdout(),
            &[
                &pager,
                "major faults: ",
                "stalled in reclaim",
                "limit 200 MiB -> 50.0 MiB",
                "its limit fell",
            ],
        )
    })?;
    (0..6).try_for_each(|_| agent.tick())?;
    let lines = all.stdout().lines().filter(|line| line.contains(&pager)).count();
    assert!(
        lines < 20.max(3 * began.elapsed().as_secs() as usize),
        "storms are not summed up:\n{}",
        all.stdout()
    );
    eventually(IN_TIME, || has_all(&one.stdout(), &[&format!("\"to_bytes\":{}", 50 * MIB)]))?;
    let events: Vec<Value> =
        one.stdout().lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    assert!(
        events.iter().all(|event| event["pid"].is_null() || event["pid"] == participant.pid()),
        "{events:?}"
    );
    assert!(
        events.iter().any(|event| event["event"] == "limit" && event["to_bytes"] == 50 * MIB),
        "{events:?}"
    );
    Ok(())
}

#[test]
fn a_closed_pipe_ends_each_command_quietly() -> Result<()> {
    let _host = Host::share()?;
    let agent = Agent::start("")?;
    for command in ["trace", "top", "status --all"] {
        let (reader, writer) = std::io::pipe()?;
        drop(reader);
        let output = agent.reach(prmm(command)).stdout(writer).output()?;
        assert!(output.status.success() && output.stderr.is_empty(), "{command}: {output:?}");
    }
    Ok(())
}

#[test]
fn a_reader_that_has_stopped_holds_nobody_up_and_is_told_what_it_lost() -> Result<()> {
    let _host = Host::share()?;
    let (dir, agent) = (scratch_dir()?, Agent::start("")?);
    // Enough processes to make a snapshot fill the socket's buffer.
    let crowd = Running::ready(workload("crowd 500"))?;
    let trace = agent.trace(&format!("--record {}/r", dir.path().display()))?;
    eventually(IN_TIME, || {
        holds!(std::fs::read_to_string(dir.path().join("r"))?.contains("frame"))
    })?;
    trace.signal(Signal::STOP)?;
    for _ in 0..8 {
        // Snapshots come once a second, however often it ticks.
        std::thread::sleep(prmm_tests::patience(0.4));
        agent.tick()?;
    }
    trace.signal(Signal::CONT)?;
    drop(crowd);
    eventually(IN_TIME, || has_all(&trace.stdout(), &["were lost"]))
}

fn dom_in_chromium(page: &Path) -> Result<String> {
    let profile = scratch_dir()?;
    let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --dump-dom";
    let output = Command::new("chromium")
        .args(flags.split(' '))
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(page)
        .output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn a_recording_that_was_killed_replays_and_its_report_explains_an_oom_kill() -> Result<()> {
    let _host = Host::share()?;
    let (dir, cgroup) = (scratch_dir()?, Cgroup::limited(320 * MIB, false)?);
    let (_odd, flags) = oddly_named()?;
    let agent = Agent::start(&format!("{flags} --watch {}", cgroup.dir().display()))?;
    let file = dir.path().join("recording");
    let record = format!("--record {}", file.display());
    let mut trace = agent.trace(&record)?;
    let mut guile = Running::ready(
        cgroup.enclose(agent.reach(Runtime::Guile.command(&Heap::Prmm("--max 110M".into()))))?,
    )?;
    // A leak may kill before the heap is over its budget, so that is cut first.
    guile.work(40, 30)?;
    guile.order(40, 1_000_000)?;
    let shrink =
        Running::start(agent.reach(prmm(&format!("shrink {} 30M", cgroup.dir().display()))))?;
    eventually(IN_TIME, || has_all(&trace.stdout(), &["was made to collect", "budget "]))?;
    drop(shrink);
    let leak = Running::ready(cgroup.enclose(workload("grow --size 400M --rate 70M --away 2s"))?)?;
    std::fs::write(format!("/proc/{}/oom_score_adj", leak.pid()), "1000")?;
    let victim = format!("workload ({})", leak.pid());
    eventually(IN_TIME, || {
        holds!(
            trace.stdout().lines().any(|line| line.contains(&victim) && line.contains("OOM kill"))
        )
    })?;
    let explained =
        [&format!("{victim} grew most"), "had a heap collected", "Raise the limit to 480 MiB"];
    eventually(IN_TIME, || has_all(&trace.stdout(), &explained))?;
    trace.signal(Signal::KILL)?;
    trace.finish(IN_TIME)?;
    let filter = guile.pid().to_string();
    drop(guile);
    std::fs::File::options().append(true).open(&file)?.write_all(b"{\"frame\":{\"time_")?;
    fails_saying(agent.reach(prmm(&format!("trace {record}"))), &["already exists"])?;
    std::env::var_os("PRMM_TEST_KEEP").map(|keep| std::fs::copy(&file, keep)).transpose()?;

    let terminal = Terminal::start(80, 24)?;
    terminal.keys(&[
        &format!("{} top --replay {}", program("prmm").display(), file.display()),
        "Enter",
    ])?;
    shows(&terminal, &["replay 1x"])?;
    terminal.keys(&[" ", "/", &filter, "Enter"])?;
    eventually(IN_TIME, || {
        terminal.keys(&["Right"])?;
        has_all(&terminal.screen(false)?, &["replay ended", "cut short", "guile"])
    })?;
    terminal.keys(&["Left", "Left", "Left"])?;
    shows(&terminal, &["replay paused"])?;

    let page = dir.path().join("report.html");
    ensure!(
        prmm(&format!("report {} -o {}", file.display(), page.display()))
            .output()?
            .status
            .success()
    );
    let dom = dom_in_chromium(&page)?;
    let cause = format!("{victim} grew most");
    has_all(
        &dom,
        &[
            &format!("{victim} was killed"),
            &cause,
            "cut short",
            "<svg",
            "Slowdown with less memory",
            "<b>Request ",
            "of the agent's CPU time",
            "OOM kill at 320 MiB",
            "&lt;/script&gt;&lt;b&gt;",
        ],
    )?;
    assert!(!["<script", "src=", "http:", "https:"].iter().any(|part| dom.contains(part)));
    fails_saying(prmm(&format!("report {}", page.display())), &["not a recording"])?;
    fails_saying(prmm(&format!("report {0} {0}", file.display())), &["given twice"])?;
    fails_saying(prmm(&format!("report {0} -o {0}", file.display())), &["the recording itself"])?;
    Ok(())
}

#[test]
fn doctor_passes_here_and_gives_a_remedy_for_each_failure() -> Result<()> {
    let _host = Host::share()?;
    let output = prmm("doctor").output()?;
    let said = String::from_utf8(output.stdout)?;
    assert!(output.status.success(), "{said}");
    has_all(
        &said,
        &[
            "kernel",
            "BTF",
            "mark_victim",
            "major-faults",
            "scan",
            "memory controller",
            "swap",
            "java, ",
            ", go",
            "sudo prmm agent",
        ],
    )?;
    let output = as_user(NOBODY, &prmm("doctor --json --btf /nonexistent"))?.output()?;
    let checks: Value = serde_json::from_slice(&output.stdout)?;
    let failed = checks["checks"].as_array().unwrap().iter().filter(|check| {
        check["verdict"] == "fail"
            && check["remedy"].as_str().is_some_and(|remedy| remedy.len() > 9)
    });
    assert_eq!(
        (
            failed.map(|check| check["name"].as_str().unwrap()).collect::<Vec<_>>(),
            output.status.code()
        ),
        (vec!["BTF", "privileges"], Some(1))
    );
    Ok(())
}
