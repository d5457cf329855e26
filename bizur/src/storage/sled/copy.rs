//! A copy of sled's files, which sled may change and choke on.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;

use super::open_database;
use crate::Space;
use crate::storage::files::{damage, open_uncached, unless_missing};
use crate::storage::space::Room;

/// Left in a copy on which sled panicked, for a program that does not survive a panic.
const PANICKED: &str = "PANICKED";

thread_local! {
    static ON_TRIAL: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
}

/// Removed when it is dropped.
pub(super) struct Trial(pub(super) PathBuf);

impl Trial {
    pub(super) fn empty(records: &Path) -> io::Result<Self> {
        let path = records.with_extension("trial");
        if path.join(PANICKED).exists() {
            return Err(damage("sled crashed on the copy of its `records` in `records.trial`"));
        }
        unless_missing(fs::remove_dir_all(&path))?;
        Ok(Self(path))
    }

    /// `None` if the copy would leave less free than `spare_bytes` asks for.
    pub(super) fn beside(
        records: &Path,
        spare_bytes: fn(&Space) -> u64,
    ) -> io::Result<Option<Self>> {
        let (trial, bytes) = (Self::empty(records)?, bytes_in(records)?);
        let space = Room::around(&File::open(records)?)?.usable();
        if space.free_bytes < bytes + spare_bytes(&space) {
            return Ok(None);
        }
        match copy(records, &trial.0) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(None),
            copied => copied.map(|()| Some(trial)),
        }
    }

    pub(super) fn run<T>(self, job: impl FnOnce(&sled::Db) -> io::Result<T>) -> io::Result<T> {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let next = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                if let Ok(Some(path)) = ON_TRIAL.try_with(RefCell::take)
                    && panic.location().is_some_and(|at| at.file().contains("/sled-"))
                {
                    let _ = File::create(path.join(PANICKED));
                }
                next(panic)
            }));
        });
        ON_TRIAL.set(Some(self.0.clone()));
        let outcome = unless_sled_panics(|| job(&open_database(&self.0)?));
        ON_TRIAL.set(None);
        outcome
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let _or_next_time = fs::remove_dir_all(&self.0);
    }
}

pub(super) fn unless_sled_panics<T>(job: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let outcome = panic::catch_unwind(AssertUnwindSafe(job));
    outcome.unwrap_or_else(|_| Err(damage("sled cannot make sense of its `records`")))
}

pub(super) fn bytes_in(records: &Path) -> io::Result<u64> {
    Ok(files_in(records)?.iter().map(|(_, bytes)| bytes).sum())
}

/// Each file's path within `records`, and its size.
pub(super) fn files_in(records: &Path) -> io::Result<Vec<(PathBuf, u64)>> {
    let mut files = Vec::new();
    for folder in ["", "blobs"].map(Path::new) {
        for entry in unless_missing(fs::read_dir(records.join(folder)))?.into_iter().flatten() {
            let entry = entry?;
            // sled removes the files of replaced pages when it pleases.
            if let Some(file) = unless_missing(entry.metadata())?.filter(|it| it.is_file()) {
                files.push((folder.join(entry.file_name()), file.len()));
            }
        }
    }
    Ok(files)
}

fn copy(records: &Path, target: &Path) -> io::Result<()> {
    fs::create_dir_all(target.join("blobs"))?;
    for (name, _) in files_in(records)? {
        if let Some(mut file) = unless_missing(open_uncached(&records.join(&name)))? {
            io::copy(&mut file, &mut File::create(target.join(name))?)?;
        }
    }
    Ok(())
}
