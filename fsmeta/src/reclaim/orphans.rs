//! Removing inodes that have no name, once no mount has them open.
//!
//! An orphan is removed on condition that its version is the one noted before the open sets were
//! taken. Whoever opens it after that changes the version, and so starts the wait again.

use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Transaction};
use futures_util::{StreamExt, stream};

use crate::backlog::{Chore, Orphan, ReclaimBacklog};
use crate::layout::{Inode, OpenSet, keys};
use crate::open_files::OpenFiles;
use crate::records::{self, Seen};
use crate::registry::Registration;
use crate::{Ino, Kind, Result};

/// At five steps each, they fit one transaction.
const ORPHANS_PER_COMMIT: usize = 200;
const PARALLEL_COMMITS: usize = 8;

pub struct OrphanRemover {
    client: Client,
    backlog: Arc<ReclaimBacklog>,
    files: Arc<OpenFiles>,
    registration: Arc<Registration>,
    chunk_bytes: u64,
}

impl OrphanRemover {
    pub fn new(
        client: Client,
        backlog: Arc<ReclaimBacklog>,
        files: Arc<OpenFiles>,
        registration: Arc<Registration>,
        chunk_bytes: u64,
    ) -> Self {
        Self { client, backlog, files, registration, chunk_bytes }
    }

    pub async fn remove_unused(&self, grace: Duration) {
        let due = match self.unused_orphans(grace).await {
            Ok(due) => due,
            Err(error) => return tracing::debug!(%error, "cannot read the open sets"),
        };
        let batches: Vec<_> = due
            .chunk_by(|(one, _), (other, _)| one.bucket() == other.bucket())
            .flat_map(|in_bucket| in_bucket.chunks(ORPHANS_PER_COMMIT))
            .map(|batch| async move {
                if let Err(error) = self.remove_orphans(batch).await {
                    tracing::debug!(%error, "orphans stay for the next round");
                }
            })
            .collect();
        stream::iter(batches).buffer_unordered(PARALLEL_COMMITS).collect::<()>().await;
    }

    async fn unused_orphans(&self, grace: Duration) -> Result<Vec<(Ino, Orphan)>> {
        let Some((others, horizon)) = self.registration.horizon() else {
            return Ok(Vec::new());
        };
        let now = self.client.runtime().now();
        let is_due = |orphan: &Orphan| orphan.noted_at < horizon && orphan.noted_at + grace <= now;
        let mut due = self.backlog.orphans_that(is_due);
        due.retain(|&(ino, _)| self.files.get(ino).is_none());
        for id in others {
            if due.is_empty() {
                break;
            }
            if let Some(open) = records::read::<OpenSet>(&self.client, &keys::open_set(id)).await? {
                due.retain(|&(ino, _)| !open.may_contain(ino));
            }
        }
        Ok(due)
    }

    /// All of `batch` live in one bucket.
    async fn remove_orphans(&self, batch: &[(Ino, Orphan)]) -> Result<()> {
        let inos: Vec<_> = batch.iter().map(|&(ino, _)| ino).collect();
        let inodes = records::read_inodes(&self.client, &inos).await?;
        let mut transaction = Transaction::new();
        let mut removed = Vec::new();
        for (&(ino, orphan), inode) in batch.iter().zip(inodes) {
            match inode {
                Ok(Some(inode)) if inode.version == orphan.version => {
                    let at_once = self.goes_at_once(&inode);
                    transaction = removal(transaction, ino, &inode, at_once);
                    removed.push((ino, orphan, at_once));
                }
                changed => {
                    self.backlog.forget_orphan(ino, orphan);
                    self.backlog.note_marked(ino, changed);
                }
            }
        }
        // After a refusal or a failure they stay listed, and the next round reads them again.
        if !removed.is_empty() && records::try_commit(&self.client, transaction).await?.is_some() {
            for (ino, orphan, at_once) in removed {
                self.backlog.forget_orphan(ino, orphan);
                if !at_once {
                    self.backlog.add_chore(Chore::Destroy(ino));
                }
            }
        }
        Ok(())
    }

    /// Whether the inode alone tells every key that it has.
    fn goes_at_once(&self, inode: &Inode) -> bool {
        let within_first_chunk = inode.size <= self.chunk_bytes && !inode.trimming;
        inode.blobs == 0 && !inode.has_xattrs() && (inode.data_bytes == 0 || within_first_chunk)
    }
}

/// Deletes the inode. Unless all else goes `at_once`, the mark stays until [`Chore::Destroy`] ends.
fn removal(transaction: Transaction, ino: Ino, inode: &Seen<Inode>, at_once: bool) -> Transaction {
    let gone =
        transaction.require_version(keys::inode(ino), inode.version).delete(keys::inode(ino));
    let gone = match inode.kind {
        Kind::Directory => {
            gone.delete(keys::entries_changed(ino)).delete(keys::subdirectories(ino))
        }
        Kind::Symlink => gone.delete(keys::symlink(ino)),
        Kind::File if at_once && inode.data_bytes > 0 => gone.delete(keys::chunk(ino, 0)),
        _ => gone,
    };
    if at_once { gone.delete(keys::mark(ino)) } else { gone }
}
