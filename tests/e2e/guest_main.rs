//! The tests that need nothing but a kernel and a JVM, for the machines of `cargo xtask vm`.

mod awkward;
mod bad_clients;
mod brake;
mod commands;
mod faults;
mod guest;
mod headroom;
mod lifecycle;
mod limits;
mod paging;
mod privileges;
mod reclaim;
mod restraint;
mod services;
mod victims;
mod whiteboard;
mod working_set;
