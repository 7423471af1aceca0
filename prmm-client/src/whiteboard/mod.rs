//! A process's view of the whiteboard, with the agent and without.

mod attached;
mod board;
mod descriptor;
mod link;
mod private;
mod seat;

pub use attached::Attached;
pub use board::Board;
pub use link::{Link, LinkError, check_answer, default_dir};
pub(crate) use private::Private;
pub use prmm_common::whiteboard::{Advice, Figure};
pub(crate) use seat::{Place, Seat};
