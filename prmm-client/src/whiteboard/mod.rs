//! A process's view of the whiteboard.

mod board;
mod link;

pub use board::Board;
pub use link::{Link, LinkError, check_answer, default_dir};
