//! The `prmm` program.

fn main() {}
