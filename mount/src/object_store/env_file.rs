//! A file of `NAME=VALUE` lines, as written for a shell, systemd, Docker or AWS's own tools.
//!
//! It holds secrets, so a complaint gives the number of a line and never its text.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::settings::{Variables, is_setting};

const FILE_BYTES: usize = 1 << 20;
/// Someone who sets these here would expect an effect.
const LOOKS_RELEVANT: [&str; 5] = ["AWS_", "BIZURFS_", "HTTP_PROXY", "HTTPS_PROXY", "SSL_CERT_"];

/// The settings in the file. It may hold other programs' variables too.
pub fn read(path: &Path) -> Result<Variables> {
    let mut variables = load(path).with_context(|| format!("cannot use the env file {path:?}"))?;
    for (name, _) in variables.extract_if(.., |name, _| !is_setting(name)) {
        if LOOKS_RELEVANT.iter().any(|start| name.starts_with(start)) {
            tracing::warn!("{name} has no effect in the env file {path:?}");
        }
    }
    if variables.is_empty() {
        tracing::warn!("the env file {path:?} sets no AWS_* variable");
    }
    Ok(variables)
}

fn load(path: &Path) -> Result<Variables> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    (&file).take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= FILE_BYTES, "it is larger than 1 MiB");
    let variables = parse(&decode(&bytes))?;
    if file.metadata()?.permissions().mode() & 0o004 != 0 {
        tracing::warn!("every user may read the env file {path:?}; `chmod 600` it");
    }
    Ok(variables)
}

/// UTF-8, or UTF-16 after its byte order mark. Comments may well be in some other encoding.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
}

fn parse(text: &str) -> Result<Variables> {
    // Some editors end a file with a DOS end mark.
    let text = text.trim_end_matches('\x1a').replace("\r\n", "\n");
    ensure!(!text.contains('\0'), "it is not text; save it as UTF-8");
    let (mut variables, mut profiles) = (Variables::new(), 0);
    for (line, number) in text.split(['\n', '\r']).zip(1..) {
        let mut rest = line.trim_matches(is_blank);
        if rest.starts_with('[') && rest.ends_with(']') {
            profiles += 1;
            ensure!(profiles == 1, "line {number} starts a second profile; keep only one");
            continue;
        }
        while !rest.is_empty() && !rest.starts_with(['#', ';']) {
            let (name, value, after) =
                assignment(rest).map_err(|why| anyhow!("line {number}: {why}"))?;
            variables.insert(name, value);
            rest = after.strip_prefix(';').unwrap_or(after).trim_start_matches(is_blank);
        }
    }
    Ok(variables)
}

/// With the invisible characters that come along when text is pasted or files are joined.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&character)
}

/// The name at the start of `text`, and what follows its equals sign.
fn name(text: &str) -> Option<(String, &str)> {
    let exported = text.strip_prefix("export").filter(|rest| rest.starts_with(is_blank));
    let (name, rest) = exported.unwrap_or(text).split_once('=')?;
    let name = name.trim_matches(is_blank);
    let is_name = name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_name.then(|| (name.to_ascii_uppercase(), rest))
}

/// The first name and value in `text`, and what follows them.
fn assignment(text: &str) -> Result<(String, String, &str)> {
    let (name, rest) = name(text).context("expected NAME=VALUE")?;
    let start = rest.trim_start_matches(is_blank);
    let (value, after) = match start.chars().next() {
        Some(quote @ ('"' | '\'')) => quoted(&start[1..], quote)?,
        _ => bare(rest),
    };
    if is_setting(&name) {
        ensure!(!value.contains('\u{fffd}'), "{name} is not UTF-8 text");
        ensure!(!value.starts_with(['“', '”', '‘', '’', '„']), "{name} needs plain quotes");
        let may_expand = value.starts_with(['$', '`']) || value.contains("${");
        if may_expand && !start.starts_with('\'') {
            bail!("{name} is not expanded; write its value out, in single quotes if it has a $");
        }
    }
    Ok((name, value, after))
}

fn quoted(text: &str, quote: char) -> Result<(String, &str)> {
    let (mut value, mut characters) = (String::new(), text.chars());
    loop {
        match characters.next().context("a quote is not closed")? {
            character if character == quote => return Ok((value, characters.as_str())),
            '\\' if quote == '"' && characters.as_str().starts_with(['"', '\\', '$', '`']) => {
                value.extend(characters.next());
            }
            character => value.push(character),
        }
    }
}

/// Without quotes, a value ends where a comment or the next assignment begins.
fn bare(text: &str) -> (String, &str) {
    let ends_value = |&(at, blank): &(usize, &str)| {
        let rest = &text[at + blank.len()..];
        // In `NAME = c2VjcmV0=`, the first word is the value.
        let follows_value = !text[..at].trim_matches(is_blank).is_empty();
        let is_next = |(name, _): (String, _)| follows_value || is_setting(&name);
        rest.starts_with('#') || name(rest).is_some_and(is_next)
    };
    let end = text.match_indices(is_blank).find(ends_value).map_or(text.len(), |(at, _)| at);
    let value = text[..end].trim_matches(is_blank);
    (value.strip_suffix(';').unwrap_or(value).into(), &text[end..])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parsed(bytes: &[u8]) -> Vec<(String, String)> {
        Vec::from_iter(parse(&decode(bytes)).unwrap())
    }

    #[test]
    fn every_way_to_write_the_keys_gives_the_same() {
        let expected = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "c2Vj+/#t=")];
        let expected = expected.map(|(name, value)| (name.to_owned(), value.to_owned()));
        for text in [
            "AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=c2Vj+/#t=",
            "\u{feff}AWS_ACCESS_KEY_ID=id\r\n\r\nAWS_SECRET_ACCESS_KEY=c2Vj+/#t=\r\n\x1a",
            "AWS_ACCESS_KEY_ID=old\rAWS_ACCESS_KEY_ID=id\u{a0}\rAWS_SECRET_ACCESS_KEY=c2Vj+/#t=\r",
            "#!/bin/sh\n export\tAWS_ACCESS_KEY_ID='id' # ours\nAWS_SECRET_ACCESS_KEY=\"c2Vj+/#t=\";",
            "export AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=c2Vj+/#t= # it's new",
            "export AWS_ACCESS_KEY_ID=id; export AWS_SECRET_ACCESS_KEY=c2Vj+/#t=;",
            "[default]\n; ours\naws_access_key_id = id\naws_secret_access_key = c2Vj+/#t=\n",
        ] {
            assert_eq!(parsed(text.as_bytes()), expected, "{text:?}");
            let units = || "\u{feff}".encode_utf16().chain(text.encode_utf16());
            assert_eq!(parsed(&Vec::from_iter(units().flat_map(u16::to_le_bytes))), expected);
            assert_eq!(parsed(&Vec::from_iter(units().flat_map(u16::to_be_bytes))), expected);
        }
    }

    #[test]
    fn a_value_is_taken_as_it_stands() {
        for (written, value) in [
            (&b" c2VjcmV0=="[..], "c2VjcmV0=="),
            (b"two words # caf\xe9", "two words"),
            (b" # none yet", ""),
            (b" AWS_TOKEN=next", ""),
            (b"pa$$word", "pa$$word"),
            (br"'$a \b #c'", r"$a \b #c"),
            (br#""a\"\\\$\n""#, r#"a"\$\n"#),
        ] {
            assert_eq!(parsed(&[b"AWS_SECRET_ACCESS_KEY=", written].concat())[0].1, value);
        }
    }

    #[test]
    fn a_mistake_is_located_and_never_quoted() {
        for (text, complaint) in [
            (&b"\nhunter2"[..], "line 2: expected NAME=VALUE"),
            (b"AWS_TOKEN: hunter2=", "line 1: expected NAME=VALUE"),
            (b"AWS_TOKEN='a'hunter2", "line 1: expected NAME=VALUE"),
            (b"#\r\nAWS_TOKEN=\"hunter2\r\n", "line 2: a quote is not closed"),
            (b"AWS_TOKEN=$(cat hunter2)", "line 1: AWS_TOKEN is not expanded"),
            (b"AWS_TOKEN=hunter2\xe9", "line 1: AWS_TOKEN is not UTF-8"),
            ("AWS_TOKEN=“hunter2”".as_bytes(), "line 1: AWS_TOKEN needs plain quotes"),
            (b"[a]\nAWS_TOKEN=hunter2\n[b]", "line 3 starts a second profile"),
            (b"A\0=\0", "it is not text"),
        ] {
            let error = parse(&decode(text)).unwrap_err().to_string();
            assert!(error.starts_with(complaint) && !error.contains("hunter2"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_parses_or_gets_one_line(text in "(AWS_TOKEN=|export |[ ='\"#;\\\\\n\u{a0}é]){0,12}") {
            if let Err(error) = parse(&text) {
                prop_assert!(error.to_string().starts_with("line "));
            }
        }
    }
}
