//! How much room a node has.

use std::fs::File;
use std::io;

use crate::Space;
use crate::reserve::reserve_inodes;

pub(super) struct Room {
    pub(super) bytes: Space,
    /// Never true of a filesystem that makes inodes as it goes, and so counts none.
    pub(super) is_short_of_inodes: bool,
}

impl Room {
    pub(super) fn around(file: &File) -> io::Result<Self> {
        let filesystem = nix::sys::statvfs::fstatvfs(file)?;
        let reserve = reserve_inodes(filesystem.files());
        let bytes = Space {
            total_bytes: filesystem.blocks() * filesystem.fragment_size(),
            free_bytes: filesystem.blocks_available() * filesystem.fragment_size(),
        };
        Ok(Self { bytes, is_short_of_inodes: filesystem.files_available() < reserve })
    }

    pub(super) fn in_memory() -> io::Result<Self> {
        let report = std::fs::read_to_string("/proc/meminfo")?;
        let bytes_of = |name: &str| {
            let figure =
                report.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
            let kibibytes = figure.and_then(|figure| figure.trim().parse::<u64>().ok());
            kibibytes
                .map(|n| n << 10)
                .ok_or_else(|| io::Error::other("/proc/meminfo is incomplete"))
        };
        let bytes =
            Space { total_bytes: bytes_of("MemTotal:")?, free_bytes: bytes_of("MemAvailable:")? };
        Ok(Self { bytes, is_short_of_inodes: false })
    }

    /// Bytes are of no use without inodes.
    pub(super) fn usable(&self) -> Space {
        let free_bytes = if self.is_short_of_inodes { 0 } else { self.bytes.free_bytes };
        Space { free_bytes, ..self.bytes }
    }
}
