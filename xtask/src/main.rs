//! Builds, runs, tests and benchmarks prmm.

mod arm64;
mod bench;
mod check;
mod compare;
mod dotnet;
mod ebpf;
mod lint;
mod package;
mod privileged;
mod releases;
mod run;
mod shell;
mod suites;
mod test;
mod vm;
mod workloads;

use std::ffi::OsString;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build prmm, start the agent and open `top`; or run the prmm command after `--`
    Run {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Run rustfmt, clippy and the unit tests; needs no root and installs nothing
    Check,
    /// Install what is missing and run every test; or only the end-to-end tests that are named
    Test { filters: Vec<String> },
    /// Run the kernel tests on other kernels, under QEMU
    Vm(vm::Flags),
    /// Run every linter and type checker
    Lint,
    /// Show six real services under one small limit, without prmm and with it
    Demo,
    /// Run a benchmark
    Bench(bench::Flags),
    /// Run real programs with prmm and without, and compare; or the command after `--`
    Compare(compare::Flags),
    /// Make the .deb, the tarball and the Node package, in target/dist
    Package {
        /// Then use each outside the checkout
        #[arg(long)]
        check: bool,
        /// Also check `cargo install --git` and `cargo package`
        #[arg(long, requires = "check")]
        from_source: bool,
    },
    /// Renew the committed eBPF object
    BuildEbpf {
        /// Only check that the sources give the committed object
        #[arg(long)]
        check: bool,
    },
    /// Renew the committed .NET assembly
    BuildDotnet,
    /// Renew the committed C header
    Header,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Run { arguments } => run::run(&arguments),
        Task::Check => check::run(),
        Task::Test { filters } => test::run(&filters),
        Task::Vm(flags) => vm::run(&flags),
        Task::Lint => lint::run(),
        Task::Demo => {
            privileged::with_release_build(bench::density::prepare, bench::density::demo::run)
        }
        Task::Bench(flags) => {
            privileged::with_release_build(|| flags.prepare(), || bench::run(&flags))
        }
        Task::Compare(flags) => compare::run(&flags),
        Task::Package { check, from_source } => package::build("release")
            .and_then(|()| if check { package::check(from_source) } else { Ok(()) }),
        Task::BuildEbpf { check: false } => ebpf::renew(),
        Task::BuildEbpf { check: true } => ebpf::check(),
        Task::BuildDotnet => dotnet::renew(),
        Task::Header => lint::renew_header(),
    }
}
