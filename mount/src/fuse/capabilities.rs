//! What we ask of the kernel when a session starts.

use std::io;

use fuser::{InitFlags, KernelConfig};

/// Without these a promise would be broken silently. Linux has had them all since 5.11.
const REQUIRED: InitFlags = LOCKS
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_AUTO_INVAL_DATA)
    .union(InitFlags::FUSE_ATOMIC_O_TRUNC);

const LOCKS: InitFlags = InitFlags::FUSE_POSIX_LOCKS.union(InitFlags::FUSE_FLOCK_LOCKS);

/// These save requests, except the last, which lets a file opened with `O_APPEND` be mapped.
const WELCOME: InitFlags = InitFlags::FUSE_PARALLEL_DIROPS
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);

/// The most that one write request carries, and so the largest atomic append.
pub const WRITE_BYTES: u32 = 1 << 20;

/// Read-ahead, write-back and release requests in flight at once.
const BACKGROUND_REQUESTS: u16 = 128;

pub fn negotiate(
    config: &mut KernelConfig,
    lends_names: bool,
    is_registered: bool,
) -> io::Result<()> {
    let too_old = |missing| {
        io::Error::other(format!("this kernel's FUSE lacks {missing}; use Linux 5.11 or later"))
    };
    let mut wanted = REQUIRED | (WELCOME & config.capabilities());
    wanted.set(InitFlags::FUSE_DO_READDIRPLUS, lends_names);
    // Without a registration nothing could hold a lock, so the kernel keeps them to itself.
    wanted.set(LOCKS, is_registered);
    config.add_capabilities(wanted).map_err(|missing| too_old(format!("{missing:?}")))?;
    // A file handle would name a node, which may mean nothing after a remount. Linux 6.9 has this.
    config.add_capabilities(InitFlags::FUSE_NO_EXPORT_SUPPORT).ok();
    // This takes Linux 6.12 and `allow_other`.
    config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP).ok();
    config.set_max_write(WRITE_BYTES).map_err(|_| too_old("large writes".into()))?;
    config.set_max_background(BACKGROUND_REQUESTS).map_err(|_| too_old("read-ahead".into()))?;
    Ok(())
}
