//! The data directory: who may open it, and with which engine.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{sync_directory, unless_missing};
use super::fjall::FjallStorage;
use super::journaled::{JOURNALS, Journaled};
use super::payloads::PayloadFiles;
use super::sled::SledStorage;
use super::{Engine, Storage};
use crate::ServerError;

const FORMAT: u32 = 1;
const HEADING: &str = "bizur data directory";
const MARKER: &str = "FORMAT";
/// The marker's name until the directory is complete. No node has run on it yet.
const DRAFT_MARKER: &str = "FORMAT.new";
const MARKER_BYTES: u64 = 4096;
const RECORDS: &str = "records";
const BLOBS: &str = "blobs";

/// A data directory, locked against other nodes for as long as this lives.
pub(super) struct Directory {
    path: PathBuf,
    /// The lock is on the directory itself, so that a refusal leaves no file behind.
    handle: File,
}

impl Directory {
    pub(super) fn lock(path: &Path) -> Result<Self, ServerError> {
        let failed = |cause| ServerError::disk(path, &cause);
        let path = std::path::absolute(path).map_err(failed)?;
        if path.exists() && !path.is_dir() {
            return Err(ServerError::NotADataDirectory(path));
        }
        create_durably(&path, 0o700).map_err(failed)?;
        let handle = File::open(&path).map_err(failed)?;
        match handle.try_lock() {
            Ok(()) => Ok(Self { path, handle }),
            Err(TryLockError::WouldBlock) => Err(ServerError::InUse(path)),
            Err(TryLockError::Error(cause)) => Err(failed(cause)),
        }
    }

    /// Opens what is stored here, or sets an empty directory up.
    pub(super) fn open(
        &self,
        wanted: Option<Engine>,
    ) -> Result<(Arc<dyn Storage>, PayloadFiles), ServerError> {
        let failed = |cause| ServerError::disk(&self.path, &cause);
        let Some(marker) = self.read_marker().map_err(failed)? else {
            if !self.is_unused().map_err(failed)? {
                return Err(ServerError::NotADataDirectory(self.path.clone()));
            }
            return self.set_up(wanted.unwrap_or_default()).map_err(failed);
        };
        let found = self.engine_in(&marker)?;
        if wanted.is_some_and(|wanted| wanted != found) {
            return Err(ServerError::WrongEngine { path: self.path.clone(), found });
        }
        let mut parts = [RECORDS].iter().chain(&JOURNALS);
        if let Some(part) = parts.find(|part| !self.path.join(part).exists()) {
            return Err(failed(io::Error::other(format!("its `{part}` is gone"))));
        }
        self.open_parts(found).map_err(failed)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn handle(&self) -> &File {
        &self.handle
    }

    fn read_marker(&self) -> io::Result<Option<String>> {
        let Some(file) = unless_missing(File::open(self.path.join(MARKER)))? else {
            return Ok(None);
        };
        let mut marker = Vec::new();
        file.take(MARKER_BYTES).read_to_end(&mut marker)?;
        Ok(Some(String::from_utf8_lossy(&marker).into_owned()))
    }

    fn engine_in(&self, marker: &str) -> Result<Engine, ServerError> {
        let foreign = || ServerError::NotADataDirectory(self.path.clone());
        let mut lines = marker.lines();
        lines.next().filter(|line| *line == HEADING).ok_or_else(foreign)?;
        let mut field = |name| lines.next().and_then(|line| line.strip_prefix(name));
        let format: u32 = field("format ").and_then(|n| n.parse().ok()).ok_or_else(foreign)?;
        if format > FORMAT {
            return Err(ServerError::NewerFormat { path: self.path.clone(), format });
        }
        let name = field("engine ").filter(|_| format == FORMAT);
        let mut engines = [Engine::Fjall, Engine::Sled].into_iter();
        engines.find(|engine| Some(engine.name()) == name).ok_or_else(foreign)
    }

    /// Whether there is nothing here but a new filesystem's own, and an unfinished set-up.
    fn is_unused(&self) -> io::Result<bool> {
        let unfinished = self.path.join(DRAFT_MARKER).exists();
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let mut parts = [DRAFT_MARKER, RECORDS, BLOBS].iter().chain(&JOURNALS);
            let ours = unfinished && parts.any(|part| name == *part);
            if !ours && name != "lost+found" {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn set_up(&self, engine: Engine) -> io::Result<(Arc<dyn Storage>, PayloadFiles)> {
        let draft = self.path.join(DRAFT_MARKER);
        let mut marker = File::create(&draft)?;
        marker.write_all(format!("{HEADING}\nformat {FORMAT}\nengine {engine}\n").as_bytes())?;
        marker.sync_all()?;
        self.handle.sync_all()?;
        unless_missing(fs::remove_dir_all(self.path.join(RECORDS)))?;
        let parts = self.open_parts(engine)?;
        fs::rename(draft, self.path.join(MARKER))?;
        self.handle.sync_all()?;
        Ok(parts)
    }

    fn open_parts(&self, engine: Engine) -> io::Result<(Arc<dyn Storage>, PayloadFiles)> {
        let path = self.path.join(RECORDS);
        let engine: Arc<dyn Storage> = match engine {
            Engine::Fjall => Arc::new(FjallStorage::open(&path)?),
            Engine::Sled => Arc::new(SledStorage::open(&path)?),
        };
        let records = Arc::new(Journaled::open(&self.path, engine)?);
        let payloads = PayloadFiles::open(self.path.join(BLOBS))?;
        self.handle.sync_all()?;
        Ok((records, payloads))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the handle.
        let _ = self.handle.unlock();
    }
}

/// Makes a directory and its missing parents such that a power cut cannot lose them.
fn create_durably(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_durably(parent, 0o755)?;
    DirBuilder::new().recursive(true).mode(mode).create(path)?;
    sync_directory(parent)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(path: &Path, engine: Option<Engine>) -> Result<(), ServerError> {
        Directory::lock(path)?.open(engine).map(drop)
    }

    /// Opens a directory that holds `files`, expects a refusal, and checks that nothing changed.
    fn refusal(files: &[(&str, &str)], engine: Option<Engine>) -> ServerError {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            fs::write(root.path().join(name), contents).unwrap();
        }
        let error = open(root.path(), engine).unwrap_err();
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), files.len());
        for (name, contents) in files {
            assert_eq!(fs::read_to_string(root.path().join(name)).unwrap(), *contents);
        }
        error
    }

    #[test]
    fn the_marker_is_pinned_and_names_the_engine_for_later_starts() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("new, nested/data/");
        open(&path, Some(Engine::Sled)).unwrap();
        let marker = fs::read_to_string(path.join(MARKER)).unwrap();
        assert_eq!(marker, "bizur data directory\nformat 1\nengine sled\n");
        assert_eq!(Directory::lock(&path).unwrap().engine_in(&marker).unwrap(), Engine::Sled);
    }

    #[test]
    fn a_directory_in_use_is_refused_until_it_is_released() {
        let root = tempfile::tempdir().unwrap();
        let first = Directory::lock(root.path()).unwrap();
        assert!(matches!(open(root.path(), None), Err(ServerError::InUse(_))));
        drop(first);
        open(root.path(), None).unwrap();
    }

    #[test]
    fn newer_foreign_and_damaged_directories_are_refused_untouched() {
        let newer = [(MARKER, "bizur data directory\nformat 2\nanything")];
        assert!(matches!(refusal(&newer, None), ServerError::NewerFormat { format: 2, .. }));
        for foreign in [("thesis.tex", "draft"), (MARKER, "A4"), (RECORDS, "")] {
            assert!(matches!(refusal(&[foreign], None), ServerError::NotADataDirectory(_)));
        }
        let sled = [(MARKER, "bizur data directory\nformat 1\nengine sled\n")];
        let error = refusal(&sled, Some(Engine::Fjall));
        assert!(matches!(error, ServerError::WrongEngine { found: Engine::Sled, .. }));
        assert!(refusal(&sled, None).to_string().contains("`records` is gone"));
    }

    #[test]
    fn an_interrupted_set_up_starts_over() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("lost+found")).unwrap();
        fs::create_dir(root.path().join(RECORDS)).unwrap();
        fs::write(root.path().join(RECORDS).join("0.jnl"), "torn").unwrap();
        fs::write(root.path().join(DRAFT_MARKER), "biz").unwrap();
        open(root.path(), None).unwrap();
        assert!(fs::read_to_string(root.path().join(MARKER)).unwrap().ends_with("fjall\n"));
    }
}
