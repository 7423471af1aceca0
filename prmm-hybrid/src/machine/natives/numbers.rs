//! Integers of any size, and floats.

use std::cmp::Ordering;

use num_bigint::{BigInt, Sign};
use num_traits::{FromPrimitive, Signed, ToPrimitive, Zero};

use super::Flow::Fresh;
use super::{Native, native};
use crate::heap::{Kind, Term};
use crate::machine::value::{SMALL, atom, fitting};
use crate::machine::{Fault, Machine, Outcome};

const BADARITH: Fault = Fault::Error(atom::BADARITH);
/// OTP's largest integer has about this many bits.
const MOST_BITS: u64 = 1 << 25;

/// An operator, on small integers if they do not overflow, then on floats or on any integers.
macro_rules! operator {
    ($name:literal, $small:expr, $big:expr $(, $float:expr)?) => {
        native($name, Fresh, |m, a| {
            let both = a[0].value(SMALL).zip(a[1].value(SMALL));
            match both.and_then(|(a, b)| $small(a, b)).and_then(fitting) {
                Some(term) => Ok(term),
                None => m.operate(a[0], a[1], $big, None$(.or(Some($float as fn(f64, f64) -> f64)))?),
            }
        })
    };
}

macro_rules! math {
    ($name:literal, $function:expr) => {
        native($name, Fresh, |m, a| m.float($function(m.real(a[0]).ok_or(Fault::BADARG)?)))
    };
    ($name:literal, 2, $function:expr) => {
        native($name, Fresh, |m, a| {
            let (x, y) = m.real(a[0]).zip(m.real(a[1])).ok_or(Fault::BADARG)?;
            m.float($function(x, y))
        })
    };
}

pub const ALL: &[Native] = &[
    operator!("erlang:+/2", i64::checked_add, |a, b| Ok(a + b), |a, b| a + b),
    operator!("erlang:-/2", i64::checked_sub, |a, b| Ok(a - b), |a, b| a - b),
    operator!("erlang:*/2", i64::checked_mul, |a, b| Ok(a * b), |a, b| a * b),
    operator!("erlang:div/2", i64::checked_div, |a, b| (!b.is_zero())
        .then(|| a / b)
        .ok_or(BADARITH)),
    operator!("erlang:rem/2", i64::checked_rem, |a, b| (!b.is_zero())
        .then(|| a % b)
        .ok_or(BADARITH)),
    operator!("erlang:band/2", |a: i64, b: i64| Some(a & b), |a, b| Ok(a & b)),
    operator!("erlang:bor/2", |a: i64, b: i64| Some(a | b), |a, b| Ok(a | b)),
    operator!("erlang:bxor/2", |a: i64, b: i64| Some(a ^ b), |a, b| Ok(a ^ b)),
    operator!(
        "erlang:bsl/2",
        |a: i64, b: i64| (0..63).contains(&b).then(|| a.checked_mul(1i64 << b))?,
        shift
    ),
    operator!("erlang:bsr/2", |a: i64, b: i64| (b >= 0).then(|| a >> b.min(63)), |a, b| shift(
        a, -b
    )),
    native("erlang://2", Fresh, |m, a| {
        m.float(m.real(a[0]).ok_or(BADARITH)? / m.real(a[1]).ok_or(BADARITH)?)
    }),
    native("erlang:+/1", Fresh, |m, a| m.unary(a[0], |n| n, |x| x).ok_or(BADARITH)),
    native("erlang:-/1", Fresh, |m, a| m.unary(a[0], |n| -n, |x| -x).ok_or(BADARITH)),
    native("erlang:abs/1", Fresh, |m, a| m.unary(a[0], |n| n.abs(), f64::abs).ok_or(Fault::BADARG)),
    native("erlang:bnot/1", Fresh, |m, a| m.integer(!m.big(a[0]).ok_or(BADARITH)?)),
    native("erlang:float/1", Fresh, |m, a| m.float(m.real(a[0]).ok_or(Fault::BADARG)?)),
    native("hybrid:float/1", Fresh, |m, a| m.float(m.real(a[0]).ok_or(BADARITH)?)),
    native("erlang:trunc/1", Fresh, |m, a| m.rounded(a[0], f64::trunc)),
    native("erlang:round/1", Fresh, |m, a| m.rounded(a[0], f64::round)),
    native("erlang:floor/1", Fresh, |m, a| m.rounded(a[0], f64::floor)),
    native("erlang:ceil/1", Fresh, |m, a| m.rounded(a[0], f64::ceil)),
    math!("math:sqrt/1", f64::sqrt),
    math!("math:exp/1", f64::exp),
    math!("math:log/1", f64::ln),
    math!("math:log2/1", f64::log2),
    math!("math:log10/1", f64::log10),
    math!("math:sin/1", f64::sin),
    math!("math:cos/1", f64::cos),
    math!("math:tan/1", f64::tan),
    math!("math:asin/1", f64::asin),
    math!("math:acos/1", f64::acos),
    math!("math:atan/1", f64::atan),
    math!("math:sinh/1", f64::sinh),
    math!("math:cosh/1", f64::cosh),
    math!("math:tanh/1", f64::tanh),
    math!("math:floor/1", f64::floor),
    math!("math:ceil/1", f64::ceil),
    math!("math:pow/2", 2, f64::powf),
    math!("math:atan2/2", 2, f64::atan2),
    math!("math:fmod/2", 2, |x, y| x % y),
];

fn shift(value: BigInt, by: BigInt) -> Result<BigInt, Fault> {
    match by.magnitude().to_u64().unwrap_or(u64::MAX) {
        bits if by.is_negative() || value.is_zero() => Ok(&value >> bits.min(value.bits())),
        bits @ ..MOST_BITS => Ok(value << bits),
        _ => Err(Fault::Error(atom::SYSTEM_LIMIT)),
    }
}

impl Machine<'_> {
    /// A large one is its sign and then its digits.
    pub fn integer(&mut self, value: BigInt) -> Outcome {
        if let Some(term) = value.to_i64().and_then(fitting) {
            return Ok(term);
        }
        if value.bits() > MOST_BITS {
            return Err(Fault::Error(atom::SYSTEM_LIMIT));
        }
        let words: Vec<u64> =
            [value.is_negative().into()].into_iter().chain(value.iter_u64_digits()).collect();
        Ok(self.heap.plain(self.space, Kind::Integer, &words))
    }

    pub fn big(&self, term: Term) -> Option<BigInt> {
        term.value(SMALL).map(BigInt::from).or_else(|| {
            let (sign, digits) = self
                .size_as(term, Kind::Integer)
                .and_then(|_| self.heap.words(term).split_first())?;
            let halves: Vec<u32> =
                digits.iter().flat_map(|&digit| [digit as u32, (digit >> 32) as u32]).collect();
            Some(BigInt::new(if *sign == 0 { Sign::Plus } else { Sign::Minus }, halves))
        })
    }

    pub fn float(&mut self, value: f64) -> Outcome {
        value
            .is_finite()
            .then(|| self.heap.plain(self.space, Kind::Float, &[value.to_bits()]))
            .ok_or(BADARITH)
    }

    pub fn float_of(&self, term: Term) -> Option<f64> {
        self.size_as(term, Kind::Float).map(|_| f64::from_bits(self.heap.words(term)[0]))
    }

    /// Any number that a float can hold.
    pub fn real(&self, term: Term) -> Option<f64> {
        let exact = self.float_of(term).or_else(|| Some(term.value(SMALL)? as f64));
        exact.or_else(|| self.big(term)?.to_f64().filter(|value| value.is_finite()))
    }

    pub fn compare_numbers(&self, a: Term, b: Term) -> Ordering {
        // A float that is too large to have a fraction is compared as an integer.
        let whole = |term| self.big(term).or_else(|| BigInt::from_f64(self.float_of(term)?));
        let order = self.real(a).zip(self.real(b)).and_then(|(a, b)| a.partial_cmp(&b));
        order.filter(|order| order.is_ne()).unwrap_or_else(|| whole(a).cmp(&whole(b)))
    }

    fn operate(
        &mut self,
        a: Term,
        b: Term,
        on_integers: fn(BigInt, BigInt) -> Result<BigInt, Fault>,
        on_floats: Option<fn(f64, f64) -> f64>,
    ) -> Outcome {
        if self.float_of(a).or(self.float_of(b)).is_some() {
            let (operator, (a, b)) =
                on_floats.zip(self.real(a).zip(self.real(b))).ok_or(BADARITH)?;
            return self.float(operator(a, b));
        }
        let (a, b) = self.big(a).zip(self.big(b)).ok_or(BADARITH)?;
        self.integer(on_integers(a, b)?)
    }

    fn unary(
        &mut self,
        term: Term,
        on_integer: fn(BigInt) -> BigInt,
        on_float: fn(f64) -> f64,
    ) -> Option<Term> {
        match self.float_of(term) {
            Some(value) => self.float(on_float(value)).ok(),
            None => self.integer(on_integer(self.big(term)?)).ok(),
        }
    }

    fn rounded(&mut self, term: Term, round: fn(f64) -> f64) -> Outcome {
        let value = self.big(term).or_else(|| BigInt::from_f64(round(self.float_of(term)?)));
        self.integer(value.ok_or(Fault::BADARG)?)
    }
}
