//! The thread that gives freed memory back.

use anyhow::Result;

use super::under;

#[test]
fn a_large_python_can_still_do_what_needs_one_thread() -> Result<()> {
    let script = r#"for habit in unshare syscall fork files leave; do
            timeout 20 /usr/bin/python3 $SOURCES/alone.py $habit
        done"#;
    under(512, script).without_agent().is_same("unshare 0\nsyscall 0\nfork (1, 0)\nfiles (0, 3)")
}

#[test]
fn a_large_python_can_limit_its_addresses() -> Result<()> {
    under(512, "/usr/bin/python3 $SOURCES/alone.py addresses").is_same("addresses 20971520")
}

/// Each hole takes a system call, while the program's own `malloc` waits.
#[test]
fn a_heap_with_very_many_holes_is_not_trimmed() -> Result<()> {
    let script = "for kib in 100 12; do /usr/bin/python3 $SOURCES/holes.py 365 $kib; done";
    under(400, script).without_agent().ends(|ending| ending.is("trimmed\nkept"))
}

#[test]
fn a_large_ruby_forks_and_starts_programs() -> Result<()> {
    let script = r#"ruby -e 'kept = Array.new(5000) { "x" * 16384 }; sleep 0.1
        3.times { Process.wait(fork { kept += Array.new(2000) { "y" * 16384 } }); print $?.to_i, `echo a` }'"#;
    under(512, script).without_agent().is_same("0a\n0a\n0a")
}

#[test]
fn trimming_everything_upsets_no_tool_and_no_sanitizer() -> Result<()> {
    let script = r#"compile freed.c -fsanitize=address -o checked; ASAN_OPTIONS=detect_leaks=0 ./checked </dev/null
        seq 1500000 | awk '{ seen[$1] = $1 } END { system("echo " NR) }'
        unshare --user echo alone"#;
    under(1024, script).flags("--trim all").is_same("ready\n1500000\nalone")
}
