//! Runs one process until it waits, ends or has had its turn.
//!
//! Each call and return is a safe point, where only the arguments or the result are live in registers.

use super::code::{Arg, Callee, Label, Op, RAISE, Test, Type};
use super::value::{MARK, NIL, SMALL, atom, count, natural};
use super::{Error, Fault, Machine, Outcome};
use crate::heap::{Kind, Space, Term};

/// What a stack holds a place in the code for.
pub const RETURN: i64 = 1;
const TRY: i64 = 2;
const CATCH: i64 = 3;

pub const fn mark(kind: i64, at: Label) -> Term {
    Term::immediate(MARK, (at as i64) << 2 | kind)
}

#[inline(always)]
fn unmark(term: Term) -> (i64, Label) {
    term.value(MARK).map_or((0, 0), |value| (value & 3, (value >> 2) as Label))
}

/// Why a process has stopped running.
pub enum Stop {
    /// It can go on from here, with this many registers.
    Paused(Label, usize),
    Waiting(Label),
    Ended(Term),
    Halted(u8),
}

impl Machine<'_> {
    #[inline(always)]
    fn get(&self, arg: Arg) -> Term {
        match arg.place() {
            Ok(index) => self.x[index],
            Err(depth) => self.heap.running().stack.get(depth),
        }
    }

    #[inline(always)]
    fn set(&mut self, arg: Arg, term: Term) {
        match arg.place() {
            Ok(index) => self.x[index] = term,
            Err(depth) => self.heap.running_mut().stack.set(depth, term),
        }
    }

    #[inline(always)]
    fn with<T>(&mut self, args: &[Arg], call: impl FnOnce(&mut Self, &[Term]) -> T) -> T {
        let (mut few, many): (_, Vec<Term>) =
            ([NIL; 8], args.get(8..).map_or(Vec::new(), |_| self.get_all(args)));
        few.iter_mut().zip(args).for_each(|(term, &arg)| *term = self.get(arg));
        call(self, few.get(..args.len()).unwrap_or(&many))
    }

    #[cold]
    fn get_all(&self, args: &[Arg]) -> Vec<Term> {
        args.iter().map(|&arg| self.get(arg)).collect()
    }

    #[inline(always)]
    pub fn is(&self, kind: Type, term: Term) -> bool {
        let boxed = || self.heap.kind(term).map(|(kind, _)| kind);
        match kind {
            Type::Immediate(class) => term.value(class).is_some(),
            Type::Boxed(kind) => boxed() == Some(kind),
            Type::Integer => term.value(SMALL).is_some() || boxed() == Some(Kind::Integer),
            Type::Number => {
                term.value(SMALL).is_some() || matches!(boxed(), Some(Kind::Integer | Kind::Float))
            }
            Type::Boolean => term == atom::TRUE || term == atom::FALSE,
            Type::Binary => matches!(boxed(), Some(Kind::Bytes | Kind::Binary)),
            Type::Function => matches!(boxed(), Some(Kind::Closure | Kind::Export)),
            Type::List => term.is_cons() || term == NIL,
            Type::Cons => term.is_cons(),
            Type::Absent => false,
        }
    }

    #[inline(always)]
    pub fn holds(&self, test: Test, a: Term, b: Term) -> bool {
        match test {
            Test::Same => self.is_same(a, b),
            Test::Different => !self.is_same(a, b),
            Test::Less => self.compare(a, b, false).is_lt(),
            Test::NotLess => self.compare(a, b, false).is_ge(),
            Test::Equal => self.compare(a, b, false).is_eq(),
            Test::Unequal => self.compare(a, b, false).is_ne(),
        }
    }

    pub fn interpret(&mut self, mut at: Label) -> Result<Stop, Error> {
        loop {
            let (class, reason, trace) = match self.run_to_fault(&mut at) {
                Ok(stop) => return Ok(stop),
                Err(Fault::Error(reason)) => (atom::ERROR, reason, None),
                Err(Fault::Raised(raised)) => *raised,
                Err(Fault::Killed(reason)) => return Ok(Stop::Ended(reason)),
                Err(Fault::Halted(code)) => return Ok(Stop::Halted(code)),
                Err(Fault::Fatal(error)) => return Err(*error),
            };
            self.space = Space::Local;
            let trace = trace.unwrap_or_else(|| self.trace(at - 1));
            at = self.unwind(class, reason, trace);
        }
    }

    /// A stack trace, of the innermost function alone.
    fn trace(&mut self, at: Label) -> Term {
        let (module, function, arity) = self.program.function_at(at).0.name;
        let frame = self.tuple(&[module, function, count(arity), NIL]);
        self.heap.cons(Space::Local, frame, NIL)
    }

    /// Drops the frames above the nearest handler, and gives its place. The prelude has the last.
    fn unwind(&mut self, class: Term, reason: Term, trace: Term) -> Label {
        let (mut above, mut handler) = (0, (TRY, self.uncaught));
        for (depth, &term) in self.heap.running().stack.terms().iter().rev().enumerate() {
            match unmark(term) {
                (RETURN, _) => above = depth + 1,
                found @ (TRY | CATCH, _) => {
                    handler = found;
                    break;
                }
                _ => {}
            }
        }
        self.heap.running_mut().stack.pop(above);
        match handler.0 {
            TRY => (self.x[0], self.x[1], self.x[2]) = (class, reason, self.tuple(&[class, trace])),
            _ if class == atom::THROW => self.x[0] = reason,
            _ => {
                let reason =
                    if class == atom::ERROR { self.tuple(&[reason, trace]) } else { reason };
                self.x[0] = self.tuple(&[atom::EXITED, reason]);
            }
        }
        handler.1
    }

    fn run_to_fault(&mut self, place: &mut Label) -> Result<Stop, Fault> {
        let mut at = *place;
        macro_rules! unless {
            ($holds:expr, $fail:expr) => {
                if !$holds {
                    at = $fail;
                }
            };
        }
        macro_rules! safe_point {
            ($live:expr) => {
                self.turn -= 1;
                if self.turn <= 0 || self.heap.is_local_due() || self.heap.is_step_due() {
                    return Ok(Stop::Paused(at, $live));
                }
            };
        }
        loop {
            at += 1;
            *place = at;
            match self.program.code[at as usize - 1] {
                Op::Move { from, to } => self.set(to, self.get(from)),
                Op::Jump(to) => at = to,
                Op::Allocate(size) => self.heap.running_mut().stack.push(NIL, size as usize),
                Op::Deallocate(size) => self.heap.running_mut().stack.pop(size as usize),
                Op::Call { callee, is_tail } => {
                    let (entry, live) = match callee {
                        Callee::Code { entry, arity } => (entry, arity.into()),
                        _ => self.enter(callee, at - 1)?,
                    };
                    if !is_tail {
                        self.heap.running_mut().stack.push(mark(RETURN, at), 1);
                    }
                    at = entry;
                    safe_point!(live);
                }
                Op::Return => {
                    let stack = &mut self.heap.running_mut().stack;
                    at = unmark(stack.get(0)).1;
                    stack.pop(1);
                    safe_point!(1);
                }
                Op::Is { kind, value, fail } => unless!(self.is(kind, self.get(value)), fail),
                Op::IsTuple { value, arity, tag, fail } => {
                    let tuple = self.get(value);
                    let is_tagged = |tag| self.heap.field(tuple, 0) == self.get(tag);
                    unless!(
                        self.size_as(tuple, Kind::Tuple) == Some(arity as usize)
                            && tag.is_none_or(is_tagged),
                        fail
                    );
                }
                Op::Compare { test, a, b, fail } => {
                    unless!(self.holds(test, self.get(a), self.get(b)), fail)
                }
                Op::Select { value, by_arity, table, fail } => {
                    let value = self.get(value);
                    let key = if by_arity {
                        self.size_as(value, Kind::Tuple).map_or(NIL, count)
                    } else {
                        value
                    };
                    at = table
                        .binary_search_by_key(&key, |&(key, _)| key)
                        .map_or(fail, |index| table[index].1);
                }
                Op::Field { from, index, to } => {
                    self.set(to, self.heap.field(self.get(from), index as usize))
                }
                Op::Split { from, head, tail } => {
                    let cell = self.heap.split(self.get(from)).ok_or(Fault::BADARG)?;
                    self.set(head, cell.0);
                    self.set(tail, cell.1);
                }
                Op::SetField { tuple, index, value } => {
                    self.heap.set_field(self.get(tuple), index as usize, self.get(value));
                }
                Op::Cons { head, tail, to, space } => {
                    let cell = self.heap.cons(space, self.get(head), self.get(tail));
                    self.set(to, cell);
                }
                Op::Object { kind, fields, to, space } => {
                    let object =
                        self.with(fields, |this, fields| this.heap.object(space, kind, fields));
                    self.set(to, object);
                }
                Op::Native { native, args, to, fail, space } => {
                    self.space = space;
                    match self.with(args, native.run) {
                        Ok(term) => self.set(to, term),
                        Err(Fault::Error(_)) if fail != RAISE => at = fail,
                        Err(fault) => return Err(fault),
                    }
                }
                Op::Send { is_sure } => {
                    self.send(self.x[0], self.x[1], is_sure)?;
                    self.x[0] = self.x[1];
                }
                Op::Try { slot, handler, is_catch } => {
                    self.set(slot, mark(if is_catch { CATCH } else { TRY }, handler))
                }
                Op::Peek { to, fail } => match self.peek() {
                    Some(message) => self.set(to, message),
                    None => at = fail,
                },
                Op::Skip(to) => {
                    self.skip();
                    at = to;
                }
                Op::Received { takes } => self.end_receive(takes),
                Op::Wait { timeout, retry } => {
                    if !self.has_timed_out(self.get(timeout))? {
                        return Ok(Stop::Waiting(retry));
                    }
                }
                Op::Exit => return Ok(Stop::Ended(atom::NORMAL)),
                Op::Refuse(what) => return Err(Fault::unsupported(what)),
            }
        }
    }

    /// Readies the registers for the call at `at`. Gives where it goes, and how many are live.
    fn enter(&mut self, callee: Callee, at: Label) -> Result<(Label, usize), Fault> {
        let name = match callee {
            Callee::Code { entry, arity } => return Ok((entry, arity.into())),
            Callee::Import(index) => self.program.imports[index as usize],
            Callee::Named { arity } => {
                (self.x[arity as usize], self.x[arity as usize + 1], arity.into())
            }
            Callee::Fun { arity } => {
                let (arity, fun) = (usize::from(arity), self.x[usize::from(arity)]);
                match self.heap.kind(fun) {
                    _ if self.arity(fun) != Some(arity) => {
                        return self.misapplied(fun, arity).map(|_| (0, 0));
                    }
                    Some((Kind::Closure, len)) => {
                        (2..len).for_each(|index| {
                            self.x[arity + index - 2] = self.heap.field(fun, index)
                        });
                        return Ok((natural(self.heap.field(fun, 0))? as Label, arity + len - 2));
                    }
                    _ => (self.heap.field(fun, 0), self.heap.field(fun, 1), arity),
                }
            }
            Callee::Applied { arity } => {
                let mut args = self.items(self.x[usize::from(arity) - 1])?;
                let len =
                    u8::try_from(args.len()).map_err(|_| Fault::Error(atom::SYSTEM_LIMIT))?.into();
                args.extend(&self.x[..usize::from(arity) - 1]);
                self.x[..args.len()].copy_from_slice(&args);
                return self.enter(
                    if arity == 2 {
                        Callee::Fun { arity: len }
                    } else {
                        Callee::Named { arity: len }
                    },
                    at,
                );
            }
        };
        self.atoms.name(name.0).and(self.atoms.name(name.1)).ok_or(Fault::BADARG)?;
        let Some(entry) = self.resolve(name)? else {
            self.space = Space::Local;
            let args = self.arguments(name.2);
            let frame = self.tuple(&[name.0, name.1, args, NIL]);
            let trace = self.heap.cons(Space::Local, frame, NIL);
            return Err(Fault::raised(atom::ERROR, atom::UNDEF, Some(trace)));
        };
        if let Op::Call { callee: callee @ Callee::Import(_), .. } =
            &mut self.program.code[at as usize]
        {
            *callee = Callee::Code { entry, arity: name.2 as u16 };
        }
        Ok((entry, name.2))
    }

    fn arguments(&mut self, arity: usize) -> Term {
        self.x[..arity].iter().rfold(NIL, |tail, &head| self.heap.cons(Space::Local, head, tail))
    }

    /// A fun's arity.
    #[inline]
    pub fn arity(&self, fun: Term) -> Option<usize> {
        match self.heap.kind(fun)?.0 {
            Kind::Closure => natural(self.heap.field(fun, 1)).ok(),
            Kind::Export => natural(self.heap.field(fun, 2)).ok(),
            _ => None,
        }
    }

    #[cold]
    fn misapplied(&mut self, fun: Term, arity: usize) -> Outcome {
        self.space = Space::Local;
        if self.arity(fun).is_none() {
            return self.fail(atom::BADFUN, fun);
        }
        let args = self.arguments(arity);
        let call = self.tuple(&[fun, args]);
        self.fail(atom::BADARITY, call)
    }
}
