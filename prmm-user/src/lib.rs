//! The `prmm` program.
