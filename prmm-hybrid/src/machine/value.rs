//! Erlang's immediates and atoms, and the lists and tuples that are made of terms.

use std::collections::HashMap;

use super::{Fault, Machine, Outcome};
use crate::heap::{Kind, Term};

/// The classes of immediate.
pub const SMALL: u64 = 0;
pub const ATOM: u64 = 1;
pub const PID: u64 = 2;
pub const REFERENCE: u64 = 3;
/// The empty list, and the places in the code that a stack holds.
pub const MARK: u64 = 4;

pub const NIL: Term = Term::immediate(MARK, 0);

/// The value must fit in 61 bits.
#[inline(always)]
pub const fn small(value: i64) -> Term {
    Term::immediate(SMALL, value)
}

#[inline(always)]
pub fn fitting(value: i64) -> Option<Term> {
    (value << 3 >> 3 == value).then(|| small(value))
}

pub const fn count(value: usize) -> Term {
    small(value as i64)
}

/// A small integer that is not negative.
pub fn natural(term: Term) -> Result<usize, Fault> {
    term.value(SMALL).and_then(|value| value.try_into().ok()).ok_or(Fault::BADARG)
}

pub const fn boolean(value: bool) -> Term {
    if value { atom::TRUE } else { atom::FALSE }
}

macro_rules! known_atoms {
    ($($name:ident $text:literal)*) => {
        const KNOWN: &[&str] = &[$($text),*];

        /// The atoms that the machine itself uses.
        pub mod atom {
            use super::{ATOM, Term};

            #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
            enum Index { $($name),* }

            $(pub const $name: Term = Term::immediate(ATOM, Index::$name as i64);)*
        }
    };
}

known_atoms! {
    FALSE "false" TRUE "true" OK "ok" UNDEFINED "undefined" INFINITY "infinity" ALL "all"
    ERROR "error" EXIT "exit" THROW "throw" EXITED "EXIT" DOWN "DOWN" PROCESS "process"
    NORMAL "normal" KILL "kill" KILLED "killed" NOPROC "noproc" NODE "nonode@nohost"
    BADARG "badarg" BADARITH "badarith" BADARITY "badarity" BADFUN "badfun" BADKEY "badkey"
    BADMAP "badmap" UNDEF "undef" SYSTEM_LIMIT "system_limit" TIMEOUT_VALUE "timeout_value"
    HYBRID "hybrid"
}

pub struct Atoms {
    names: Vec<&'static str>,
    terms: HashMap<&'static str, Term>,
}

impl Default for Atoms {
    fn default() -> Self {
        let mut atoms = Self { names: Vec::new(), terms: HashMap::new() };
        KNOWN.iter().for_each(|name| _ = atoms.intern(name));
        atoms
    }
}

impl Atoms {
    pub fn existing(&self, name: &str) -> Option<Term> {
        self.terms.get(name).copied()
    }

    /// An atom is never freed.
    pub fn intern(&mut self, name: &str) -> Term {
        self.existing(name).unwrap_or_else(|| {
            let (name, term) =
                (&*name.to_owned().leak(), Term::immediate(ATOM, self.names.len() as i64));
            self.names.push(name);
            self.terms.insert(name, term);
            term
        })
    }

    pub fn name(&self, term: Term) -> Option<&'static str> {
        Some(self.names[term.value(ATOM)? as usize])
    }
}

/// These make objects in the space that the running instruction was given.
impl Machine<'_> {
    pub fn tuple(&mut self, fields: &[Term]) -> Term {
        self.heap.object(self.space, Kind::Tuple, fields)
    }

    pub fn list(&mut self, items: impl DoubleEndedIterator<Item = Term>, tail: Term) -> Term {
        items.rfold(tail, |tail, head| self.heap.cons(self.space, head, tail))
    }

    pub fn string(&mut self, text: &str) -> Term {
        self.list(text.chars().map(|char| small(char as i64)), NIL)
    }

    /// How many fields it has, if it is of this kind.
    #[inline(always)]
    pub fn size_as(&self, term: Term, kind: Kind) -> Option<usize> {
        self.heap.kind(term).filter(|&(found, _)| found == kind).map(|(_, len)| len)
    }

    pub fn fields(&self, tuple: Term) -> Result<Vec<Term>, Fault> {
        let len = self.size_as(tuple, Kind::Tuple).ok_or(Fault::BADARG)?;
        Ok((0..len).map(|index| self.heap.field(tuple, index)).collect())
    }

    /// A proper list's items.
    pub fn items(&self, mut list: Term) -> Result<Vec<Term>, Fault> {
        let mut items = Vec::new();
        while let Some((head, tail)) = self.heap.split(list) {
            items.push(head);
            list = tail;
        }
        if list == NIL { Ok(items) } else { Err(Fault::BADARG) }
    }

    pub fn text(&self, list: Term) -> Result<String, Fault> {
        let char = |term: Term| char::from_u32(term.value(SMALL)?.try_into().ok()?);
        self.items(list)?.into_iter().map(char).collect::<Option<_>>().ok_or(Fault::BADARG)
    }

    /// An error whose reason is `{tag, term}`.
    pub fn fail(&mut self, tag: Term, term: Term) -> Outcome {
        Err(Fault::Error(self.tuple(&[tag, term])))
    }
}
