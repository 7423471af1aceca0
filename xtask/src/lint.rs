//! `cargo xtask lint`: each language's usual linter and type checker, and the generated files.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{self, Run, command, root};
use crate::{dotnet, ebpf, workloads};

const HEADER: &str = "prmm-client/include/prmm.h";

fn header() -> Result<Vec<u8>> {
    let config = cbindgen::Config::from_file(root().join("prmm-client/cbindgen.toml"))
        .map_err(anyhow::Error::msg)?;
    let mut bytes = Vec::new();
    cbindgen::Builder::new()
        .with_config(config)
        .with_src(root().join("prmm-client/src/c.rs"))
        .generate()?
        .write(&mut bytes);
    Ok(bytes)
}

pub fn renew_header() -> Result<()> {
    Ok(fs::write(root().join(HEADER), header()?)?)
}

pub fn rust_format() -> Result<()> {
    command("cargo fmt --all --check").run()?;
    // Cargo knows nothing of the preload, and rustfmt does not follow the list of runtimes.
    let unlisted =
        command("git ls-files prmm-adapters/preload/l*.rs prmm-adapters/src/*/mod.rs").read()?;
    command("rustfmt --check --edition 2024").args(unlisted.lines()).run()
}

pub fn run() -> Result<()> {
    // This also compiles the Java, C# and Erlang workloads with warnings as errors.
    workloads::prepare()?;
    rust_format()?;
    command("cargo clippy --workspace --all-targets --all-features -- -D warnings").run()?;
    for library in ["prmm-adapters/preload/lib.rs", "prmm-adapters/preload/loader.rs"] {
        command("clippy-driver --edition=2024 --crate-type=cdylib -Cpanic=abort --emit=metadata -Dwarnings -Dclippy::undocumented_unsafe_blocks --out-dir")
            .arg(shell::target_dir())
            .arg(library)
            .run()?;
    }
    ebpf::lint()?;
    ensure!(
        header()? == fs::read(root().join(HEADER))?,
        "{HEADER} is stale; renew it with `cargo xtask header`"
    );
    go()?;
    javascript()?;
    erlang()?;
    erlang_modules()?;
    dotnet::check()?;
    python_and_ruby()?;
    shell::install(&["shellcheck"])?;
    command("shellcheck .ci/run packaging/install.sh packaging/postinst packaging/prerm").run()?;
    command("sh -c").arg("shellcheck tests/jobs/*.sh tests/packages/*.sh").run()?;
    command("cc -fsyntax-only -std=c11 -D_POSIX_C_SOURCE=200809L -Wall -Wextra -Wpedantic -Werror -Iprmm-client/include prmm-client/examples/collector.c").run()?;
    manifests()
}

fn go() -> Result<()> {
    for module in ["prmm-client/adapters/go", "tests/workloads/go"] {
        let unformatted = command("gofmt -l").arg(module).read()?;
        ensure!(unformatted.is_empty(), "gofmt would change {unformatted}");
        command("go vet -tags prmm ./...").current_dir(root().join(module)).run()?;
    }
    // Importing the package must not break a program that is built for another system.
    command("go vet ./...")
        .env("GOOS", "windows")
        .current_dir(root().join("prmm-client/adapters/go"))
        .run()
}

fn javascript() -> Result<()> {
    if !root().join("node_modules").exists() {
        command("npm ci --no-audit --no-fund --silent").run()?;
    }
    command("node_modules/.bin/eslint --max-warnings 0 .").run()?;
    command("node_modules/.bin/tsc --noEmit --allowJs --checkJs --strict --skipLibCheck --module node16 --types node prmm-adapters/src/node/index.cjs").run()
}

fn python_and_ruby() -> Result<()> {
    let ruff = workloads::wheel("ruff", "ruff==0.12.0")?.join("bin/ruff");
    for arguments in [&["check"][..], &["format", "--check"]] {
        Command::new(&ruff)
            .args(arguments)
            .args(["--no-cache", "tests"])
            .current_dir(root())
            .run()?;
    }
    shell::install(&["rubocop"])?;
    command("rubocop --lint --cache false --format quiet tests/workloads").run()
}

/// The script is expressions, not a module, so it is linted as one list of them.
fn erlang() -> Result<()> {
    let lint = r#"{ok, Text} = file:read_file("prmm-adapters/src/erlang/prmm.script"),
        Read = fun Read(Chars, Line) ->
            case erl_scan:tokens([], Chars, Line) of
                {done, {ok, Tokens, Next}, Rest} -> {ok, Parsed} = erl_parse:parse_exprs(Tokens), Parsed ++ Read(Rest, Next);
                {more, _} -> []
            end
        end,
        case erl_lint:exprs(Read(binary_to_list(Text), 1), [{'Folder', ""}]) of
            {ok, []} -> halt(0);
            Faults -> io:format("~p~n", [Faults]), halt(1)
        end."#;
    command("erl -noshell -eval").arg(lint).run()
}

/// The hybrid heap's. Only its prelude is source, and so is type-checked.
fn erlang_modules() -> Result<()> {
    const PRELUDE: &str = "prmm-hybrid/src/machine/hybrid.erl";
    let others =
        command("git ls-files prmm-hybrid/benchmarks prmm-hybrid/tests/programs").read()?;
    let lint = || command("erlc -Wall -Werror +strong_validation");
    lint().args(others.lines()).run()?;
    lint().args(["+warn_missing_spec_all", PRELUDE]).run()?;
    shell::install(&["erlang-dialyzer"])?;
    let types = shell::target_dir().join("erts.plt");
    if !types.exists() {
        command("dialyzer --quiet --build_plt --apps erts --output_plt").arg(&types).run()?;
    }
    // The natives that it calls are in no module.
    command("dialyzer --quiet -Wno_missing_calls --plt").arg(types).args(["--src", PRELUDE]).run()
}

/// Against the Kubernetes API's schemas, which the validator's package carries.
fn manifests() -> Result<()> {
    let validator = workloads::wheel("kubernetes-validate", "kubernetes-validate==1.33.1")?;
    let mut validate = Command::new("python3");
    validate
        .args(["-m", "kubernetes_validate", "--strict", "--quiet"])
        .env("PYTHONPATH", validator);
    for entry in
        fs::read_dir(root().join("packaging/kubernetes")).context("the manifests are missing")?
    {
        validate.arg(entry?.path());
    }
    validate.run()
}
