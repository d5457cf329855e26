//! The cluster's secret, and the file that holds it.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use ring::hkdf;
use ring::rand::SystemRandom;

use crate::address::is_blank;

const MIN_CHARS: usize = 16;
const FILE_BYTES: usize = 4096;

/// One line of random text that all nodes and clients of a cluster share.
///
/// Whoever holds it is trusted with everything.
#[derive(Clone)]
pub struct Secret(String);

/// Why a secret file could not be read or made. The file is left as it was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SecretError {
    /// There is no such file.
    #[error("there is no secret file at {0:?}; copy it there from a node of the cluster")]
    Missing(PathBuf),
    /// [`Secret::create`] found a file in its way.
    #[error("{0:?} already exists and was kept; a cluster that uses it would not take another")]
    Exists(PathBuf),
    /// The file holds something else than a secret.
    #[error("{path:?} is not a secret file: {reason}; copy it again from a node of the cluster")]
    Malformed {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The system refused.
    #[error("cannot use the secret file {path:?}: {cause}; check its path and permissions")]
    Io {
        /// The file.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
}

impl Secret {
    /// A new secret of 256 random bits.
    pub fn generate() -> Secret {
        Secret(random_bytes::<32>().iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// Reads a secret file. White space around the line and a byte order mark do not matter.
    pub fn read(path: &Path) -> Result<Secret, SecretError> {
        let mut contents = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES as u64 + 1).read_to_end(&mut contents))
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::NotFound => SecretError::Missing(path.into()),
                _ => SecretError::Io { path: path.into(), cause },
            })?;
        Self::parse(&contents)
            .map_err(|reason| SecretError::Malformed { path: path.into(), reason })
    }

    /// Writes a new secret to a file of mode 0600, making its directory if needed. Never
    /// overwrites.
    pub fn create(path: &Path) -> Result<Secret, SecretError> {
        let secret = Self::generate();
        match secret.write_new(path) {
            Ok(()) => Ok(secret),
            Err(_) if path.is_symlink() || path.exists() => Err(SecretError::Exists(path.into())),
            Err(cause) => Err(SecretError::Io { path: path.into(), cause }),
        }
    }

    /// Reads the file, or creates it if it is missing. Processes that race all get one secret.
    pub fn read_or_create(path: &Path) -> Result<Secret, SecretError> {
        match Self::read(path) {
            Err(SecretError::Missing(_)) => match Self::create(path) {
                Err(SecretError::Exists(_)) => Self::read(path),
                created => created,
            },
            read => read,
        }
    }

    /// A key for one purpose, which tells nothing about the keys for others.
    pub(crate) fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut key = [0; 32];
        hkdf::Salt::new(hkdf::HKDF_SHA256, b"bizur")
            .extract(self.0.as_bytes())
            .expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
            .and_then(|material| material.fill(&mut key))
            .expect("SHA-256 gives 32 bytes");
        key
    }

    fn parse(contents: &[u8]) -> Result<Secret, &'static str> {
        if contents.len() > FILE_BYTES {
            return Err("it is larger than 4096 bytes");
        }
        let text = decode_text(contents).ok_or("it is not text")?;
        let line = text.trim_matches(is_blank);
        if line.is_empty() {
            Err("it is empty")
        } else if line.contains(['\n', '\r']) {
            Err("it has more than one line")
        } else if line.contains(char::is_control) {
            Err("it is not text")
        } else if line.chars().count() < MIN_CHARS {
            Err("it has fewer than 16 characters")
        } else {
            Ok(Secret(line.to_owned()))
        }
    }

    /// Links a finished file into place, so that nobody ever reads half a secret.
    fn write_new(&self, path: &Path) -> io::Result<()> {
        let directory = path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
        let draft = directory.join(format!(".secret-{:x}", u64::from_ne_bytes(random_bytes())));
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        let linked = writeln!(file, "{}", self.0)
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::hard_link(&draft, path));
        fs::remove_file(&draft).and(linked)?;
        File::open(directory)?.sync_all()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// UTF-8, or UTF-16 after its byte order mark, which is how PowerShell saves text.
fn decode_text(contents: &[u8]) -> Option<String> {
    let unit = match contents {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(contents.to_vec()).ok(),
    };
    let (pairs, []) = contents.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// Bytes from the operating system's generator.
pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    use ring::rand::SecureRandom;
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has a random number generator");
    bytes
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const LINE: &str = "0123456789abcdef";

    #[test]
    fn how_an_editor_saved_the_line_does_not_matter() {
        for saved in ["@", "@\n", "@\r\n", "\u{feff}@\r\n", "\n  @ \n\n"] {
            let saved = saved.replace('@', LINE);
            assert_eq!(Secret::parse(saved.as_bytes()).unwrap().0, LINE, "{saved:?}");
        }
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let saved: Vec<u8> =
                format!("\u{feff}{LINE}\r\n").encode_utf16().flat_map(unit).collect();
            assert_eq!(Secret::parse(&saved).unwrap().0, LINE);
        }
    }

    #[test]
    fn what_is_no_secret_is_refused() {
        for (contents, reason) in [
            (b" \n".to_vec(), "it is empty"),
            (b"password\n".to_vec(), "it has fewer than 16 characters"),
            (format!("{LINE}\n{LINE}").into(), "it has more than one line"),
            (vec![0; 64], "it is not text"),
            (vec![0x80; 64], "it is not text"),
            (vec![b'a'; FILE_BYTES + 1], "it is larger than 4096 bytes"),
        ] {
            assert_eq!(Secret::parse(&contents).unwrap_err(), reason);
        }
    }

    #[test]
    fn a_created_file_is_private_and_never_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("new, folder/secret");
        assert!(matches!(Secret::read(&path), Err(SecretError::Missing(_))));
        let secret = Secret::create(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(matches!(Secret::create(&path), Err(SecretError::Exists(_))));
        assert_eq!(Secret::read(&path).unwrap().0, secret.0);
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
    }

    #[test]
    fn siblings_that_race_to_create_it_agree() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("config/secret");
        let start = std::sync::Barrier::new(8);
        let race = || {
            start.wait();
            Secret::read_or_create(&path).unwrap().0
        };
        std::thread::scope(|scope| {
            for sibling in [(); 8].map(|()| scope.spawn(race)) {
                assert_eq!(sibling.join().unwrap(), Secret::read(&path).unwrap().0);
            }
        });
    }

    #[test]
    fn derived_keys_are_pinned() {
        let key = Secret(LINE.into()).derive("authority");
        assert_eq!(key[..8], [0x1d, 0x94, 0x37, 0x06, 0xb7, 0xfe, 0xbe, 0x8f]);
    }
}
