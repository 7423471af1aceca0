//! Erlang's order of terms.

use std::cmp::Ordering;

use super::Machine;
use super::value::{ATOM, NIL, PID, REFERENCE, SMALL};
use crate::heap::{Kind, Term};

/// Two terms to compare, and whether an integer then differs from the same float.
type Pair = (Term, Term, bool);

impl Machine<'_> {
    /// With `is_exact` it is the order of a map's keys, in which every integer is before any float.
    #[inline(always)]
    pub fn compare(&self, a: Term, b: Term, is_exact: bool) -> Ordering {
        match (a.value(SMALL), b.value(SMALL)) {
            (Some(a), Some(b)) => a.cmp(&b),
            _ => self.compare_deeply((a, b, is_exact)),
        }
    }

    #[inline(always)]
    pub fn is_same(&self, a: Term, b: Term) -> bool {
        a == b || a.is_pointer() && b.is_pointer() && self.compare_deeply((a, b, true)).is_eq()
    }

    fn compare_deeply(&self, first: Pair) -> Ordering {
        let (mut next, mut later) = (Some(first), Vec::new());
        while let Some(pair) = next.take().or_else(|| later.pop()) {
            let order =
                if pair.0 == pair.1 { continue } else { self.compare_top(pair, &mut later) };
            if order.is_ne() {
                return order;
            }
        }
        Ordering::Equal
    }

    fn rank(&self, term: Term, is_exact: bool) -> u8 {
        match self.heap.kind(term).map(|(kind, _)| kind) {
            Some(Kind::Integer) => 0,
            Some(Kind::Float) => is_exact.into(),
            Some(Kind::Closure) => 4,
            Some(Kind::Export) => 5,
            Some(Kind::Tuple) => 7,
            Some(Kind::Map) => 8,
            Some(_) => 11,
            None if term == NIL => 9,
            None => [(SMALL, 0), (ATOM, 2), (REFERENCE, 3), (PID, 6)]
                .into_iter()
                .find_map(|(class, rank)| term.value(class).map(|_| rank))
                .unwrap_or(10),
        }
    }

    /// Compares all but their parts, which it leaves in `later`, last first.
    fn compare_top(&self, (a, b, is_exact): Pair, later: &mut Vec<Pair>) -> Ordering {
        let (rank, other) = (self.rank(a, is_exact), self.rank(b, is_exact));
        match rank {
            _ if rank != other => rank.cmp(&other),
            0 | 1 => self.compare_numbers(a, b),
            2 => self.atoms.name(a).cmp(&self.atoms.name(b)),
            4 | 5 | 7 => {
                let [len, other] =
                    [a, b].map(|term| self.heap.kind(term).map_or(0, |(_, len)| len));
                let pair = |index| (self.heap.field(a, index), self.heap.field(b, index), is_exact);
                later.extend((0..len.min(other)).rev().map(pair));
                len.cmp(&other)
            }
            8 => {
                let [a, b] = [a, b].map(|map| self.entries(map));
                later.extend(a.iter().zip(&b).rev().map(|(a, b)| (a.1, b.1, is_exact)));
                later.extend(a.iter().zip(&b).rev().map(|(a, b)| (a.0, b.0, true)));
                a.len().cmp(&b.len())
            }
            10 => {
                let cells = self.heap.split(a).zip(self.heap.split(b));
                later.extend(
                    cells.iter().flat_map(|(a, b)| [(a.1, b.1, is_exact), (a.0, b.0, is_exact)]),
                );
                Ordering::Equal
            }
            11 => self.heap.bytes_of(a).cmp(&self.heap.bytes_of(b)),
            _ => a.cmp(&b),
        }
    }
}
