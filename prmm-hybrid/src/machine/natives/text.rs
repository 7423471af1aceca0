//! Terms as text and back, and output.

use std::io::Write;

use num_bigint::BigInt;

use super::Flow::{Fresh, Immediate};
use super::terms::{ensure, truth};
use super::{Native, native};
use crate::heap::Term;
use crate::machine::schedule::serial;
use crate::machine::value::{PID, REFERENCE, atom, natural, small};
use crate::machine::{Error, Fault, Machine, Outcome};

const LONGEST_ATOM: usize = 255;

pub const ALL: &[Native] = &[
    native("erlang:atom_to_list/1", Fresh, |m, a| {
        Ok(m.string(m.atoms.name(a[0]).ok_or(Fault::BADARG)?))
    }),
    native("erlang:list_to_atom/1", Immediate, |m, a| match m.text(a[0])? {
        name if name.chars().count() > LONGEST_ATOM => Err(Fault::Error(atom::SYSTEM_LIMIT)),
        name => Ok(m.atoms.intern(&name)),
    }),
    native("erlang:list_to_existing_atom/1", Immediate, |m, a| {
        m.atoms.existing(&m.text(a[0])?).ok_or(Fault::BADARG)
    }),
    native("erlang:integer_to_list/1", Fresh, |m, a| digits(m, &[a[0], small(10)])),
    native("erlang:integer_to_list/2", Fresh, digits),
    native("erlang:list_to_integer/2", Fresh, |m, a| {
        let (text, base) = (m.text(a[0])?, base(a[1])?);
        ensure(
            text.strip_prefix(['+', '-']).unwrap_or(&text).chars().all(|char| char.is_digit(base)),
        )?;
        m.integer(BigInt::parse_bytes(text.as_bytes(), base).ok_or(Fault::BADARG)?)
    }),
    native("erlang:list_to_float/1", Fresh, |m, a| {
        let text = m.text(a[0])?;
        let (whole, fraction) = text.split_once('.').ok_or(Fault::BADARG)?;
        let is_digit = |char: char| char.is_ascii_digit();
        ensure(whole.ends_with(is_digit) && fraction.starts_with(is_digit))?;
        text.parse().ok().and_then(|value| m.float(value).ok()).ok_or(Fault::BADARG)
    }),
    native("hybrid:shortest/1", Fresh, |m, a| {
        Ok(m.string(&shortest(m.float_of(a[0]).ok_or(Fault::BADARG)?)))
    }),
    native("hybrid:scientific/2", Fresh, |m, a| {
        let text = format!("{:.*e}", natural(a[1])?, m.float_of(a[0]).ok_or(Fault::BADARG)?);
        let (digits, exponent) = split(&text);
        Ok(m.string(&format!("{digits}e{exponent:+03}")))
    }),
    native("erlang:pid_to_list/1", Fresh, |m, a| {
        Ok(m.string(&format!("<0.{}.0>", serial(a[0].value(PID).ok_or(Fault::BADARG)?))))
    }),
    native("erlang:ref_to_list/1", Fresh, |m, a| {
        Ok(m.string(&format!("#Ref<0.0.0.{}>", a[0].value(REFERENCE).ok_or(Fault::BADARG)?)))
    }),
    native("hybrid:write/2", Immediate, write),
    native("hybrid:set_unicode/1", Immediate, |m, a| {
        m.is_unicode = truth(a[0])?;
        Ok(atom::OK)
    }),
];

fn base(term: Term) -> Result<u32, Fault> {
    natural(term).and_then(|base| ensure((2..=36).contains(&base)).map(|_| base as u32))
}

fn digits(m: &mut Machine, a: &[Term]) -> Outcome {
    Ok(m.string(&m.big(a[0]).ok_or(Fault::BADARG)?.to_str_radix(base(a[1])?).to_uppercase()))
}

fn split(scientific: &str) -> (&str, i32) {
    scientific
        .split_once('e')
        .map_or((scientific, 0), |(digits, power)| (digits, power.parse().unwrap_or(0)))
}

/// The fewest digits that read back the same, with an exponent if that is shorter or the float is
/// too large for every integer near it to be one.
fn shortest(value: f64) -> String {
    let pointed =
        |text: &str| if text.contains('.') { text.to_owned() } else { format!("{text}.0") };
    let scientific = format!("{value:e}");
    let (digits, exponent) = split(&scientific);
    let (plain, scientific) =
        (pointed(&value.to_string()), format!("{}e{exponent}", pointed(digits)));
    if plain.len() <= scientific.len() && value.abs() < 2f64.powi(53) { plain } else { scientific }
}

/// Writes a list of characters: to standard error if the first argument is true.
fn write(m: &mut Machine, a: &[Term]) -> Outcome {
    let mut bytes = Vec::new();
    for char in m.text(a[1])?.chars() {
        match u8::try_from(char) {
            _ if m.is_unicode => bytes.extend(char.encode_utf8(&mut [0; 4]).bytes()),
            Ok(byte) => bytes.push(byte),
            Err(_) => bytes.extend(format!("\\x{{{:X}}}", u32::from(char)).bytes()),
        }
    }
    let written = match truth(a[0])? {
        true => m.out.flush().and_then(|()| std::io::stderr().write_all(&bytes)),
        false => m.out.write_all(&bytes),
    };
    Ok(written.map(|()| atom::OK).map_err(Error::Output)?)
}
