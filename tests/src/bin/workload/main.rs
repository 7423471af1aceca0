//! Programs whose use of memory is known. Each prints `ready`, and then obeys lines on its input,
//! answering each with its first word.

mod files;
mod grow;
mod hold;
mod holder;
mod idle;
mod init;
mod isolate;
mod listener;
mod memory;
mod participant;
mod read;
mod rogue;
mod shape;
mod touch;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
enum Workload {
    /// Uses a known part of its memory
    Touch(touch::Flags),
    /// A neighbour, which takes memory and gives it back
    Grow(grow::Flags),
    /// A neighbour, which holds memory of any kind
    Hold(hold::Flags),
    /// A service whose need is hard to see
    Shape(shape::Flags),
    /// Stops a process and lets it go, without end
    Holder { pid: i32 },
    /// Drives the client library by hand
    Participant,
    /// Fills the page cache and the slab
    Files(files::Flags),
    /// Reads a known part of a file
    Read(read::Flags),
    /// Runs a command in a PID namespace of its own
    Isolate(isolate::Flags),
    /// A client that misbehaves
    Rogue,
    /// Follows systemd's memory pressure protocol, through this libsystemd
    Listen { library: std::path::PathBuf },
    /// Forks this many idle processes
    Crowd { count: u32 },
    /// Prints the nanoseconds that a page fault takes
    Faults,
    /// The first process of a test machine
    Init {
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
}

fn main() -> Result<()> {
    match Workload::parse() {
        Workload::Touch(flags) => touch::run(flags),
        Workload::Grow(flags) => grow::run(&flags),
        Workload::Hold(flags) => hold::run(&flags),
        Workload::Shape(flags) => shape::run(&flags),
        Workload::Holder { pid } => holder::run(pid),
        Workload::Participant => participant::run(),
        Workload::Files(flags) => files::run(&flags),
        Workload::Read(flags) => read::run(&flags),
        Workload::Isolate(flags) => isolate::run(&flags),
        Workload::Rogue => rogue::run(),
        Workload::Listen { library } => listener::run(&library),
        Workload::Crowd { count } => idle::crowd(count),
        Workload::Faults => touch::time_faults(),
        Workload::Init { command } => init::run(&command),
    }
}

/// Calls `obey` with the first word and the rest of each line of input, and prints its answer.
fn obey_lines(mut obey: impl FnMut(&str, &str) -> Result<String>) -> Result<()> {
    for line in std::io::stdin().lines() {
        let line = line?;
        let (word, rest) = line.split_once(' ').unwrap_or((&line, ""));
        println!("{word} {}", obey(word, rest)?);
    }
    Ok(())
}
