//! Limits as people type them.

const PREFIXES: &str = "kmgtpe";
const ZERO: &str = "give at least 1, or `none` for no limit";

/// `None` for no limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(pub Option<u64>);

/// As in coreutils, `G` and `GiB` are powers of 1024, and `GB` of 1000.
pub fn parse_bytes(text: &str) -> Result<Limit, &'static str> {
    let base = |unit: &str| match unit {
        "" | "i" | "ib" => Some(1024),
        "b" | "byte" | "bytes" => Some(1000),
        _ => None,
    };
    parse(text, base).unwrap_or(Err("expected a size such as 10G, 10GiB, 1.5T or 500 MB, or none"))
}

pub fn parse_count(text: &str) -> Result<Limit, &'static str> {
    let groups = Vec::from_iter(text.trim().split([',', '_']));
    let has_thousands = groups.len() > 1
        && groups[1..]
            .iter()
            .all(|group| group.len() == 3 && group.bytes().all(|it| it.is_ascii_digit()));
    let text = if has_thousands { &groups.concat() } else { text };
    // `1.000` is a thousand in much of the world.
    let is_unclear = text.contains('.') && text.trim().ends_with(|it: char| it.is_ascii_digit());
    let parsed = parse(text, |unit| unit.is_empty().then_some(1000)).filter(|_| !is_unclear);
    parsed.unwrap_or(Err("expected a number such as 5000, 100k or 2M, or none"))
}

/// `base` is given what follows the number and its prefix. `None` if it is malformed.
fn parse(text: &str, base: impl Fn(&str) -> Option<u128>) -> Option<Result<Limit, &'static str>> {
    let text = text.trim().to_ascii_lowercase();
    if ["none", "unlimited"].contains(&text.as_str()) {
        return Some(Ok(Limit(None)));
    }
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let (number, unit) = (&text[..text.len() - unit.len()], unit.trim_start());
    let power = unit.chars().next().and_then(|prefix| PREFIXES.find(prefix));
    let base = base(if power.is_some() { &unit[1..] } else { unit })?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scaled = digits.checked_mul(base.pow(power.map_or(0, |it| it as u32 + 1)));
    let amount = scaled.zip(10u128.checked_pow(fraction.len() as u32)).map(|(it, by)| it / by);
    Some(match amount.and_then(|amount| i64::try_from(amount).ok()) {
        None => Err("that is more than can be counted"),
        // Elsewhere 0 often means no limit.
        Some(0) => Err(ZERO),
        Some(amount) => Ok(Limit(Some(amount.unsigned_abs()))),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_taken_as_typed() {
        for (text, bytes) in [
            ("10G", 10 << 30),
            ("10GiB", 10 << 30),
            ("10gi", 10 << 30),
            ("1.5T", 3 << 39),
            ("500 MB", 500_000_000),
            (" 500\u{a0}mb\r\n", 500_000_000),
            (".5k", 512),
            ("4096", 4096),
            ("100 B", 100),
        ] {
            assert_eq!(parse_bytes(text), Ok(Limit(Some(bytes))), "{text:?}");
        }
        assert_eq!(parse_bytes("None"), Ok(Limit(None)));
        for bad in ["", "G", "0", "-1G", "1,5G", "1.2.3", "10X", "10GG", "8E", "1e3", "NaN", "1é"]
        {
            assert!(parse_bytes(bad).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn counts_are_decimal() {
        for (text, count) in
            [("5000", 5000), ("100k", 100_000), ("1.5M", 1_500_000), ("1,000", 1000)]
        {
            assert_eq!(parse_count(text), Ok(Limit(Some(count))), "{text:?}");
        }
        for bad in ["", "0", "1.000", "1,5", "1,50k", "10GiB", "many"] {
            assert!(parse_count(bad).is_err(), "{bad:?}");
        }
    }
}
