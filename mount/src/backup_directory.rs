//! A directory as the target of backups.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, ReadDir};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use fsmeta::{BackupTarget, Error, Result};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;

const NAMES_PER_BATCH: usize = 1024;
const PARALLEL_SYNCS: usize = 16;

/// A backup has every user's files, so only its owner may read what is made here.
pub struct BackupDirectory {
    /// Absolute.
    root: PathBuf,
    /// The directories whose entries may not be on the disk yet.
    unsynced: Mutex<BTreeSet<PathBuf>>,
}

impl BackupDirectory {
    /// The directory is created with its first object.
    pub fn new(root: &Path) -> io::Result<Self> {
        let root = std::path::absolute(root)?;
        let mut unsynced = BTreeSet::new();
        // A new directory must be synced into its parent.
        for missing in root.ancestors().take_while(|path| !path.exists()) {
            unsynced.extend(missing.parent().map(Path::to_owned));
        }
        Ok(Self { root, unsynced: Mutex::new(unsynced) })
    }

    fn note_unsynced(&self, directory: &Path) {
        let below_root = directory.ancestors().take_while(|path| path.starts_with(&self.root));
        self.unsynced.lock().extend(below_root.map(Path::to_owned));
    }

    async fn change(
        &self,
        verb: &'static str,
        name: String,
        change: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let path = self.root.join(name);
        off_thread(verb, path.clone(), change).await?;
        path.parent().into_iter().for_each(|directory| self.note_unsynced(directory));
        Ok(())
    }
}

async fn off_thread<T: Send + 'static>(
    verb: &'static str,
    path: PathBuf,
    call: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let called = tokio::task::spawn_blocking(move || {
        call(&path).map_err(|error| format!("cannot {verb} {path:?}: {error}"))
    });
    called.await.unwrap_or_else(|error| Err(error.to_string())).map_err(Error::Backup)
}

/// `None` if the path does not exist.
fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// The contents are on the disk before they get their name, so a listing can be believed.
fn write_whole(path: &Path, contents: &[u8]) -> io::Result<()> {
    if let Some(directory) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    }
    let partial = path.with_added_extension(format!("{:016x}.partial", fastrand::u64(..)));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&partial)?;
    let written = file.write_all(contents).and_then(|()| file.sync_data());
    written.and_then(|()| fs::rename(&partial, path)).inspect_err(|_| _ = fs::remove_file(&partial))
}

/// What cannot be an object reads as empty, and so fails its checksum.
fn read_whole(path: &Path) -> io::Result<Option<Bytes>> {
    let Some(metadata) = if_found(fs::metadata(path))? else { return Ok(None) };
    if !metadata.is_file() || metadata.len() > bizur::limits::BLOB_BYTES as u64 {
        return Ok(Some(Bytes::new()));
    }
    match fs::read(path) {
        // A bad sector must not keep the other objects from being restored.
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(Some(Bytes::new())),
        read => if_found(read.map(Bytes::from)),
    }
}

/// A listing under way. It follows no symbolic link.
#[derive(Default)]
struct Walk {
    /// Relative to the root, as are all names here.
    due: Vec<String>,
    open: Option<(String, ReadDir)>,
    entered: Vec<String>,
}

impl Walk {
    /// Empty only at the end.
    fn next_batch(&mut self, root: &Path) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        while files.len() < NAMES_PER_BATCH {
            let Some((directory, entries)) = &mut self.open else {
                let Some(directory) = self.due.pop() else { break };
                let entries = if_found(fs::read_dir(root.join(&directory)))?;
                self.entered.push(directory.clone());
                self.open = entries.map(|entries| (directory, entries));
                continue;
            };
            let Some(entry) = entries.next().transpose()? else {
                self.open = None;
                continue;
            };
            let Some(name) = entry.file_name().to_str().map(|it| format!("{directory}/{it}"))
            else {
                continue;
            };
            match if_found(entry.metadata())? {
                Some(metadata) if metadata.is_dir() => self.due.push(name),
                Some(metadata) if metadata.is_file() => files.push((name, metadata.len())),
                _ => {}
            }
        }
        Ok(files)
    }
}

impl BackupTarget for BackupDirectory {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        self.change("write", name, move |path| write_whole(path, &contents)).boxed()
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        off_thread("read", self.root.join(name), read_whole).boxed()
    }

    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>> {
        self.change("delete", name, |path| if_found(fs::remove_file(path)).map(drop)).boxed()
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<(String, u64)>> {
        let walk = Walk { due: vec![directory], ..Walk::default() };
        let batches = stream::try_unfold(walk, move |mut walk| async move {
            let step = move |root: &Path| walk.next_batch(root).map(|files| (files, walk));
            let (files, mut walk) = off_thread("list", self.root.clone(), step).await?;
            // A run that was killed may have named these files, and not synced.
            walk.entered.drain(..).for_each(|entered| self.note_unsynced(&self.root.join(entered)));
            Ok::<_, Error>((!files.is_empty()).then(|| (stream::iter(files).map(Ok), walk)))
        });
        batches.try_flatten().boxed()
    }

    fn sync(&self) -> BoxFuture<'_, Result<()>> {
        let sync = |path: &Path| if_found(File::open(path))?.map_or(Ok(()), |it| it.sync_all());
        let directories = stream::iter(std::mem::take(&mut *self.unsynced.lock())).map(Ok);
        let sync_one = move |directory| off_thread("sync", directory, sync);
        directories.try_for_each_concurrent(PARALLEL_SYNCS, sync_one).boxed()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{MetadataExt, symlink};

    use super::*;

    #[tokio::test]
    async fn objects_are_private_and_a_listing_stays_inside_the_directory() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("new/target");
        let target = BackupDirectory::new(&root).unwrap();
        let listed = async || target.list("a".into()).try_collect::<Vec<_>>().await.unwrap();
        assert_eq!(listed().await, []);

        target.put("a/b/c".into(), "old".into()).await.unwrap();
        target.put("a/b/c".into(), "newer".into()).await.unwrap();
        fs::write(scratch.path().join("outside"), "").unwrap();
        symlink(scratch.path(), root.join("a/link")).unwrap();
        assert_eq!(listed().await, [("a/b/c".into(), 5)]);
        assert_eq!(target.get("a/b/c".into()).await.unwrap().unwrap(), "newer");
        let mode = |name| root.join(name).metadata().unwrap().mode() & 0o777;
        assert_eq!((mode("a"), mode("a/b/c")), (0o700, 0o600));

        let on_the_way = ["", "new", "new/target", "new/target/a", "new/target/a/b"];
        assert_eq!(*target.unsynced.lock(), on_the_way.map(|it| scratch.path().join(it)).into());
        target.sync().await.unwrap();

        for _ in 0..2 {
            target.delete("a/b/c".into()).await.unwrap();
        }
        assert_eq!(target.get("a/b/c".into()).await.unwrap(), None);
    }
}
