//! Builds, runs, tests and benchmarks prmm.

fn main() {}
