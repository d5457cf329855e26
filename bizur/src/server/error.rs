//! Why a node did not start, or stopped.

use std::io;
use std::path::PathBuf;

use crate::storage::StorageError;
use crate::{Address, Engine};

/// Why a node did not start, or stopped by itself. Each message names the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// The address could not be bound.
    #[error("cannot listen on {address}: {reason}")]
    Listen {
        /// The address asked for.
        address: Address,
        /// The system's answer, and what to do.
        reason: String,
    },
    /// Another node has the data directory open.
    #[error("the data directory {0:?} is in use; stop the process that has it, or choose another")]
    InUse(PathBuf),
    /// The path holds something else, which was left as it is.
    #[error("{0:?} is neither empty nor a Bizur data directory; choose a new or empty directory")]
    NotADataDirectory(PathBuf),
    /// A later release wrote the data directory, which was left as it is.
    #[error(
        "the data directory {path:?} has format {format}, which is newer; upgrade this program"
    )]
    NewerFormat {
        /// The data directory.
        path: PathBuf,
        /// The format that it has.
        format: u32,
    },
    /// The data directory was made with another engine than the one asked for.
    #[error("the data directory {path:?} uses the {found} engine; ask for that one, or for none")]
    WrongEngine {
        /// The data directory.
        path: PathBuf,
        /// The engine that it uses.
        found: Engine,
    },
    /// A node that was given no peers found the data of a node that has some.
    #[error(
        "the data directory {0:?} belongs to one node of a larger cluster; serve it with its peers"
    )]
    NotAlone(PathBuf),
    /// The data directory has lost or changed something that was stored, or has gone back to an
    /// earlier state. It was left as it is.
    #[error("the data directory {path:?} is damaged: {reason}")]
    Damaged {
        /// The data directory.
        path: PathBuf,
        /// What is damaged.
        reason: String,
    },
    /// Reading or writing failed. A failed write is never tried again: the node stops.
    #[error("cannot use the data directory {path:?}: {reason}")]
    Disk {
        /// The data directory.
        path: PathBuf,
        /// The system's answer, and what to do.
        reason: String,
    },
    /// The node's state, its options and its peers do not fit together, or the system refused it a
    /// thread or a file descriptor.
    #[error("{0}")]
    Stopped(String),
}

impl ServerError {
    pub(super) fn listen(address: &Address, cause: &io::Error) -> Self {
        let remedy = match cause.kind() {
            io::ErrorKind::AddrInUse => "stop the process that uses the port, or choose another",
            io::ErrorKind::PermissionDenied => "choose a port above 1023",
            _ => "give an address of this machine, or 0.0.0.0 for all of them",
        };
        Self::Listen { address: address.clone(), reason: format!("{cause}; {remedy}") }
    }

    pub(super) fn system(cause: impl Into<io::Error>) -> Self {
        Self::Stopped(format!("cannot run a node: {}; check the process's limits", cause.into()))
    }
}

impl From<StorageError> for ServerError {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::InUse(path) => Self::InUse(path),
            StorageError::NotADataDirectory(path) => Self::NotADataDirectory(path),
            StorageError::NewerFormat { path, format } => Self::NewerFormat { path, format },
            StorageError::WrongEngine { path, found } => Self::WrongEngine { path, found },
            StorageError::Damaged { path, reason } => Self::Damaged { path, reason },
            StorageError::Disk { path, kind, reason } => {
                Self::Disk { path, reason: format!("{reason}; {}", disk_remedy(kind)) }
            }
            StorageError::Unreadable(reason) => {
                Self::Stopped(format!("cannot read the data: {reason}"))
            }
        }
    }
}

fn disk_remedy(kind: io::ErrorKind) -> &'static str {
    use io::ErrorKind::*;
    match kind {
        StorageFull | QuotaExceeded => "free some space and start the node again",
        PermissionDenied | ReadOnlyFilesystem | NotADirectory | NotFound => {
            "check its path, owner and permissions"
        }
        _ => "check the disk; if other nodes hold the data, an empty directory is refilled",
    }
}
