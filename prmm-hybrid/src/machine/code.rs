//! The machine's instructions, and the functions that they make up.

use std::collections::HashMap;

use super::natives::Native;
use crate::heap::{Kind, Space, Term};

/// The compiler's X registers, then its float registers, and last two of the machine's own.
pub const REGISTERS: usize = 2048;
pub const FLOATS: usize = 1024;

/// A place in the code.
pub type Label = u32;
/// In place of a label to go to on failure: raise the error.
pub const RAISE: Label = 0;

/// An operand: a register, a constant (they follow the registers), or a slot of the top frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arg(i32);

impl Arg {
    pub const SPARE: Self = Self::x(REGISTERS - 1);
    pub const UNUSED: Self = Self::x(REGISTERS - 2);

    pub const fn x(index: usize) -> Self {
        Self(index as i32)
    }

    pub const fn y(index: usize) -> Self {
        Self(!(index as i32))
    }

    /// Its index among the registers and constants, or else its depth in the stack.
    #[inline(always)]
    pub const fn place(self) -> Result<usize, usize> {
        if self.0 >= 0 { Ok(self.0 as usize) } else { Err(!self.0 as usize) }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Type {
    Immediate(u64),
    Boxed(Kind),
    Integer,
    Number,
    Boolean,
    Binary,
    Function,
    List,
    Cons,
    /// One that the machine has no terms of.
    Absent,
}

#[derive(Clone, Copy, Debug)]
pub enum Test {
    Less,
    NotLess,
    Equal,
    Unequal,
    Same,
    Different,
}

#[derive(Clone, Copy, Debug)]
pub enum Callee {
    Code {
        entry: Label,
        arity: u16,
    },
    /// An entry of [`Program::imports`]. It becomes `Code` when it is first called.
    Import(u32),
    /// The fun is in the register after the arguments.
    Fun {
        arity: u16,
    },
    /// The module and the function's name are in the two registers after the arguments.
    Named {
        arity: u16,
    },
    /// `apply/2` or `apply/3`.
    Applied {
        arity: u16,
    },
}

/// Those that allocate say where, which is all that the message analysis changes, besides sends.
#[derive(Clone, Copy)]
pub enum Op {
    Move {
        from: Arg,
        to: Arg,
    },
    Jump(Label),
    Allocate(u32),
    Deallocate(u32),
    Call {
        callee: Callee,
        is_tail: bool,
    },
    Return,
    Is {
        kind: Type,
        value: Arg,
        fail: Label,
    },
    IsTuple {
        value: Arg,
        arity: u32,
        tag: Option<Arg>,
        fail: Label,
    },
    Compare {
        test: Test,
        a: Arg,
        b: Arg,
        fail: Label,
    },
    /// The table is in order. It is of a tuple's arity if `by_arity`.
    Select {
        value: Arg,
        by_arity: bool,
        table: &'static [(Term, Label)],
        fail: Label,
    },
    Field {
        from: Arg,
        index: u32,
        to: Arg,
    },
    Split {
        from: Arg,
        head: Arg,
        tail: Arg,
    },
    SetField {
        tuple: Arg,
        index: u32,
        value: Arg,
    },
    Cons {
        head: Arg,
        tail: Arg,
        to: Arg,
        space: Space,
    },
    Object {
        kind: Kind,
        fields: &'static [Arg],
        to: Arg,
        space: Space,
    },
    Native {
        native: &'static Native,
        args: &'static [Arg],
        to: Arg,
        fail: Label,
        space: Space,
    },
    /// Sends X1 to X0. If it is sure, the message is not tested for being shared.
    Send {
        is_sure: bool,
    },
    Try {
        slot: Arg,
        handler: Label,
        is_catch: bool,
    },
    Peek {
        to: Arg,
        fail: Label,
    },
    Skip(Label),
    /// Ends a receive, and takes the message that was last looked at if there was one.
    Received {
        takes: bool,
    },
    Wait {
        timeout: Arg,
        retry: Label,
    },
    Exit,
    Refuse(&'static str),
}

/// A module, a function and an arity.
pub type Name = (Term, Term, usize);

pub struct Function {
    pub name: Name,
    /// Its code starts here with the failure of its clauses, and is entered at the next instruction.
    pub start: Label,
}

#[derive(Default)]
pub struct Program {
    pub code: Vec<Op>,
    /// In the order of their code.
    pub functions: Vec<Function>,
    pub imports: Vec<Name>,
    pub exports: HashMap<Name, Label>,
    pub modules: Vec<Term>,
    pub constants: HashMap<Term, Arg>,
}

impl Program {
    /// The function that a place is in, and where its code ends.
    pub fn function_at(&self, at: Label) -> (&Function, Label) {
        let next = self.functions.partition_point(|function| function.start <= at);
        let end = self.functions.get(next).map_or(self.code.len() as Label, |next| next.start);
        (&self.functions[next - 1], end)
    }
}
