//! The instructions that match and build binaries.

use super::{Translator, X0};
use crate::heap::Space;
use crate::machine::beam::Operand;
use crate::machine::code::Op;
use crate::machine::natives::bits::Segment;
use crate::machine::value::natural;

impl Translator<'_, '_> {
    fn text(&mut self, offset: &Operand, bits: usize) -> Option<Operand> {
        let bytes = self.module.strings.get(self.number(offset)?..)?.get(..bits.div_ceil(8))?;
        Some(Operand::Constant(Some(self.machine.heap.binary(Space::Literal, bytes.to_vec()))))
    }

    /// A segment's type, unit and flags as one operand. The flags are bits, or a list of atoms.
    fn segment(&mut self, kind: &str, unit: &Operand, flags: &Operand) -> Option<Operand> {
        let flags = self.term(flags)?;
        let names = self.machine.items(flags).unwrap_or_default();
        let has = |name, bit| {
            natural(flags).is_ok_and(|bits| bits & bit != 0)
                || names.iter().any(|&atom| self.machine.atoms.name(atom) == Some(name))
        };
        let is_little = has("little", 2) || has("native", 16) && cfg!(target_endian = "little");
        let is_signed = has("signed", 4);
        Some(Operand::Number(Segment::pack(kind, self.number(unit)?, is_little, is_signed)?))
    }

    pub(super) fn binaries(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let [zero, one] = [0, 1].map(Operand::Number);
        let kind = name.rsplit('_').next()?.trim_end_matches('2').replace("utf3", "utf32");
        let (fail, args, to) = match (name, operands) {
            ("bs_start_match3", [fail, from, _, to]) | ("bs_start_match4", [fail, _, from, to]) => {
                return self.native("hybrid:start_match/1", [from], Some(to), Some(fail));
            }
            ("bs_get_position", [from, to, _]) => {
                let (from, to) = (self.arg(from)?, self.arg(to)?);
                return self.emit(Op::Field { from, index: 1, to });
            }
            ("bs_set_position", _) => {
                return self.native("hybrid:set_position/2", operands, None, None);
            }
            ("bs_test_tail2" | "bs_test_unit", [fail, from, bits]) => {
                let unit = if name == "bs_test_unit" { [&zero, bits] } else { [bits, &zero] };
                return self.native(
                    "hybrid:ensure_bits/3",
                    [from, unit[0], unit[1]],
                    None,
                    Some(fail),
                );
            }
            ("bs_match_string", [fail, from, bits, offset]) => {
                let text = self.number(bits).and_then(|bits| self.text(offset, bits))?;
                return self.native("hybrid:match_string/3", [from, bits, &text], None, Some(fail));
            }
            ("bs_match", [fail, from, Operand::List(commands)]) => {
                return self.commands(fail, from, commands);
            }
            ("bs_init_writable", []) => {
                let empty = self.text(&zero, 0)?;
                return self.copy(&empty, &X0);
            }
            ("bs_create_bin", [fail, _, _, _, to, Operand::List(segments)]) => {
                let mut args = Vec::new();
                for [kind, _, unit, flags, value, size] in segments.as_chunks().0 {
                    let kind = self.term(kind).and_then(|kind| self.machine.atoms.name(kind))?;
                    let bits =
                        self.number(size).zip(self.number(unit)).map(|(size, unit)| size * unit);
                    let value =
                        if kind == "string" { self.text(value, bits?)? } else { value.clone() };
                    args.extend([self.segment(kind, unit, flags)?, size.clone(), value]);
                }
                return self.native("hybrid:build", &args, Some(to), Some(fail));
            }
            ("bs_get_tail", [from, to, _]) => {
                return self.native("hybrid:tail/1", [from], Some(to), None);
            }
            (
                "bs_get_integer2" | "bs_get_float2" | "bs_get_binary2",
                [fail, from, _, size, unit, flags, to @ ..],
            )
            | ("bs_skip_bits2", [fail, from, size, unit, flags, to @ ..]) => {
                (fail, [from.clone(), self.segment(&kind, unit, flags)?, size.clone()], to.first())
            }
            (_, [fail, from, _, flags, to @ ..]) if kind.starts_with("utf") => {
                (fail, [from.clone(), self.segment(&kind, &one, flags)?, zero.clone()], to.first())
            }
            _ => return None,
        };
        self.native("hybrid:take/3", &args, to, Some(fail))
    }

    /// Since OTP 26, one instruction matches several segments.
    fn commands(&mut self, fail: &Operand, from: &Operand, mut commands: &[Operand]) -> Option<()> {
        let [zero, one] = [0, 1].map(Operand::Number);
        while let [command, rest @ ..] = commands {
            let command = self.term(command).and_then(|atom| self.machine.atoms.name(atom))?;
            let take = |this: &mut Self, kind, [flags, size, unit]: [&Operand; 3], to| {
                let segment = this.segment(kind, unit, flags)?;
                this.native("hybrid:take/3", [from, &segment, size], to, Some(fail))
            };
            let ensure = |this: &mut Self, bits, unit| {
                this.native("hybrid:ensure_bits/3", [from, bits, unit], None, Some(fail))
            };
            commands = match (command, rest) {
                ("ensure_at_least", [bits, unit, rest @ ..]) => {
                    ensure(self, bits, unit).map(|()| rest)?
                }
                ("ensure_exactly", [bits, rest @ ..]) => {
                    ensure(self, bits, &zero).map(|()| rest)?
                }
                ("skip", [bits, rest @ ..]) => {
                    take(self, "bits", [&zero, bits, &one], None).map(|()| rest)?
                }
                ("integer" | "binary", [_, flags, size, unit, to, rest @ ..]) => {
                    take(self, command, [flags, size, unit], Some(to)).map(|()| rest)?
                }
                ("get_tail", [live, _, to, rest @ ..]) => self
                    .binaries("bs_get_tail", &[from.clone(), to.clone(), live.clone()])
                    .map(|()| rest)?,
                ("=:=", [_, bits, value, rest @ ..]) => self
                    .native("hybrid:match_integer/3", [from, bits, value], None, Some(fail))
                    .map(|()| rest)?,
                _ => return None,
            };
        }
        Some(())
    }
}
