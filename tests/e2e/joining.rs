//! Joining with the command unchanged, and being told whether a program does.

use std::process::Command;

use anyhow::Result;
use prmm_tests::check::{fails_saying, has_all, printed};
use prmm_tests::{
    Agent, Heap, Host, IN_TIME, Running, Runtime, built_dir, eventually, holds, prmm, scratch_dir,
};

#[test]
fn the_variables_alone_make_a_program_join_and_doctor_sees_that() -> Result<()> {
    let _host = Host::share()?;
    let (agent, dir) = (Agent::start("")?, scratch_dir()?);
    let lines = printed(agent.reach(prmm(&format!("env --into {}/new", dir.path().display()))))?;
    let variables: Vec<_> = lines.lines().filter_map(|line| line.split_once('=')).collect();
    assert_eq!(
        variables.iter().map(|(name, _)| *name).collect::<Vec<_>>(),
        ["LD_PRELOAD", "PRMM_DIR"]
    );
    let mut go = Command::new(built_dir().join("habits-dynamic-stock"));
    go.arg("limit");
    for mut command in ["g1".parse::<Runtime>()?.command(&Heap::Stock), go] {
        command.envs(variables.clone());
        let process = Running::ready(command)?;
        eventually(IN_TIME, || holds!(agent.process(process.pid())?["role"] == "participant"))?;
        let doctor = || prmm(&format!("doctor {}", process.pid()));
        has_all(&printed(agent.reach(doctor()))?, &["yes: as ", "with the agent"])?;
        has_all(&printed(doctor())?, &["yes, but not with an agent"])?;
    }
    let plain = Running::ready("g1".parse::<Runtime>()?.command(&Heap::Stock))?;
    has_all(&printed(prmm(&format!("doctor {}", plain.pid())))?, &["not started under prmm"])
}

#[test]
fn each_format_has_the_flags_and_a_folder_that_cannot_be_named_is_refused() -> Result<()> {
    let _host = Host::share()?;
    let formats = [
        ("dockerfile", "ENV LD_PRELOAD=${LD_PRELOAD:+$LD_PRELOAD:}/", "ENV PRMM_MAX=1024\n"),
        ("systemd", "[Service]\nEnvironment=LD_PRELOAD=/", "Environment=PRMM_MAX=1024\n"),
        (
            "kubernetes",
            "env:\n  - {name: LD_PRELOAD, value: \"/",
            "{name: PRMM_MAX, value: \"1024\"}",
        ),
        ("cdi --no-agent", "\"LD_PRELOAD=/.prmm/", "\"PRMM_MAX=1024\""),
    ];
    for (format, preload, flag) in formats {
        has_all(&printed(prmm(&format!("env --max 1K --format {format}")))?, &[preload, flag])?;
    }
    fails_saying(prmm("env --format cdi"), &["no container could start"])?;
    let dir = scratch_dir()?;
    fails_saying(prmm(&format!("env --into {}/a:b", dir.path().display())), &["cannot name it"])
        .map(drop)
}

#[test]
fn doctor_and_verbose_say_why_a_program_does_not_take_part() -> Result<()> {
    let _host = Host::share()?;
    let go = built_dir().join("habits-system-stock").display().to_string();
    let verdicts = [
        ("java", "adapter for hotspot"),
        ("ruby", "adapter for malloc"),
        (&go, "through a keeper"),
        ("true", "no: it is no runtime"),
        ("busybox", "no: it is statically linked"),
        ("ldd", "no: it is a script"),
        ("/lib32/libc.so.6", "another kind of machine"),
    ];
    for (program, verdict) in verdicts {
        has_all(&printed(prmm(&format!("doctor {program}")))?, &[verdict])?;
    }
    fails_saying(prmm("doctor /nonexistent"), &["there is no program"])?;
    for (line, said) in [
        ("true", "true does not take part: it is no runtime"),
        ("busybox true", "statically linked"),
        ("env busybox true", "busybox does not take part: it is statically linked"),
    ] {
        let output = prmm(&format!("run --verbose -- {line}")).output()?;
        has_all(&String::from_utf8(output.stderr)?, &[said])?;
    }
    Ok(())
}
