//! The contents of damaged data directories, kept in `damaged/N` until they are no longer needed.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::files::{create_durably, numbered_names, sync_directory};

const ASIDE: &str = "damaged";
/// Where contents go until all of them are there.
const MOVING: &str = "moving";
/// What outlasts a directory's contents: these, the filesystem's own, and the server's notes.
pub(super) const LASTING: [&str; 4] = [ASIDE, "lost+found", "CLUSTER", "CLUSTER.new"];

pub(super) fn is_unfinished(directory: &Path) -> bool {
    directory.join(ASIDE).join(MOVING).exists()
}

/// Also finishes what a crash interrupted.
pub(super) fn move_contents(directory: &Path) -> io::Result<()> {
    let aside = directory.join(ASIDE);
    let moving = aside.join(MOVING);
    create_durably(&moving, 0o700)?;
    for entry in fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()? {
        if LASTING.iter().all(|name| entry.file_name() != *name) {
            fs::rename(entry.path(), moving.join(entry.file_name()))?;
        }
    }
    sync_directory(&moving)?;
    sync_directory(directory)?;
    let number = numbered_names(&aside, "")?.last().map_or(1, |last| last.saturating_add(1));
    fs::rename(moving, aside.join(number.to_string()))?;
    sync_directory(&aside)
}

/// The oldest first.
pub(super) fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let aside = directory.join(ASIDE);
    Ok(numbered_names(&aside, "")?.iter().map(|number| aside.join(number.to_string())).collect())
}

pub(super) fn discard(directory: &Path) -> io::Result<()> {
    list(directory)?.iter().try_for_each(fs::remove_dir_all)?;
    let _unless_it_holds_more = fs::remove_dir(directory.join(ASIDE));
    sync_directory(directory)
}
