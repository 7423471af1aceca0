//! Builds, runs, tests and benchmarks prmm.

mod ebpf;
mod shell;

fn main() -> anyhow::Result<()> {
    match std::env::args().nth(2).as_deref() {
        Some("--check") => ebpf::check(),
        Some("--lint") => ebpf::lint(),
        _ => ebpf::renew(),
    }
}
