//! The cluster's secret, and the credentials that stand in its place.

mod credential;
mod file;
mod rotation;

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ring::hkdf;
use ring::rand::SystemRandom;

pub use self::rotation::RotationStep;
use self::rotation::{NEXT, PREVIOUS};
use crate::address::is_blank;
use crate::codec::to_hex;
use crate::passport::{Authorities, Passport};
use crate::{Error, Grant};

const MIN_CHARS: usize = 16;
const FILE_BYTES: usize = 4096;
const DAMAGED_CREDENTIAL: &str = "its credential is damaged or cut short";

/// One line of random text that all nodes and clients of a cluster share.
///
/// Whoever holds it is trusted with everything. Others get a [credential](Secret::credential).
#[derive(Clone, PartialEq, Eq)]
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
    #[error("{path:?} is not a secret file: {reason}; {}", remedy(reason))]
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

fn remedy(reason: &str) -> &'static str {
    match reason {
        DAMAGED_CREDENTIAL => "ask the cluster's administrator for it again",
        _ => "copy it again from a node of the cluster",
    }
}

impl Secret {
    /// A new secret of 256 random bits.
    pub fn generate() -> Secret {
        Secret(to_hex(&random_bytes::<32>()))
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
        secret.save(path).map(|()| secret)
    }

    /// Writes this secret or credential as [`Secret::create`] does.
    pub fn save(&self, path: &Path) -> Result<(), SecretError> {
        match file::write_new(path, &self.0) {
            Ok(()) => Ok(()),
            Err(_) if path.is_symlink() || path.exists() => Err(SecretError::Exists(path.into())),
            Err(cause) => Err(SecretError::Io { path: path.into(), cause }),
        }
    }

    /// Signs a grant. The result stands in the secret's place, and allows only what the grant does.
    pub fn credential(&self, grant: &Grant) -> Result<Secret, Error> {
        match self.passport() {
            Some(_) => Err(Error::NeedsSecret),
            None => Ok(Secret(credential::to_text(&self.authorities()[0].issue(Some(grant))))),
        }
    }

    /// What it allows, if it is a credential.
    pub fn grant(&self) -> Option<Grant> {
        self.passport()?.checked_grant()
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
        derive(self.0.lines().next().unwrap_or_default(), purpose)
    }

    /// Those of the secret in use, and then those of any other that is accepted.
    pub(crate) fn authorities(&self) -> Vec<Authorities> {
        let mut lines = self.0.lines();
        let lines = lines.next().into_iter().chain(lines.filter_map(accepted_in));
        lines.map(|line| Authorities::new(|purpose| derive(line, purpose))).collect()
    }

    /// `None` unless it is a credential.
    pub(crate) fn passport(&self) -> Option<Passport> {
        credential::from_text(&self.0)
    }

    fn parse(contents: &[u8]) -> Result<Secret, &'static str> {
        if contents.len() > FILE_BYTES {
            return Err("it is larger than 4096 bytes");
        }
        let text = file::decode_text(contents).ok_or("it is not text")?;
        let text = text.trim_matches(is_blank);
        // Mail and terminals break a line of a credential's length.
        let whole = Secret(text.replace(is_blank, ""));
        if whole.0.contains(credential::PREFIX) {
            return whole.grant().map(|_| whole).ok_or(DAMAGED_CREDENTIAL);
        }
        let lines = text.split(['\n', '\r']).map(|line| line.trim_matches(is_blank));
        match Vec::from_iter(lines.filter(|line| !line.is_empty()))[..] {
            [] => Err("it is empty"),
            [only] => check_line(only).map(|()| Secret(only.into())),
            [first, second] if let Some(other) = accepted_in(second) => {
                check_line(first).and(check_line(other))?;
                Ok(Secret(format!("{first}\n{second}")))
            }
            _ => Err("it has more than one line"),
        }
    }
}

fn check_line(line: &str) -> Result<(), &'static str> {
    if line.contains(char::is_control) {
        Err("it is not text")
    } else if line.chars().count() < MIN_CHARS {
        Err("it has fewer than 16 characters")
    } else {
        Ok(())
    }
}

fn accepted_in(second_line: &str) -> Option<&str> {
    second_line.strip_prefix(NEXT).or(second_line.strip_prefix(PREVIOUS))
}

fn derive(line: &str, purpose: &str) -> [u8; 32] {
    let mut key = [0; 32];
    hkdf::Salt::new(hkdf::HKDF_SHA256, b"bizur")
        .extract(line.as_bytes())
        .expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
        .and_then(|material| material.fill(&mut key))
        .expect("SHA-256 gives 32 bytes");
    key
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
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
    use std::fs;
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
    fn a_credential_survives_editors_and_mail_but_no_damage() {
        let mut roster = crate::Roster::default();
        let name = "n".repeat(crate::limits::ROSTER_NAME_BYTES);
        roster.add_volume(&name, 254).unwrap();
        roster.add_credential("c", &name, crate::Access::ReadOnly).unwrap();
        let grant = roster.grant_of(u64::MAX, "c").unwrap();
        let credential = Secret::generate().credential(&grant).unwrap();
        assert_eq!(credential.credential(&grant), Err(Error::NeedsSecret));

        let text = &credential.0;
        let wrapped = text.as_bytes().chunks(10).collect::<Vec<_>>().join(&b"\r\n"[..]);
        let wide =
            format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [format!("\u{feff} {text}\r\n").into(), wrapped, wide] {
            assert_eq!(Secret::parse(&saved).unwrap().grant().as_ref(), Some(&grant));
        }
        for damaged in [&text[..text.len() - 2], &text.replace('3', "4"), &format!("\"{text}\"")] {
            let refusal = Secret::parse(damaged.as_bytes()).unwrap_err();
            assert_eq!(refusal, "its credential is damaged or cut short");
        }
    }

    #[test]
    fn a_rotation_accepts_the_new_secret_before_it_uses_it_and_keeps_the_mode() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("secret");
        let old = Secret::create(&path).unwrap().authorities()[0].id;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        let rotate = || {
            let step = Secret::rotate(&path).unwrap();
            let authorities = Secret::read(&path).unwrap().authorities();
            (step, Vec::from_iter(authorities.iter().map(|it| it.id)))
        };
        let (step, first) = rotate();
        assert_eq!((step, first[0]), (RotationStep::Announced, old));
        assert_eq!(rotate(), (RotationStep::Switched, vec![first[1], old]));
        assert_eq!(rotate(), (RotationStep::Finished, vec![first[1]]));
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }

    #[test]
    fn derived_keys_are_pinned() {
        let key = Secret(LINE.into()).derive("authority");
        assert_eq!(key[..8], [0x1d, 0x94, 0x37, 0x06, 0xb7, 0xfe, 0xbe, 0x8f]);
    }
}
