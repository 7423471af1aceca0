//! libgc, Mono, Erlang, and programs that are no runtime.

use anyhow::Result;

use super::under;

#[test]
fn files_that_are_left_to_finalizers_are_not_killed_by_the_limit_on_descriptors() -> Result<()> {
    under(512, "ulimit -n 1024; guile --no-auto-compile $SOURCES/ports.scm").is_same("done")
}

#[test]
fn libgcs_callback_and_pace_stay_the_programs() -> Result<()> {
    under(512, "compile libgc.c -lgc -o libgc; ./libgc")
        .flags("--gc-share 0.01%")
        .is_same("earlier 0, called 1, divisor 7")
}

#[test]
fn a_short_guile_script_keeps_its_stock_size() -> Result<()> {
    under(512, "guile -c '(do ((n 0 (+ n 1))) ((= n 1000)) (make-list 1000 n) (usleep 1000))'")
        .without_agent()
        .is_as_small()
}

#[test]
fn a_limit_on_the_size_of_files_raises_no_signal() -> Result<()> {
    under(512, "ulimit -f 0; guile -c '(display 7)'").without_agent().is_same("7")
}

/// Plain Mono can exit with 0 when it is given too much, so its answer is what counts.
#[test]
fn monos_bound_holds() -> Result<()> {
    let script = r#"work() { echo "work $1 1" | mono --gc-params=max-heap-size=60m "$BUILT/Store.exe"; }
        work 5 | cut -d' ' -f1,2; work 150 2>/dev/null | grep ^work || echo refused"#;
    under(512, script).is_same("refused")
}

#[test]
fn erlangs_arguments_are_its_own() -> Result<()> {
    let script = r#"erl -noshell -eval 'io:format("~p ~p~n", [init:get_arguments(), init:get_plain_arguments()]), halt().' -extra a -- b"#;
    under(512, script).is_same(r#"["a","--","b"]"#)
}

#[test]
fn sanitizers_run_at_any_depth() -> Result<()> {
    let script = r#"for flags in -fsanitize=address '-fsanitize=address -static-libasan' -fsanitize=undefined; do
            compile spawn.c $flags -o checked; sh -c './checked ./checked'
        done"#;
    under(512, script).without_agent().is_same("done")
}

#[test]
fn programs_for_musl_and_for_32_bits_run() -> Result<()> {
    let script = r#"CC=musl-gcc compile spawn.c -o musl; compile spawn.c -o glibc
        ./musl ./glibc; ./glibc ./musl; ./glibc /lib32/libc.so.6; PATH=/lib32 /usr/bin/env libc.so.6"#;
    under(512, script).is_same("GNU C Library")
}

#[test]
fn a_child_that_cannot_see_the_adapters_runs_silently() -> Result<()> {
    let script = r#"compile spawn.c -o spawn
        cp --parents $(LD_PRELOAD= ldd spawn | grep -o '/[^ ]*') .
        ./spawn --root . /spawn; chroot . /spawn
        hidden=$(dirname "${PRMM_ADAPTERS:-$PWD/lib64/none}")
        unshare --mount sh -c 'mount -t tmpfs none "$0"; ./spawn ./spawn; java Habits gentle 1' "$hidden""#;
    under(512, script).is_same("done")
}

#[test]
fn a_static_parent_hides_the_adapters_in_silence_and_passes_them_on_if_it_could_not() -> Result<()>
{
    let script = r#"compile spawn.c -o spawn; compile spawn.c -static -o static
        cp --parents $(LD_PRELOAD= ldd spawn | grep -o '/[^ ]*') .; ./static --root . /spawn"#;
    under(512, script).without_agent().is_same("done")?;
    let script = r#"compile spawn.c -static -o static; printf '#!/bin/sh\necho $LD_PRELOAD' >show; chmod +x show
        setpriv --bounding-set -sys_admin env ./static ./show"#;
    under(512, script).without_agent().ends(|ending| ending.stdout.contains("libprmm_preload"))
}

#[test]
fn a_program_that_is_started_under_a_new_filter_is_not_killed() -> Result<()> {
    let script = r#"compile confine.c -o confine
        ./confine openat -- /bin/busybox echo a; BY_SYSCALL=1 ./confine openat -- /bin/busybox echo b"#;
    under(512, script).without_agent().is_same("a\nb")
}

/// These are the calls outside systemd's `@system-service` that would serve an adapter.
#[test]
fn runtimes_take_part_under_a_services_filter() -> Result<()> {
    let script = r#"compile confine.c -o confine; preload=$LD_PRELOAD
        confined() { LD_PRELOAD= ./confine mincore pidfd_getfd process_vm_readv ptrace -- env LD_PRELOAD=$preload env "$@"; }
        confined java Habits outside 100; confined node $habits churn 1000 400000
        confined $BUILT/habits-current-stock squeezed </dev/null >/dev/null"#;
    under(256, script).without_agent().flags("--verbose").ends(|ending| {
        let said = ["serial takes part", "node takes part", "go takes part"];
        ending.stdout == "refused\ndone" && said.iter().all(|line| ending.stderr.contains(line))
    })
}

#[test]
fn the_adapters_bring_in_no_library_that_could_displace_the_programs() -> Result<()> {
    let script = r#"/usr/bin/python3 -c "print(*{line.split('/')[-1] for line in open('/proc/self/maps') if 'libgcc' in line}, 'none')"
        PRMM_TRIM=all grep -cE 'libm\.|libgcc' /proc/self/maps || true"#;
    under(512, script).is_same("none\n0")
}

#[test]
fn erlang_with_little_room_does_not_pay_for_the_adapter() -> Result<()> {
    let script =
        r#"erl -noshell -eval 'timer:sleep(1000), io:write(erl_ddll:loaded_drivers()), halt().'"#;
    under(48, script).is_same("{ok,")
}
