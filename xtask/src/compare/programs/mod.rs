//! Other people's programs, and what each needs.

pub mod go;
pub mod java;
pub mod node;
pub mod others;

use super::inputs::Need;

#[derive(Clone, Copy)]
pub struct Program {
    pub name: &'static str,
    pub about: &'static str,
    pub needs: &'static [Need],
    /// Shell that fills the job's folder, outside its cgroup.
    pub setup: &'static str,
    /// Split at spaces; then the variables of the job are put in.
    pub line: &'static str,
    /// For what differs between two plain runs.
    pub masks: &'static [&'static str],
}

const BARE: Program = Program { name: "", about: "", needs: &[], setup: "", line: "", masks: &[] };
