//! What the journals need from a disk. Tests put a faulty one here.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::files::{must_exist, read_uncached};

pub(super) const JOURNALS: [&str; 2] = ["journal-a", "journal-b"];
pub(super) const PROGRESS: &str = "progress";
/// What a journal holds before the other takes over. A single larger commit still fits.
const JOURNAL_BYTES: usize = 8 << 20;

/// One file. A power cut keeps or loses each sector that was written since the last sync.
pub(super) trait Device: Send + Sync {
    fn read_all(&self) -> io::Result<Bytes>;
    fn write_at(&self, bytes: &[u8], offset: usize) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<usize>;
    fn truncate(&self, bytes: usize) -> io::Result<()>;
}

pub(super) struct Devices {
    pub(super) journals: [Arc<dyn Device>; 2],
    pub(super) progress: Arc<dyn Device>,
    pub(super) journal_bytes: usize,
}

impl Devices {
    pub(super) fn open(directory: &Path) -> io::Result<Self> {
        let open = |name, flags| DiskFile::open(directory.join(name), flags);
        // Nothing reads a journal while it is in use, so the page cache is only in the way.
        let [a, b] = JOURNALS.map(|name| open(name, OFlag::O_DIRECT));
        let progress = open(PROGRESS, OFlag::empty())?;
        Ok(Self { journals: [a?, b?], progress, journal_bytes: JOURNAL_BYTES })
    }

    pub(super) fn journal(&self, filling: u64) -> &Arc<dyn Device> {
        &self.journals[journal_of(filling)]
    }
}

/// Fillings take turns in the journals.
pub(super) fn journal_of(filling: u64) -> usize {
    (filling % 2) as usize
}

struct DiskFile {
    path: PathBuf,
    file: File,
}

impl DiskFile {
    fn open(path: PathBuf, flags: OFlag) -> io::Result<Arc<dyn Device>> {
        let file = must_exist(&path, File::options().read(true).write(true).open(&path))?;
        let _where_supported = fcntl(&file, FcntlArg::F_SETFL(flags));
        Ok(Arc::new(Self { path, file }))
    }
}

impl Device for DiskFile {
    /// By name, so that it reads what the next start would.
    fn read_all(&self) -> io::Result<Bytes> {
        must_exist(&self.path, read_uncached(&self.path)).map(Bytes::from)
    }

    fn write_at(&self, bytes: &[u8], offset: usize) -> io::Result<()> {
        match self.file.write_all_at(bytes, offset as u64) {
            Err(not_directly) if not_directly.kind() == io::ErrorKind::InvalidInput => {
                fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
                self.file.write_all_at(bytes, offset as u64)
            }
            written => written,
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn size(&self) -> io::Result<usize> {
        Ok(self.file.metadata()?.len() as usize)
    }

    fn truncate(&self, bytes: usize) -> io::Result<()> {
        self.file.set_len(bytes as u64)
    }
}
