//! Binaries and the bit syntax. A field may have any size, but a binary is whole bytes.

use num_bigint::{BigInt, BigUint, Sign};

use super::Flow::{Fresh, Immediate, Unknown};
use super::terms::ensure;
use super::{Native, native};
use crate::heap::{Kind, Space, Term};
use crate::machine::value::{NIL, SMALL, atom, count, natural, small};
use crate::machine::{Fault, Machine, Outcome};

/// The most bits in a segment: 4 GiB.
const MOST_BITS: usize = 1 << 35;

pub const ALL: &[Native] = &[
    native("erlang:byte_size/1", Immediate, |m, a| Ok(count(m.bits_in(a[0])?.div_ceil(8)))),
    native("erlang:bit_size/1", Immediate, |m, a| m.bits_in(a[0]).map(count)),
    native("erlang:binary_part/3", Fresh, part),
    native("erlang:binary_part/2", Fresh, |m, a| match m.fields(a[1])?[..] {
        [start, len] => part(m, &[a[0], start, len]),
        _ => Err(Fault::BADARG),
    }),
    native("erlang:binary_to_list/1", Fresh, |m, a| {
        let bytes = m.heap.bytes_of(a[0]).ok_or(Fault::BADARG)?.to_vec();
        Ok(m.list(bytes.into_iter().map(|byte| small(byte.into())), NIL))
    }),
    native("erlang:iolist_to_binary/1", Fresh, flatten),
    native("hybrid:build", Fresh, build),
    native("hybrid:start_match/1", Unknown, |m, a| match m.size_as(a[0], Kind::Matching) {
        Some(_) => Ok(a[0]),
        None => {
            m.bits_in(a[0]).map(|_| m.heap.object(Space::Local, Kind::Matching, &[a[0], count(0)]))
        }
    }),
    native("hybrid:set_position/2", Immediate, |m, a| Ok(m.seek(a[0], natural(a[1])?))),
    native("hybrid:ensure_bits/3", Immediate, |m, a| {
        let past = m.bits_in(a[0])?.checked_sub(natural(a[1])?).ok_or(Fault::BADARG)?;
        ensure(past.is_multiple_of(natural(a[2])?))
    }),
    native("hybrid:match_string/3", Immediate, |m, a| {
        let bits = natural(a[1])?;
        let wanted = unsigned(m.heap.bytes_of(a[2]).ok_or(Fault::BADARG)?, 0, bits);
        m.match_bits(a[0], bits, wanted)
    }),
    native("hybrid:match_integer/3", Immediate, |m, a| {
        m.match_bits(a[0], natural(a[1])?, Some(natural(a[2])?.into()))
    }),
    native("hybrid:tail/1", Fresh, |m, a| m.slice(a[0], m.bits_in(a[0])?)),
    native("hybrid:take/3", Fresh, take),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Integer,
    Float,
    Binary,
    Skipped,
    Utf8,
    Utf16,
    Utf32,
}

/// All that is known of a segment when its code is loaded.
pub struct Segment {
    kind: Type,
    unit: usize,
    is_little: bool,
    is_signed: bool,
}

impl Segment {
    const TYPES: [(&str, Type); 10] = [
        ("integer", Type::Integer),
        ("float", Type::Float),
        ("binary", Type::Binary),
        ("string", Type::Binary),
        ("append", Type::Binary),
        ("private_append", Type::Binary),
        ("bits", Type::Skipped),
        ("utf8", Type::Utf8),
        ("utf16", Type::Utf16),
        ("utf32", Type::Utf32),
    ];

    pub fn pack(kind: &str, unit: usize, is_little: bool, is_signed: bool) -> Option<usize> {
        let kind = Self::TYPES.iter().position(|&(name, _)| name == kind)?;
        Some(unit << 6 | kind << 2 | usize::from(is_little) << 1 | usize::from(is_signed))
    }

    fn unpack(term: Term) -> Result<Self, Fault> {
        let bits = natural(term)?;
        let kind = Self::TYPES.get(bits >> 2 & 15).ok_or(Fault::BADARG)?.1;
        Ok(Self { kind, unit: bits >> 6, is_little: bits & 2 != 0, is_signed: bits & 1 != 0 })
    }

    /// The size `all` takes all that is `available`.
    fn bits(&self, size: Term, available: usize) -> Result<usize, Fault> {
        match size {
            atom::ALL => ensure(available.is_multiple_of(self.unit.max(1))).map(|_| available),
            _ => natural(size)?
                .checked_mul(self.unit)
                .filter(|&bits| bits < MOST_BITS)
                .ok_or(Fault::Error(atom::SYSTEM_LIMIT)),
        }
    }

    /// A field's value, from its bits as they lie. In little-endian order an odd byte comes last.
    fn value(&self, lying: BigUint, bits: usize) -> BigUint {
        if !self.is_little {
            return lying;
        }
        let odd = bits % 8;
        let mut bytes = (&lying >> odd).to_bytes_le();
        bytes.resize(bits / 8, 0);
        BigUint::from_bytes_be(&bytes) | (lying & BigUint::from((1u8 << odd) - 1)) << (bits - odd)
    }
}

fn unsupported() -> Fault {
    Fault::unsupported("a bitstring that is not whole bytes")
}

fn unsigned(bytes: &[u8], at: usize, bits: usize) -> Option<BigUint> {
    let spanned = bytes.get(at / 8..(at + bits).div_ceil(8))?;
    let value = BigUint::from_bytes_be(spanned) >> ((at + bits).wrapping_neg() % 8);
    Some(if at.is_multiple_of(8) { value } else { value & ((BigUint::from(1u8) << bits) - 1u8) })
}

fn part(m: &mut Machine, a: &[Term]) -> Outcome {
    let (start, len) = (natural(a[1])?, a[2].value(SMALL).ok_or(Fault::BADARG)?);
    let end = start.checked_add_signed(len as isize).ok_or(Fault::BADARG)?;
    m.heap.part(m.space, a[0], start.min(end)..start.max(end)).ok_or(Fault::BADARG)
}

fn flatten(m: &mut Machine, a: &[Term]) -> Outcome {
    let (mut bytes, mut pending) = (Vec::new(), vec![(a[0], false)]);
    while let Some((term, is_item)) = pending.pop() {
        match (m.heap.split(term), natural(term)) {
            (Some((head, tail)), _) => pending.extend([(tail, false), (head, true)]),
            (_, Ok(byte @ ..256)) if is_item => bytes.push(byte as u8),
            _ if term == NIL => {}
            _ => bytes.extend(m.heap.bytes_of(term).ok_or(Fault::BADARG)?),
        }
    }
    Ok(m.heap.binary(m.space, bytes))
}

/// Matches a segment, and moves past it. A match is a binary and a position in bits.
fn take(m: &mut Machine, a: &[Term]) -> Outcome {
    let (segment, left, (bytes, at)) =
        (Segment::unpack(a[1])?, m.bits_in(a[0])?, m.matching(a[0])?);
    let field = |offset, bits| Some(segment.value(unsigned(bytes, at + offset, bits)?, bits));
    let unit = |index: usize, bits| u32::try_from(field(index * bits, bits)?).ok();
    let char = match segment.kind {
        Type::Utf8 => {
            let units: Vec<u8> = (0..4).map_while(|index| Some(unit(index, 8)? as u8)).collect();
            let char = units.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next());
            Some(char.map(|char| (char, 8 * char.len_utf8())))
        }
        Type::Utf16 => {
            let char =
                char::decode_utf16((0..2).map_while(|index| Some(unit(index, 16)? as u16))).next();
            Some(char.and_then(Result::ok).map(|char| (char, 16 * char.len_utf16())))
        }
        Type::Utf32 => Some(unit(0, 32).and_then(char::from_u32).map(|char| (char, 32))),
        _ => None,
    };
    if let Some(char) = char {
        let (char, bits) = char.ok_or(Fault::BADARG)?;
        m.seek(a[0], at + bits);
        return Ok(small(char as i64));
    }
    let bits = segment.bits(a[2], left)?;
    ensure(bits <= left)?;
    let term = match segment.kind {
        Type::Integer if bits == 8 && at % 8 == 0 && !segment.is_signed => {
            small(bytes[at / 8].into())
        }
        Type::Integer => {
            let value = BigInt::from(field(0, bits).ok_or(Fault::BADARG)?);
            let is_negative = segment.is_signed && bits > 0 && value.bit(bits as u64 - 1);
            m.integer(if is_negative { value - (BigInt::from(1) << bits) } else { value })?
        }
        Type::Float => {
            m.float(match (bits, field(0, bits).and_then(|value| u64::try_from(value).ok())) {
                (64, Some(value)) => f64::from_bits(value),
                (32, Some(value)) => f32::from_bits(value as u32).into(),
                (16, _) => return Err(Fault::unsupported("a float of 16 bits")),
                _ => return Err(Fault::BADARG),
            })?
        }
        Type::Binary => m.slice(a[0], bits)?,
        _ => NIL,
    };
    m.seek(a[0], at + bits);
    Ok(term)
}

/// Bytes, of which the last may have `spare` bits yet to be written.
#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    spare: usize,
}

impl Writer {
    /// Writes the low `bits` of a byte.
    fn bits(&mut self, byte: u8, bits: usize) {
        for bit in (0..bits).rev() {
            if self.spare == 0 {
                self.bytes.push(0);
            }
            self.spare = (self.spare + 7) % 8;
            self.bytes
                .last_mut()
                .into_iter()
                .for_each(|last| *last |= (byte >> bit & 1) << self.spare);
        }
    }

    fn bytes(&mut self, bytes: &[u8]) {
        match self.spare {
            0 => self.bytes.extend(bytes),
            _ => bytes.iter().for_each(|&byte| self.bits(byte, 8)),
        }
    }

    fn integer(&mut self, value: BigInt, bits: usize, is_little: bool) {
        let mut bytes = value.to_signed_bytes_le();
        bytes.resize(bits / 8 + 1, if value.sign() == Sign::Minus { 255 } else { 0 });
        let odd = bytes.pop().unwrap_or(0);
        if !is_little {
            self.bits(odd, bits % 8);
            bytes.reverse();
        }
        self.bytes(&bytes);
        self.bits(odd, if is_little { bits % 8 } else { 0 });
    }
}

/// Takes three arguments for each segment: what it is, its size and its value.
fn build(m: &mut Machine, a: &[Term]) -> Outcome {
    // A whole binary at the start is extended, so that one that is built bit by bit is not copied each time.
    let base = (a.get(1) == Some(&atom::ALL)).then(|| a[2]);
    let mut out = Writer::default();
    for &[segment, size, value] in &a.as_chunks().0[usize::from(base.is_some())..] {
        let segment = Segment::unpack(segment)?;
        let char = || {
            natural(value)
                .ok()
                .and_then(|code| char::from_u32(code.try_into().ok()?))
                .ok_or(Fault::BADARG)
        };
        let mut integer = |value: BigInt, bits| out.integer(value, bits, segment.is_little);
        match segment.kind {
            Type::Integer => integer(m.big(value).ok_or(Fault::BADARG)?, segment.bits(size, 0)?),
            Type::Float => match (m.real(value), segment.bits(size, 0)?) {
                (Some(value), 64) => integer(value.to_bits().into(), 64),
                (Some(value), 32) => integer((value as f32).to_bits().into(), 32),
                (_, 16) => return Err(Fault::unsupported("a float of 16 bits")),
                _ => return Err(Fault::BADARG),
            },
            Type::Utf8 => out.bytes(char()?.encode_utf8(&mut [0; 4]).as_bytes()),
            Type::Utf16 => {
                char()?.encode_utf16(&mut [0; 2]).iter().for_each(|&unit| integer(unit.into(), 16))
            }
            Type::Utf32 => integer(u32::from(char()?).into(), 32),
            Type::Binary | Type::Skipped => {
                let bytes = m.heap.bytes_of(value).ok_or(Fault::BADARG)?;
                let bits = segment.bits(size, 8 * bytes.len())?;
                ensure(bits <= 8 * bytes.len())?;
                out.bytes(&bytes[..bits / 8]);
                bytes.get(bits / 8).inspect(|&&byte| {
                    out.bits((u16::from(byte) >> (8 - bits % 8)) as u8, bits % 8)
                });
            }
        }
    }
    match base {
        _ if out.spare > 0 => Err(unsupported()),
        Some(base) => m.heap.append(m.space, base, &out.bytes).ok_or(Fault::BADARG),
        None => Ok(m.heap.binary(m.space, out.bytes)),
    }
}

impl Machine<'_> {
    /// The bytes of a match or of a binary, and the position in them.
    fn matching(&self, term: Term) -> Result<(&[u8], usize), Fault> {
        let (binary, at) = match self.size_as(term, Kind::Matching) {
            Some(_) => (self.heap.field(term, 0), natural(self.heap.field(term, 1))?),
            None => (term, 0),
        };
        Ok((self.heap.bytes_of(binary).ok_or(Fault::BADARG)?, at))
    }

    /// Those that are left.
    fn bits_in(&self, term: Term) -> Result<usize, Fault> {
        self.matching(term).map(|(bytes, at)| 8 * bytes.len() - at)
    }

    fn seek(&mut self, matching: Term, at: usize) -> Term {
        self.heap.set_field(matching, 1, count(at));
        atom::OK
    }

    fn match_bits(&mut self, matching: Term, bits: usize, wanted: Option<BigUint>) -> Outcome {
        let (bytes, at) = self.matching(matching)?;
        ensure(unsigned(bytes, at, bits) == wanted).map(|_| self.seek(matching, at + bits))
    }

    /// The next bits of a match, as a binary.
    fn slice(&mut self, matching: Term, bits: usize) -> Outcome {
        let (bytes, at) = self.matching(matching)?;
        if !bits.is_multiple_of(8) {
            return Err(unsupported());
        }
        if at % 8 == 0 {
            let binary = self.heap.field(matching, 0);
            return self
                .heap
                .part(self.space, binary, at / 8..(at + bits) / 8)
                .ok_or(Fault::BADARG);
        }
        let shifted =
            bytes[at / 8..].windows(2).map(|pair| pair[0] << (at % 8) | pair[1] >> (8 - at % 8));
        Ok(self.heap.binary(self.space, shifted.take(bits / 8).collect()))
    }
}
