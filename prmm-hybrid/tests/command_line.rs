//! The program as its user meets it.

use std::fs;
use std::process::Command;

/// Runs a shell line, in which `hybrid` is the program, in a folder where `m.erl` has this `main/0`.
fn run(body: &str, line: &str) -> (Option<i32>, String, String) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(
        dir.path().join("m.erl"),
        format!("-module(m).\n-export([main/0]).\nmain() -> {body}.\n"),
    )
    .unwrap();
    let output = Command::new("sh")
        .args([
            "-c",
            &format!("hybrid() {{ \"$0\" \"$@\"; }}; {line}"),
            env!("CARGO_BIN_EXE_prmm-hybrid"),
        ])
        .env("PRMM_DIR", dir.path().join("board"))
        .current_dir(dir.path())
        .output()
        .unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    (output.status.code(), out, errors)
}

#[test]
fn what_it_lacks_is_refused_by_name_and_cannot_be_caught() {
    for (call, name) in [
        ("ets:new(t, [])", "ets:new/2"),
        ("file:read_file(\"m.erl\")", "file:read_file/1"),
        ("io:get_line(\"\")", "io:get_line/1"),
        ("erlang:send_after(1, self(), x)", "erlang:send_after/3"),
        ("put(k, <<(length(get())):3>>)", "a bitstring that is not whole bytes"),
        ("put(k, <<1:3>>)", "a bitstring that is not whole bytes"),
    ] {
        let ended = run(
            &format!("io:put_chars(\"before\"), try {call} catch _:_ -> ok end"),
            "hybrid m.erl",
        );
        assert_eq!(
            ended,
            (Some(2), "before".into(), format!("prmm-hybrid: {name} is not supported\n"))
        );
    }
}

#[test]
fn each_ending_has_its_status_and_its_cause() {
    for (body, line, status, said) in [
        ("halt(7)", "hybrid m.erl", 7, ""),
        (
            "spawn(fun() -> throw(x) end), timer:sleep(1)",
            "hybrid m.erl",
            0,
            "<0.2.0> failed with error:{nocatch,x}",
        ),
        (
            "nowhere:f(1)",
            "hybrid m.erl",
            1,
            "main/0 failed with error:undef in [{nowhere,f,[1],[]}]",
        ),
        (
            "spawn_link(fun() -> exit(x) end), timer:sleep(9000)",
            "hybrid m.erl",
            2,
            "an exit signal ended",
        ),
        ("receive x -> x end", "hybrid m.erl", 2, "every process waits for a message"),
        ("X", "hybrid m.erl", 2, "m.erl:3:11: variable 'X' is unbound"),
        ("ok", "hybrid n.erl", 2, "cannot read n.erl: No such file"),
        ("ok", "cp m.erl m.txt; hybrid m.txt", 2, "m.txt is no .erl file"),
        (
            "ok",
            "echo '-module(n).' >n.erl; hybrid n.erl m.erl",
            2,
            "the module n exports no main/0",
        ),
        ("ok", "sed -i '2a -on_load(main/0).' m.erl; hybrid m.erl", 2, "on_load is not supported"),
        ("ok", "PATH=/nowhere hybrid m.erl", 2, "cannot run erlc, which comes with Erlang/OTP"),
        ("ok", "PRMM_POLICY=best hybrid m.erl", 2, "PRMM_POLICY"),
        ("ok", "hybrid --stats no/such m.erl", 2, "cannot write no/such"),
        ("io:nl()", "hybrid m.erl >/dev/full", 2, "cannot write the program's output"),
    ] {
        let (code, _, errors) = run(body, line);
        assert!(code == Some(status) && errors.contains(said), "{body}, {line}: {code:?} {errors}");
    }
}

#[test]
fn it_runs_several_modules_and_leaves_no_file() {
    let other =
        r#"mkdir 'a b'; printf -- '-module(n).\r\n-export([f/0]).\r\nf() -> 5.\r\n' >'a b/n.erl'"#;
    let ended = run(
        "io:write(n:f())",
        &format!("{other}; hybrid --heap 1M m.erl 'a b/n.erl'; find . -type f | sort"),
    );
    assert_eq!(ended, (Some(0), "5./a b/n.erl\n./m.erl\n".into(), String::new()));
}

#[test]
fn a_hundred_thousand_processes_run_at_once() {
    let body = "Add = fun(_, Next) -> spawn(fun() -> receive Hops -> Next ! [x | Hops] end end) end,
        First = lists:foldl(Add, self(), lists:seq(1, 100000)),
        io:format(\"~w \", [length(processes())]), First ! [], receive All -> io:format(\"~w~n\", [length(All)]) end";
    let (code, out, errors) = run(body, "hybrid --stats s --pauses m.erl; cat s");
    let (printed, json) = out.split_once('\n').unwrap();
    assert_eq!((code, printed), (Some(0), "100001 100000"), "{errors}");
    let stats: serde_json::Value = serde_json::from_str(json).unwrap();
    assert_eq!((&stats["messages"], &stats["copied_words"]), (&100_001.into(), &0.into()));
    assert!(stats["steps"] == stats["pauses"]["shared"]["count"] && stats["steps"] != 0, "{stats}");
}

/// Each loop would take 80 MiB or more if its frames or its garbage were kept. The policy leaves the
/// heap its own size.
#[test]
fn loops_run_in_a_steady_amount_of_memory() {
    let body = "Self = self(), Big = lists:seq(1, 300000), put(big, Big),
        put(loop, fun(0, _) -> ok; (N, Step) -> Step(N), (get(loop))(N - 1, Step) end),
        (get(loop))(4000000, fun(_) -> ok end),
        (get(loop))(3000, fun(N) -> put(k, binary:copy(<<N:8000>>, 300)) end),
        (get(loop))(1500, fun(N) -> Self ! lists:duplicate(10000, N), receive M -> put(k, {M}) end end),
        io:nl(), timer:sleep(60000)";
    let line = "mkfifo out; \"$0\" --policy poor-richard m.erl >out & read -r _ <out; grep VmHWM /proc/$!/status; kill $!";
    let (_, out, errors) = run(body, line);
    let peak_mib = out.split_whitespace().nth(1).unwrap_or(&errors).parse::<u64>().unwrap() / 1024;
    assert!(peak_mib < 80, "{peak_mib} MiB");
}
