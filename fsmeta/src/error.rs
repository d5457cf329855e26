//! Why an operation failed, and the errno that programs expect for it.

/// The result of a filesystem operation.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed. Only `Cluster(Unknown)` leaves open whether it took effect.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotADirectory,
    #[error("is a directory")]
    IsADirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("not permitted on this kind of file")]
    NotPermitted,
    #[error("the file has too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the file was removed and its space reclaimed")]
    Stale,
    #[error("the handle is not open")]
    BadHandle,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("the extended attribute is too large")]
    AttributeTooLarge,
    #[error("the extended attribute's name is empty or too long")]
    AttributeName,
    #[error("the file has too many extended attributes")]
    TooManyAttributes,
    #[error("not supported")]
    Unsupported,
    #[error("nothing lies at or after that offset")]
    PastEnd,
    #[error("someone else holds a conflicting lock")]
    WouldBlock,
    #[error("the wait was interrupted")]
    Interrupted,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("this mount was silent for too long and lost its lock; open the file again")]
    LockLost,
    #[error("no space is left; delete files or add nodes")]
    NoSpace,
    #[error("the directory's quota is used up")]
    QuotaExceeded,
    #[error("a directory or a hard link cannot enter or leave a quota")]
    CrossesQuota,
    #[error("{0}")]
    Declined(String),
    #[error("the filesystem is damaged: {0}; run `bizurfs fsck`")]
    Corrupt(String),
    #[error("{0}; upgrade bizurfs on this host")]
    Incompatible(String),
    #[error("object store: {0}")]
    ObjectStore(String),
    #[error("the filesystem is being restored; wait for `bizurfs restore`, or run it again")]
    BeingRestored,
    #[error("{0}")]
    Backup(String),
    #[error(transparent)]
    Cluster(bizur::Error),
}

impl Error {
    /// The error number for a system call that failed this way.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotADirectory => libc::ENOTDIR,
            Self::IsADirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::Invalid => libc::EINVAL,
            Self::NotPermitted => libc::EPERM,
            Self::TooManyLinks => libc::EMLINK,
            Self::FileTooLarge => libc::EFBIG,
            Self::Stale | Self::Cluster(bizur::Error::NoSuchSnapshot) => libc::ESTALE,
            Self::BadHandle => libc::EBADF,
            Self::NoAttribute => libc::ENODATA,
            Self::AttributeTooLarge => libc::E2BIG,
            Self::AttributeName => libc::ERANGE,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::PastEnd => libc::ENXIO,
            Self::WouldBlock => libc::EAGAIN,
            Self::Interrupted => libc::EINTR,
            Self::TooManyLocks => libc::ENOLCK,
            Self::NoSpace | Self::TooManyAttributes => libc::ENOSPC,
            Self::QuotaExceeded => libc::EDQUOT,
            Self::CrossesQuota => libc::EXDEV,
            Self::Cluster(bizur::Error::ReadOnly) => libc::EROFS,
            Self::Cluster(bizur::Error::Barred(_)) => libc::EACCES,
            Self::LockLost
            | Self::Corrupt(_)
            | Self::Incompatible(_)
            | Self::ObjectStore(_)
            | Self::BeingRestored
            | Self::Backup(_)
            | Self::Declined(_)
            | Self::Cluster(_) => libc::EIO,
        }
    }
}

impl From<bizur::Error> for Error {
    fn from(error: bizur::Error) -> Self {
        match error {
            bizur::Error::NoSpace => Self::NoSpace,
            other => Self::Cluster(other),
        }
    }
}
