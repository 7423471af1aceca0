//! The instructions that test terms, take them apart and make them.

use super::Translator;
use crate::heap::{Kind, Space};
use crate::machine::beam::Operand;
use crate::machine::code::{Arg, Op, Test, Type};
use crate::machine::value::{ATOM, NIL, PID, REFERENCE};

impl Translator<'_, '_> {
    pub(super) fn tests(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let op = match (name, operands) {
            ("select_val" | "select_tuple_arity", [value, fail, Operand::List(pairs)]) => {
                let (value, fail, mut table) = (self.arg(value)?, self.label(fail)?, Vec::new());
                for pair in pairs.chunks(2) {
                    let (term, label) = (self.term(&pair[0])?, self.label(pair.get(1)?)?);
                    let b = term.is_pointer().then(|| self.machine.constant(term));
                    match b {
                        Some(b) => self.emit(Op::Compare {
                            test: Test::Different,
                            a: value,
                            b,
                            fail: label,
                        })?,
                        None => table.push((term, label)),
                    }
                }
                table.sort_unstable();
                Op::Select { value, by_arity: name != "select_val", table: table.leak(), fail }
            }
            ("test_arity" | "is_tagged_tuple", [fail, value, arity, tag @ ..]) => Op::IsTuple {
                value: self.arg(value)?,
                arity: self.number(arity)? as u32,
                tag: tag.first().and_then(|tag| self.arg(tag)),
                fail: self.label(fail)?,
            },
            ("is_nil", [fail, a]) => {
                return self.tests(
                    "is_eq_exact",
                    &[fail.clone(), a.clone(), Operand::Constant(Some(NIL))],
                );
            }
            ("is_function2", [fail, args @ ..]) => {
                return self.native("hybrid:ensure_arity/2", args, None, Some(fail));
            }
            (_, [fail, a, b]) => {
                let test = match name {
                    "is_lt" => Test::Less,
                    "is_ge" => Test::NotLess,
                    "is_eq" => Test::Equal,
                    "is_ne" => Test::Unequal,
                    "is_eq_exact" => Test::Same,
                    "is_ne_exact" => Test::Different,
                    _ => return None,
                };
                Op::Compare { test, a: self.arg(a)?, b: self.arg(b)?, fail: self.label(fail)? }
            }
            (_, [fail, value]) => {
                let kind = match name {
                    "is_atom" => Type::Immediate(ATOM),
                    "is_pid" => Type::Immediate(PID),
                    "is_reference" => Type::Immediate(REFERENCE),
                    "is_float" => Type::Boxed(Kind::Float),
                    "is_tuple" => Type::Boxed(Kind::Tuple),
                    "is_map" => Type::Boxed(Kind::Map),
                    "is_integer" => Type::Integer,
                    "is_number" => Type::Number,
                    "is_boolean" => Type::Boolean,
                    "is_binary" | "is_bitstr" => Type::Binary,
                    "is_function" => Type::Function,
                    "is_list" => Type::List,
                    "is_nonempty_list" => Type::Cons,
                    "is_port" | "is_any_native_record" => Type::Absent,
                    _ => return None,
                };
                Op::Is { kind, value: self.arg(value)?, fail: self.label(fail)? }
            }
            _ => return None,
        };
        self.emit(op)
    }

    pub(super) fn data(&mut self, name: &str, operands: &[Operand]) -> Option<()> {
        let space = Space::Local;
        let op = match (name, operands) {
            ("get_list", [from, head, tail]) => {
                Op::Split { from: self.arg(from)?, head: self.arg(head)?, tail: self.arg(tail)? }
            }
            ("get_hd", [from, to]) => {
                Op::Split { from: self.arg(from)?, head: self.arg(to)?, tail: Arg::UNUSED }
            }
            ("get_tl", [from, to]) => {
                Op::Split { from: self.arg(from)?, head: Arg::UNUSED, tail: self.arg(to)? }
            }
            ("get_tuple_element", [from, index, to]) => Op::Field {
                from: self.arg(from)?,
                index: self.number(index)? as u32,
                to: self.arg(to)?,
            },
            ("set_tuple_element", [value, tuple, index]) => Op::SetField {
                tuple: self.arg(tuple)?,
                index: self.number(index)? as u32,
                value: self.arg(value)?,
            },
            ("put_list", [head, tail, to]) => {
                Op::Cons { head: self.arg(head)?, tail: self.arg(tail)?, to: self.arg(to)?, space }
            }
            ("put_tuple2", [to, Operand::List(fields)]) => Op::Object {
                kind: Kind::Tuple,
                fields: self.args(fields)?,
                to: self.arg(to)?,
                space,
            },
            ("make_fun3", [index, to, Operand::List(free)]) => {
                let &[_, arity, label, ..] = self.module.funs.get(self.number(index)?)?;
                let head = [*self.labels.get(label)? as usize, arity.checked_sub(free.len())?]
                    .map(Operand::Number);
                Op::Object {
                    kind: Kind::Closure,
                    fields: self.args(head.iter().chain(free))?,
                    to: self.arg(to)?,
                    space,
                }
            }
            ("update_record", [_, _, from, to, Operand::List(pairs)]) => {
                return self.native(
                    "hybrid:update_record",
                    [from].into_iter().chain(pairs),
                    Some(to),
                    None,
                );
            }
            ("put_map_assoc" | "put_map_exact", [fail, from, to, _, Operand::List(pairs)]) => {
                return self.native(
                    &format!("hybrid:{name}"),
                    [from].into_iter().chain(pairs),
                    Some(to),
                    Some(fail),
                );
            }
            ("has_map_fields", [fail, map, Operand::List(keys)]) => {
                return keys.iter().try_for_each(|key| {
                    self.native("erlang:map_get/2", [key, map], None, Some(fail))
                });
            }
            ("get_map_elements", [fail, map, Operand::List(pairs)]) => {
                // A value may go to the register that holds the map.
                let spare = Operand::X(Arg::SPARE.place().ok()?);
                self.copy(map, &spare)?;
                let get = |pair: &[Operand]| {
                    self.native("erlang:map_get/2", [&pair[0], &spare], pair.get(1), Some(fail))
                };
                return pairs.chunks(2).try_for_each(get);
            }
            _ => return None,
        };
        self.emit(op)
    }
}
