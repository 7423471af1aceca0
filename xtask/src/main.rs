//! Builds, runs, tests and benchmarks prmm.

mod bench;
mod ebpf;
mod privileged;
mod shell;
mod workloads;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Renew the committed eBPF object
    BuildEbpf {
        /// Only check that the sources give the committed object
        #[arg(long)]
        check: bool,
    },
    /// Run a benchmark
    Bench(bench::Flags),
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::BuildEbpf { check: false } => ebpf::renew(),
        Task::BuildEbpf { check: true } => ebpf::check(),
        Task::Bench(flags) => {
            let prepare = || {
                if flags.needs_runtimes() {
                    workloads::prepare().and_then(|()| workloads::prepare_javac())
                } else {
                    Ok(())
                }
            };
            privileged::with_release_build(prepare, || bench::run(&flags))
        }
    }
}
