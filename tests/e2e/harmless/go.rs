//! Stock Go programs, which get a keeper.

use anyhow::Result;

use super::under;

#[test]
fn go_has_no_child_that_it_does_not_know_of_and_as_pid_1_does_not_wait_for_ever() -> Result<()> {
    let script = r#"for kind in current dynamic; do
            $BUILT/habits-$kind-stock wait-for-all
            timeout -s KILL 20 unshare --pid --kill-child --mount-proc $BUILT/habits-$kind-stock wait-for-all
        done"#;
    under(512, script).without_agent().is_same("alone\nalone\nalone\nalone")
}

#[test]
fn go_finds_no_limit_while_memory_is_plentiful_or_collection_can_keep_up() -> Result<()> {
    let script = "for kind in system current; do $BUILT/habits-$kind-stock read-limit 100; done";
    under(512, script).is_same("changes 0\nchanges 0")?;
    // Its default heap would be killed here.
    under(700, "$BUILT/habits-current-stock read-limit 370")
        .without_agent()
        .ends(|ending| ending.is("changes 0"))
}

#[test]
fn a_first_process_or_a_subreaper_gets_no_child_that_it_did_not_start() -> Result<()> {
    let script = r#"for kind in current dynamic; do
            go=$BUILT/habits-$kind-stock
            unshare --pid --fork --mount-proc /usr/bin/python3 $SOURCES/adopter.py first $go
            /usr/bin/python3 $SOURCES/adopter.py subreaper $go
        done"#;
    under(512, script).without_agent().is_same(&["strangers 0"; 4].join("\n"))
}

/// The inner program is PID 1, and so is the outer one in the `/proc` that both see.
#[test]
fn a_program_gets_no_keeper_where_proc_is_another_namespaces() -> Result<()> {
    let script = r#"go=$BUILT/habits-current-stock
        unshare --pid --fork --mount-proc sh -c "unshare --pid --fork $go limit & LD_PRELOAD= exec $go limit" </dev/null"#;
    under(512, script).without_agent().flags("--verbose").ends(|ending| {
        ending.stderr.contains("it gets no keeper") && !ending.stderr.contains("go takes part")
    })
}

#[test]
fn go_keeps_its_deadlock_its_ballast_and_its_own_gogc() -> Result<()> {
    let script = r#"go=$BUILT/habits-current-stock
        $go deadlock-after-work 2>&1 | head -1; $go ballast; $go set-stock-percent
        ulimit -n 768; $go drop-files"#;
    under(128, script).without_agent().flags("--gc-share 0.1%").is_same("deadlock!")
}
