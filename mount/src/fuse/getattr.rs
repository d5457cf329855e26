//! Reading attributes, which is also how the kernel checks its names and pages.

use std::mem::replace;
use std::sync::Arc;
use std::time::Instant;

use fsmeta::{Error, Filesystem, Handle, Result};

use super::caller::Caller;
use super::dentries::TimedAttr;
use super::directories::Directories;
use super::kernel_files::KernelFiles;
use super::lending::Lender;

pub struct AttributeReads {
    filesystem: Filesystem,
    lender: Arc<Lender>,
    directories: Arc<Directories>,
    files: Arc<KernelFiles>,
}

impl AttributeReads {
    pub fn new(
        filesystem: Filesystem,
        lender: Arc<Lender>,
        directories: Arc<Directories>,
        files: Arc<KernelFiles>,
    ) -> Self {
        Self { filesystem, lender, directories, files }
    }

    /// With a handle, the kernel is checking its pages before a read.
    pub async fn getattr(
        &self,
        node: u64,
        reader: Option<Handle>,
        caller: Caller,
    ) -> Result<TimedAttr> {
        let asked = Instant::now();
        if self.lender.has_gate(node) {
            return self.lender.pass_gate(node, caller, asked).await;
        }
        let creation = self.files.take_creation(self.directories.ino(node), caller);
        let stat = match (self.filesystem.getattr(self.directories.ino(node)).await, creation) {
            // An evicted mount's new file may be gone already. On ESTALE the kernel would repeat
            // the `open`, and make the file a second time.
            (Err(Error::Stale), Some(attr)) => return Ok(self.lender.unleased(attr)),
            (stat, _) => stat?,
        };
        let (ctime, reader) = (stat.attr.ctime, reader.and_then(|it| self.files.get(it).ok()));
        // A recall would void this reply, and the read would use pages from before both changes.
        if reader.is_some_and(|file| replace(&mut *file.ctime_at_read.lock(), ctime) != ctime) {
            return Ok(self.lender.unleased(stat.attr));
        }
        Ok(self.lender.leased(stat, None, asked))
    }
}
