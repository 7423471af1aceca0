//! What a word means. Its low three bits say whether it is a header, a pointer or a value.

const HEADER: u64 = 0;
const CONS: u64 = 1;
const BOXED: u64 = 2;
const IMMEDIATE: u64 = 3;

/// A value of one word: an immediate, or a pointer to a cons cell or a boxed object.
///
/// Pointers are indices, so a stale one reads the wrong data but never the wrong memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term(pub(super) u64);

/// What a boxed object is. Those before `Float` hold terms, and the rest hold plain words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Tuple,
    Map,
    Closure,
    Export,
    Matching,
    Float,
    Integer,
    /// A small binary: its length, then its bytes.
    Bytes,
    /// A part of a large binary: which, from where, and how long.
    Binary,
}

impl Term {
    /// A value of 61 bits, in one of five classes whose meaning is the caller's.
    #[inline(always)]
    pub const fn immediate(class: u64, value: i64) -> Self {
        assert!(class < 5);
        Self((value << 3) as u64 | (IMMEDIATE + class))
    }

    /// Its value, if it is an immediate of this class.
    #[inline(always)]
    pub const fn value(self, class: u64) -> Option<i64> {
        if self.0 & 7 == IMMEDIATE + class { Some(self.0 as i64 >> 3) } else { None }
    }

    /// Whether it points to two words with no header.
    #[inline(always)]
    pub const fn is_cons(self) -> bool {
        self.0 & 7 == CONS
    }

    /// Whether it points to a header.
    #[inline(always)]
    pub const fn is_boxed(self) -> bool {
        self.0 & 7 == BOXED
    }

    /// Whether it is either.
    #[inline(always)]
    pub const fn is_pointer(self) -> bool {
        self.is_cons() || self.is_boxed()
    }

    #[inline(always)]
    pub(super) const fn cons(address: usize) -> Self {
        Self((address as u64) << 3 | CONS)
    }

    #[inline(always)]
    pub(super) const fn boxed(address: usize) -> Self {
        Self((address as u64) << 3 | BOXED)
    }

    #[inline(always)]
    pub(super) const fn address(self) -> usize {
        (self.0 >> 3) as usize
    }

    #[inline(always)]
    pub(super) const fn moved_to(self, address: usize) -> Self {
        Self((address as u64) << 3 | self.0 & 7)
    }
}

/// The first word of a boxed object. No term looks like one, so a space can be read in order.
#[derive(Clone, Copy)]
pub struct Header(pub u64);

impl Header {
    #[inline(always)]
    pub const fn new(kind: Kind, len: usize) -> Self {
        Self((len as u64) << 8 | (kind as u64) << 3 | HEADER)
    }

    #[inline(always)]
    pub const fn of(word: u64) -> Option<Self> {
        if word & 7 == HEADER { Some(Self(word)) } else { None }
    }

    /// The words that follow it.
    #[inline(always)]
    pub const fn len(self) -> usize {
        (self.0 >> 8) as usize
    }

    #[inline(always)]
    pub const fn kind(self) -> Kind {
        use Kind::{Binary, Bytes, Closure, Export, Float, Integer, Map, Matching, Tuple};
        match self.0 >> 3 & 31 {
            0 => Tuple,
            1 => Map,
            2 => Closure,
            3 => Export,
            4 => Matching,
            5 => Float,
            6 => Integer,
            7 => Bytes,
            _ => Binary,
        }
    }

    /// The words from it to the next that is a term or a header.
    #[inline(always)]
    pub const fn skip(self) -> usize {
        1 + if self.0 >> 3 & 31 >= Kind::Float as u64 { self.len() } else { 0 }
    }
}
