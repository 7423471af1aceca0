//! Sizes, durations and percentages, read as people type them and shown as they read them.

use std::time::Duration;

/// One mebibyte.
pub const MIB: u64 = 1 << 20;

/// Text that is not the quantity that was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}; write it like {example}")]
pub struct ParseError {
    text: String,
    problem: &'static str,
    example: &'static str,
}

type Problem = &'static str;

/// Splits a leading number from the letters after it, and those from the rest.
fn number_and_unit(text: &str) -> Result<(&str, String, &str), Problem> {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, rest) = text.split_at(digits);
    if rest.starts_with(',') {
        return Err("has a comma, which could be a decimal point or a separator");
    }
    if number.parse::<f64>().is_err() {
        return Err(if rest.starts_with('-') {
            "is negative"
        } else {
            "does not start with a number"
        });
    }
    let rest = rest.trim_start();
    let letters = rest.find(|c: char| !c.is_alphabetic() && c != '%').unwrap_or(rest.len());
    Ok((number, rest[..letters].to_lowercase(), rest[letters..].trim()))
}

/// `number` times `unit`, exact for whole numbers.
fn scaled(number: &str, unit: u64) -> Result<u64, Problem> {
    let product = match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(unit),
        Err(_) => {
            let product = number.parse::<f64>().ok().map(|value| (value * unit as f64).round());
            product.filter(|&product| product < u64::MAX as f64).map(|product| product as u64)
        }
    };
    product.ok_or("is too large")
}

fn failure(text: &str, example: &'static str) -> impl FnOnce(Problem) -> ParseError {
    move |problem| ParseError { text: text.to_owned(), problem, example }
}

/// Reads `512M`, `512m`, `512Mi`, `512 MiB` or `0.5g`, all powers of two. A bare number is bytes.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    let parse = || {
        let (number, unit, rest) = number_and_unit(text)?;
        let shift = match (unit.strip_suffix('b').unwrap_or(&unit), rest) {
            ("", "") if number.contains('.') => return Err("is a fraction of a byte"),
            ("", "") => 0,
            ("k" | "ki", "") => 10,
            ("m" | "mi", "") => 20,
            ("g" | "gi", "") => 30,
            ("t" | "ti", "") => 40,
            _ => return Err("has a unit other than K, M, G or T"),
        };
        scaled(number, 1 << shift)
    };
    parse().map_err(failure(text, "512M or 1.5GiB"))
}

/// Reads `250ms`, `5s`, `1.5 min` or `1h30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, ParseError> {
    const SECOND: u64 = 1_000_000_000;
    let parse = || {
        let (mut total_ns, mut remaining) = (0u64, text);
        loop {
            let (number, unit, rest) = number_and_unit(remaining)?;
            let unit_ns = match unit.as_str() {
                "" if remaining == text && rest.is_empty() => SECOND,
                "ns" => 1,
                "us" | "µs" | "μs" => 1_000,
                "ms" | "msec" => 1_000_000,
                "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
                "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
                "h" | "hr" | "hour" | "hours" => 3_600 * SECOND,
                "d" | "day" | "days" => 86_400 * SECOND,
                _ => return Err("has a unit other than us, ms, s, m, h or d"),
            };
            total_ns = total_ns.checked_add(scaled(number, unit_ns)?).ok_or("is too large")?;
            if rest.is_empty() {
                return Ok(Duration::from_nanos(total_ns));
            }
            remaining = rest;
        }
    };
    parse().map_err(failure(text, "250ms, 5s or 1m30s"))
}

/// Reads `5%` or `0.05`, giving 0.05. A bare number from 1 up could be either, and is refused.
pub fn parse_share(text: &str) -> Result<f64, ParseError> {
    let parse = || {
        let (number, unit, rest) = number_and_unit(text)?;
        match (number.parse::<f64>(), unit.as_str(), rest) {
            (Ok(value), "%", "") if value.is_finite() => Ok(value / 100.0),
            (Ok(value), "", "") if value < 1.0 => Ok(value),
            (_, "", "") => Err("could be a percentage or a multiple"),
            _ => Err("is not a percentage"),
        }
    };
    parse().map_err(failure(text, "5% or 0.05"))
}

/// A size in three or four digits, such as `256 MiB` or `1.50 GiB`.
pub fn show_size(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() / 10).min(5);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][step as usize];
    let value = bytes as f64 / (1u64 << (10 * step)) as f64;
    let decimals =
        if step == 0 { 0 } else { usize::from(value < 9.995) + usize::from(value < 99.95) };
    format!("{value:.decimals$} {unit}")
}

/// A duration in about three digits, such as `46 us` or `1.2 s`.
pub fn show_duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let units = [(3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "us")];
    let (size, unit) = units.into_iter().find(|&(size, _)| seconds >= size).unwrap_or((1e-9, "ns"));
    let decimals = usize::from(seconds / size < 9.95 && unit != "ns");
    format!("{:.decimals$} {unit}", seconds / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for text in [
            "512M",
            "512m",
            "512Mi",
            "512 MiB",
            "512mb",
            "0.5g",
            ".5G",
            " 512\u{a0}MB\r\n",
            "536870912",
        ] {
            assert_eq!(parse_size(text), Ok(512 * MIB), "{text}");
        }
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn a_bad_size_names_its_fault() {
        let cases = [
            ("", "number"),
            ("-1G", "negative"),
            ("1,5G", "comma"),
            ("1.5", "fraction"),
            ("12 parsecs", "unit"),
            ("1G2", "unit"),
            ("1.2.3G", "number"),
            ("99999999T", "large"),
        ];
        for (text, cause) in cases {
            let message = parse_size(text).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn durations_are_read_as_typed() {
        for text in ["90", "90s", "90 S", "1m30s", "1 min 30 sec", "1.5m", "90000ms"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "s", "1m30", "5 weeks", "-5s", "999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_is_never_guessed() {
        assert_eq!(
            [parse_share("5%"), parse_share("5 %"), parse_share("0.05")],
            [Ok(0.05), Ok(0.05), Ok(0.05)]
        );
        assert!(parse_share("5").is_err() && parse_share("5s").is_err());
    }

    #[test]
    fn figures_are_shown_short() {
        let sizes = [0, 1023, 1536, 77 * MIB, 256 * MIB, u64::MAX].map(show_size);
        assert_eq!(sizes, ["0 B", "1023 B", "1.50 KiB", "77.0 MiB", "256 MiB", "16384 PiB"]);
        let times = [0, 46_000, 1_200_000_000, 90_000_000_000].map(Duration::from_nanos);
        assert_eq!(times.map(show_duration), ["0 ns", "46 us", "1.2 s", "1.5 min"]);
    }
}
