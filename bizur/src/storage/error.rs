//! Why a node's data cannot be opened or used.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::Engine;

/// Says what was found. The server words it for the operator, with the remedy.
#[derive(Debug)]
pub enum StorageError {
    InUse(PathBuf),
    NotADataDirectory(PathBuf),
    NewerFormat {
        path: PathBuf,
        format: u32,
    },
    WrongEngine {
        path: PathBuf,
        found: Engine,
    },
    /// Something that was stored is lost or changed.
    Damaged {
        path: PathBuf,
        reason: String,
    },
    /// The system refused a read or a write, which says nothing against the data.
    Disk {
        path: PathBuf,
        kind: io::ErrorKind,
        reason: String,
    },
    /// One of several directories that are salvaged together failed.
    Unreadable(String),
}

impl StorageError {
    /// Tells damage from other failures of the directory at `path`.
    pub(super) fn at(path: &Path, cause: &io::Error) -> Self {
        let (path, kind, reason) = (path.into(), cause.kind(), cause.to_string());
        // ext4 and XFS report their own damage with the last two.
        let errno = cause.raw_os_error().map(Errno::from_raw);
        if kind == io::ErrorKind::InvalidData
            || matches!(errno, Some(Errno::EIO | Errno::EUCLEAN | Errno::EBADMSG))
        {
            return Self::Damaged { path, reason };
        }
        Self::Disk { path, kind, reason }
    }
}
