//! The file that says what a data directory is.

use std::io;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::Engine;
use super::files::read_text;

pub(super) const MARKER: &str = "FORMAT";
pub(super) const FORMAT: u32 = 2;
const HEADING: &str = "bizur data directory\nformat ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Marker {
    Missing,
    Known {
        format: u32,
        engine: Engine,
    },
    Newer {
        format: u32,
    },
    /// Damaged, or another program's.
    Garbled,
}

impl Marker {
    pub(super) fn read(directory: &Path) -> io::Result<Self> {
        Ok(read_text(&directory.join(MARKER))?.map_or(Self::Missing, |text| Self::parse(&text)))
    }

    fn parse(found: &str) -> Self {
        for format in 1..=FORMAT {
            for engine in [Engine::Fjall, Engine::Sled] {
                if found == text(format, engine) {
                    return Self::Known { format, engine };
                }
            }
        }
        let number = found.strip_prefix(HEADING).and_then(|rest| rest.lines().next()?.parse().ok());
        // One flipped bit turns a 2 into a 3.
        let fails_check = found.rfind("check ").is_some_and(|at| checked(&found[..at]) != found);
        match number {
            Some(format) if format > FORMAT && !fails_check => Self::Newer { format },
            _ => Self::Garbled,
        }
    }
}

pub(super) fn text(format: u32, engine: Engine) -> String {
    let lines = format!("{HEADING}{format}\nengine {engine}\n");
    if format == 1 { lines } else { checked(&lines) }
}

fn checked(lines: &str) -> String {
    format!("{lines}check {:016x}\n", xxh3_64(lines.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_passes_for_another_marker() {
        let whole = text(FORMAT, Engine::Sled);
        assert_eq!(Marker::parse(&whole), Marker::Known { format: FORMAT, engine: Engine::Sled });
        for bit in 0..8 * whole.len() {
            let mut bytes = whole.clone().into_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Marker::parse(&String::from_utf8_lossy(&bytes)), Marker::Garbled, "{bit}");
        }
        assert_eq!(Marker::parse(&text(3, Engine::Sled)), Marker::Newer { format: 3 });
    }
}
