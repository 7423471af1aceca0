//! End-to-end tests on the running kernel. They need root, and take turns: `cargo xtask test`.

mod awkward;
mod bad_clients;
mod commands;
mod containers;
mod faults;
mod go;
mod harmless;
mod headroom;
mod lifecycle;
mod limits;
mod metrics;
mod paging;
mod pressure;
mod privileges;
mod restraint;
mod run;
mod runtimes;
mod services;
mod shrinking;
mod views;
mod whiteboard;
mod working_set;
