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
fn go_keeps_its_deadlock_its_ballast_and_its_own_gogc() -> Result<()> {
    let script = r#"go=$BUILT/habits-current-stock
        $go deadlock-after-work 2>&1 | head -1; $go ballast; $go set-stock-percent
        ulimit -n 768; $go drop-files"#;
    under(128, script).without_agent().flags("--gc-share 0.1%").is_same("deadlock!")
}
