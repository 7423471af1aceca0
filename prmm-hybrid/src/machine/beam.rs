//! Reads the compiler's output: a file of chunks, with instructions in a compact encoding.

use std::io::Read;

use num_bigint::{BigInt, Sign};

use super::Machine;
use super::value::{NIL, count, small};
use crate::heap::{Kind, Term};

#[derive(Clone, Debug)]
pub enum Operand {
    Number(usize),
    /// `None` is a literal that the machine cannot hold.
    Constant(Option<Term>),
    X(usize),
    Y(usize),
    Float(usize),
    Label(usize),
    List(Vec<Operand>),
}

#[derive(Default)]
pub struct Module {
    /// The first is its own name.
    pub atoms: Vec<Term>,
    literals: Vec<Option<Term>>,
    pub strings: Vec<u8>,
    /// The atoms of a module and a function, and an arity.
    pub imports: Vec<[usize; 3]>,
    /// A function's atom, its arity and its label.
    pub exports: Vec<[usize; 3]>,
    /// The same, and then three more, of which the middle one is its count of free variables.
    pub funs: Vec<[usize; 6]>,
    /// Each with its opcode.
    pub code: Vec<(usize, Vec<Operand>)>,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn number(&mut self, bytes: usize) -> Option<usize> {
        Some(self.bytes(bytes)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    /// Bytes that follow their count.
    fn counted(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.number(bytes).and_then(|count| self.bytes(count))
    }

    fn table<const N: usize>(mut self) -> Option<Vec<[usize; N]>> {
        let rows = self.number(4).unwrap_or(0);
        (0..rows)
            .map(|_| (0..N).map(|_| self.number(4)).collect::<Option<Vec<_>>>()?.try_into().ok())
            .collect()
    }

    /// A tag of three bits, and a value.
    fn tagged(&mut self) -> Option<(usize, BigInt)> {
        let first = self.number(1)?;
        let value = match first {
            _ if first & 8 == 0 => (first >> 4).into(),
            _ if first & 16 == 0 => (first >> 5 << 8 | self.number(1)?).into(),
            _ => {
                let count = if first >> 5 < 7 { (first >> 5) + 2 } else { self.compact()? + 9 };
                BigInt::from_signed_bytes_be(self.bytes(count)?)
            }
        };
        Some((first & 7, value))
    }

    fn compact(&mut self) -> Option<usize> {
        self.tagged()?.1.try_into().ok()
    }
}

fn chunk<'a>(file: &'a [u8], name: &[u8; 4]) -> Reader<'a> {
    let mut rest = Reader(file.get(12..).unwrap_or_default());
    let mut chunks = std::iter::from_fn(|| {
        let (name, bytes) = (rest.bytes(4)?, rest.counted(4)?);
        rest.bytes(bytes.len().wrapping_neg() % 4);
        Some((name, bytes))
    });
    Reader(chunks.find(|&(found, _)| found == name).map_or(&[], |(_, bytes)| bytes))
}

/// The caller has set the space to that of literals.
impl Machine<'_> {
    pub fn read_module(&mut self, file: &[u8]) -> Option<Module> {
        let mut unzipped = Vec::new();
        let is_zipped = flate2::read::GzDecoder::new(file).read_to_end(&mut unzipped).is_ok();
        let file = if is_zipped { &unzipped } else { file };
        let mut module = Module {
            strings: chunk(file, b"StrT").0.to_vec(),
            imports: chunk(file, b"ImpT").table()?,
            exports: chunk(file, b"ExpT").table()?,
            funs: chunk(file, b"FunT").table()?,
            literals: self.read_literals(chunk(file, b"LitT"))?,
            ..Module::default()
        };
        // Since OTP 28 the count is negative, and the lengths are compact.
        let mut atoms = chunk(file, b"AtU8");
        let count = atoms.number(4)? as i32;
        for _ in 0..count.unsigned_abs() {
            let len = if count < 0 { atoms.compact()? } else { atoms.number(1)? };
            module.atoms.push(self.atoms.intern(str::from_utf8(atoms.bytes(len)?).ok()?));
        }
        let mut code = chunk(file, b"Code");
        code.counted(4)?;
        while let Some(opcode) = code.number(1) {
            let &(_, count) = self.compiled.opcodes.get(opcode.checked_sub(1)?)?;
            let operands = (0..count).map(|_| self.read_operand(&mut code, &module));
            let operands = operands.collect::<Option<_>>()?;
            module.code.push((opcode - 1, operands));
        }
        Some(module)
    }

    fn read_operand(&mut self, code: &mut Reader, module: &Module) -> Option<Operand> {
        let (tag, value) = code.tagged()?;
        if tag == 1 || tag == 6 {
            return Some(Operand::Constant(self.integer(value).ok()));
        }
        Some(match (tag, usize::try_from(value).ok()?) {
            (0, number) => Operand::Number(number),
            (2, 0) => Operand::Constant(Some(NIL)),
            (2, atom) => Operand::Constant(Some(*module.atoms.get(atom - 1)?)),
            (3, index) => Operand::X(index),
            (4, index) => Operand::Y(index),
            (5, label) => Operand::Label(label),
            // The second kind of list is of pairs, and says what is about to be allocated.
            (_, kind @ (1 | 3)) => {
                let count = code.compact()? * kind.div_ceil(2);
                Operand::List(
                    (0..count).map(|_| self.read_operand(code, module)).collect::<Option<_>>()?,
                )
            }
            (_, 2) => Operand::Float(code.compact()?),
            (_, 4) => Operand::Constant(*module.literals.get(code.compact()?)?),
            // A register, and then its type.
            (_, 5) => (self.read_operand(code, module)?, code.compact()?).0,
            _ => return None,
        })
    }

    fn read_literals(&mut self, chunk: Reader) -> Option<Vec<Option<Term>>> {
        let (mut inflated, mut chunk) = (Vec::new(), Reader(chunk.0));
        if chunk.number(4).unwrap_or(0) > 0 {
            flate2::read::ZlibDecoder::new(chunk.0).read_to_end(&mut inflated).ok()?;
            chunk = Reader(&inflated);
        }
        let count = chunk.number(4).unwrap_or(0);
        (0..count).map(|_| Some(self.read_term(&mut Reader(chunk.counted(4)?.get(1..)?)))).collect()
    }

    fn read_terms(&mut self, from: &mut Reader, count: usize) -> Option<Vec<Term>> {
        (0..count).map(|_| self.read_term(from)).collect()
    }

    /// Reads Erlang's external term format.
    fn read_term(&mut self, from: &mut Reader) -> Option<Term> {
        let tag = from.number(1)?;
        let len = from.number(match tag {
            106 | 113 => 0,
            97 | 104 | 110 | 115 | 119 => 1,
            100 | 107 | 118 => 2,
            70 => 8,
            _ => 4,
        })?;
        Some(match tag {
            70 => self.float(f64::from_bits(len as u64)).ok()?,
            97 => count(len),
            98 => small((len as i32).into()),
            100 | 115 => self
                .atoms
                .intern(&String::from_iter(from.bytes(len)?.iter().map(|&byte| char::from(byte)))),
            118 | 119 => self.atoms.intern(str::from_utf8(from.bytes(len)?).ok()?),
            104 | 105 => self.read_terms(from, len).map(|fields| self.tuple(&fields))?,
            106 => NIL,
            107 => self.list(from.bytes(len)?.iter().map(|&byte| small(byte.into())), NIL),
            108 => {
                let (items, tail) = (self.read_terms(from, len)?, self.read_term(from)?);
                self.list(items.into_iter(), tail)
            }
            109 => self.heap.binary(self.space, from.bytes(len)?.to_vec()),
            110 | 111 => {
                let sign = if from.number(1)? == 0 { Sign::Plus } else { Sign::Minus };
                self.integer(BigInt::from_bytes_le(sign, from.bytes(len)?)).ok()?
            }
            113 => self
                .read_terms(from, 3)
                .map(|name| self.heap.object(self.space, Kind::Export, &name))?,
            116 => {
                let pairs = self.read_terms(from, 2 * len)?;
                pairs.chunks(2).fold(self.empty_map, |map, pair| self.put(map, pair[0], pair[1]))
            }
            _ => return None,
        })
    }
}
