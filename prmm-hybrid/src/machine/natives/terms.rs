//! Tests of terms, tuples, lists, funs and exceptions.

use super::Flow::{Append, Gather, Immediate, Part, Unknown, Update};
use super::{Native, native};
use crate::heap::{Kind, Term};
use crate::machine::code::{Label, Test, Type};
use crate::machine::value::{ATOM, NIL, PID, REFERENCE, atom, boolean, count, natural};
use crate::machine::{Fault, Machine, Outcome};

macro_rules! is {
    ($name:literal, $kind:expr) => {
        native($name, Immediate, |m, a| Ok(boolean(m.is($kind, a[0]))))
    };
}

macro_rules! holds {
    ($name:literal, $test:ident, $first:literal) => {
        native($name, Immediate, |m, a| Ok(boolean(m.holds(Test::$test, a[$first], a[1 - $first]))))
    };
}

pub const ALL: &[Native] = &[
    is!("erlang:is_atom/1", Type::Immediate(ATOM)),
    is!("erlang:is_pid/1", Type::Immediate(PID)),
    is!("erlang:is_reference/1", Type::Immediate(REFERENCE)),
    is!("erlang:is_float/1", Type::Boxed(Kind::Float)),
    is!("erlang:is_tuple/1", Type::Boxed(Kind::Tuple)),
    is!("erlang:is_map/1", Type::Boxed(Kind::Map)),
    is!("erlang:is_integer/1", Type::Integer),
    is!("erlang:is_number/1", Type::Number),
    is!("erlang:is_boolean/1", Type::Boolean),
    is!("erlang:is_binary/1", Type::Binary),
    is!("erlang:is_bitstring/1", Type::Binary),
    is!("erlang:is_function/1", Type::Function),
    is!("erlang:is_list/1", Type::List),
    is!("erlang:is_port/1", Type::Absent),
    holds!("erlang:</2", Less, 0),
    holds!("erlang:>/2", Less, 1),
    holds!("erlang:>=/2", NotLess, 0),
    holds!("erlang:=</2", NotLess, 1),
    holds!("erlang:==/2", Equal, 0),
    holds!("erlang:/=/2", Unequal, 0),
    holds!("erlang:=:=/2", Same, 0),
    holds!("erlang:=/=/2", Different, 0),
    native("erlang:min/2", Unknown, |m, a| Ok(a[usize::from(m.holds(Test::Less, a[1], a[0]))])),
    native("erlang:max/2", Unknown, |m, a| Ok(a[usize::from(m.holds(Test::Less, a[0], a[1]))])),
    native("erlang:not/1", Immediate, |_, a| Ok(boolean(!truth(a[0])?))),
    native("erlang:and/2", Immediate, |_, a| Ok(boolean(truth(a[0])? & truth(a[1])?))),
    native("erlang:or/2", Immediate, |_, a| Ok(boolean(truth(a[0])? | truth(a[1])?))),
    native("erlang:xor/2", Immediate, |_, a| Ok(boolean(truth(a[0])? ^ truth(a[1])?))),
    native("erlang:tuple_size/1", Immediate, |m, a| {
        m.size_as(a[0], Kind::Tuple).map(count).ok_or(Fault::BADARG)
    }),
    native("erlang:size/1", Immediate, |m, a| {
        m.size_as(a[0], Kind::Tuple)
            .or(m.heap.bytes_of(a[0]).map(<[u8]>::len))
            .map(count)
            .ok_or(Fault::BADARG)
    }),
    native("erlang:element/2", Part(1), |m, a| Ok(m.heap.field(a[1], m.index(a[1], a[0])?))),
    native("erlang:setelement/3", Update(1), |m, a| m.updated(a[1], &[a[0], a[2]])),
    native("hybrid:update_record", Update(0), |m, a| m.updated(a[0], &a[1..])),
    native("erlang:list_to_tuple/1", Gather, |m, a| m.items(a[0]).map(|items| m.tuple(&items))),
    native("erlang:hd/1", Part(0), |m, a| Ok(m.heap.split(a[0]).ok_or(Fault::BADARG)?.0)),
    native("erlang:tl/1", Part(0), |m, a| Ok(m.heap.split(a[0]).ok_or(Fault::BADARG)?.1)),
    native("erlang:length/1", Immediate, |m, a| m.fold(a[0], 0, |_, len, _| len + 1).map(count)),
    native("erlang:++/2", Append, |m, a| {
        m.items(a[0]).map(|items| m.list(items.into_iter(), a[1]))
    }),
    native("lists:reverse/2", Append, |m, a| {
        m.fold(a[0], a[1], |m, tail, head| m.heap.cons(m.space, head, tail))
    }),
    native("erlang:is_function/2", Immediate, |m, a| {
        Ok(boolean(m.arity(a[0]) == Some(natural(a[1])?)))
    }),
    native("hybrid:ensure_arity/2", Immediate, |m, a| {
        ensure(m.arity(a[0]) == Some(natural(a[1])?))
    }),
    native("erlang:make_fun/3", Unknown, |m, a| {
        ensure(m.atoms.name(a[0]).and(m.atoms.name(a[1])).is_some() && natural(a[2])? < 256)?;
        Ok(m.heap.object(m.space, Kind::Export, a))
    }),
    native("hybrid:fun_name/1", Unknown, fun_name),
    native("erlang:function_exported/3", Immediate, |m, a| {
        let name = (a[0], a[1], natural(a[2])?);
        Ok(boolean(m.program.exports.contains_key(&name) && m.program.modules.contains(&a[0])))
    }),
    native("erlang:error/1", Immediate, |_, a| Err(Fault::Error(a[0]))),
    native("erlang:error/2", Immediate, |_, a| Err(Fault::Error(a[0]))),
    native("erlang:error/3", Immediate, |_, a| Err(Fault::Error(a[0]))),
    native("hybrid:fail/2", Immediate, |m, a| m.fail(a[0], a[1])),
    native("erlang:exit/1", Immediate, |_, a| Err(Fault::raised(atom::EXIT, a[0], None))),
    native("erlang:throw/1", Immediate, |_, a| Err(Fault::raised(atom::THROW, a[0], None))),
    native("erlang:raise/3", Immediate, |m, a| match a[0] {
        atom::ERROR | atom::EXIT | atom::THROW if m.items(a[2]).is_ok() => {
            Err(Fault::raised(a[0], a[1], Some(a[2])))
        }
        _ => Ok(atom::BADARG),
    }),
    native("hybrid:reraise/2", Immediate, |m, a| match m.fields(a[0])?[..] {
        [class, trace] => Err(Fault::raised(class, a[1], Some(trace))),
        _ => Err(Fault::BADARG),
    }),
];

pub fn ensure(holds: bool) -> Outcome {
    if holds { Ok(atom::TRUE) } else { Err(Fault::BADARG) }
}

pub fn truth(term: Term) -> Result<bool, Fault> {
    ensure(term == atom::TRUE || term == atom::FALSE).map(|_| term == atom::TRUE)
}

/// `{Module, Function, Arity, IsExternal}`.
fn fun_name(m: &mut Machine, a: &[Term]) -> Outcome {
    let (arity, first) =
        m.arity(a[0]).map(|arity| (arity, m.heap.field(a[0], 0))).ok_or(Fault::BADARG)?;
    let local = natural(first).ok().map(|entry| m.program.function_at(entry as Label).0.name);
    let (module, function, _) = local.unwrap_or((first, m.heap.field(a[0], 1), 0));
    Ok(m.tuple(&[module, function, count(arity), boolean(local.is_none())]))
}

impl Machine<'_> {
    /// From a position, which starts at 1.
    fn index(&self, tuple: Term, position: Term) -> Result<usize, Fault> {
        let index = natural(position)?.wrapping_sub(1);
        ensure(self.size_as(tuple, Kind::Tuple).is_some_and(|len| index < len)).map(|_| index)
    }

    fn updated(&mut self, tuple: Term, pairs: &[Term]) -> Outcome {
        let mut fields = self.fields(tuple)?;
        for pair in pairs.chunks(2) {
            fields[self.index(tuple, pair[0])?] = pair[1];
        }
        Ok(self.tuple(&fields))
    }

    fn fold<T>(
        &mut self,
        mut list: Term,
        mut sum: T,
        add: impl Fn(&mut Self, T, Term) -> T,
    ) -> Result<T, Fault> {
        while let Some((head, tail)) = self.heap.split(list) {
            (sum, list) = (add(self, sum, head), tail);
        }
        ensure(list == NIL).map(|_| sum)
    }
}
