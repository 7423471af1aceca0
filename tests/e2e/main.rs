//! End-to-end tests on the running kernel. They need root, and take turns: `cargo xtask test`.

mod check;
mod commands;
mod lifecycle;
mod limits;
mod paging;
mod working_set;
