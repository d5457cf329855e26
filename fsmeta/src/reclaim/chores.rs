//! Work that needs nobody's leave. Each chore may be repeated, or done by two mounts at once.

use std::sync::Arc;

use bizur::{Client, Scan, Transaction};
use futures_util::{StreamExt, stream};

use super::garbage;
use super::ownership::delete_unowned;
use crate::backlog::{Chore, ReclaimBacklog};
use crate::blobs::Blobs;
use crate::contents::Committer;
use crate::layout::{Blob, Extents, Garbage, Value, keys};
use crate::registry::Registration;
use crate::{Error, Ino, Result, records};

const PARALLEL_CHORES: usize = 8;
const KEYS_PER_COMMIT: usize = 256;

pub struct ChoreWorker {
    client: Client,
    backlog: Arc<ReclaimBacklog>,
    blobs: Arc<Blobs>,
    registration: Arc<Registration>,
    committer: Arc<Committer>,
}

impl ChoreWorker {
    pub fn new(
        client: Client,
        backlog: Arc<ReclaimBacklog>,
        blobs: Arc<Blobs>,
        registration: Arc<Registration>,
        committer: Arc<Committer>,
    ) -> Self {
        Self { client, backlog, blobs, registration, committer }
    }

    /// Those that fail and may yet succeed are listed again, and the last such failure is returned.
    pub async fn do_all(&self) -> Result<()> {
        let chores = self.backlog.take_chores();
        let outcomes = stream::iter(chores).map(|chore| async move {
            let error = self.do_chore(&chore).await.err()?;
            if matches!(error, Error::Corrupt(_) | Error::Incompatible(_)) {
                tracing::warn!(?chore, %error, "cannot reclaim");
                return None;
            }
            self.backlog.add_chore(chore);
            Some(error)
        });
        let failures = outcomes.buffer_unordered(PARALLEL_CHORES).filter_map(std::future::ready);
        failures.fold(Ok(()), |_, error| std::future::ready(Err(error))).await
    }

    async fn do_chore(&self, chore: &Chore) -> Result<()> {
        match chore {
            Chore::Garbage(key) => garbage::collect(&self.client, &self.blobs, key).await?,
            Chore::Held(key) => garbage::review(&self.client, &self.blobs, key).await?,
            Chore::Destroy(ino) => self.destroy(*ino).await?,
            Chore::Trim(ino) => self.committer.finish_trimming(*ino).await?,
            Chore::Strays(ino, blobs) => {
                records::touch(&self.client, *ino).await?;
                delete_unowned(&self.client, &self.blobs, blobs).await?;
                self.registration.settle_blobs(blobs);
            }
        }
        Ok(())
    }

    /// Chunks turn into garbage like any others, since a snapshot may have them. The mark goes last,
    /// so a crash loses track of nothing.
    async fn destroy(&self, ino: Ino) -> Result<()> {
        // Without the mark this is done already, or else damage that fsck can still undo.
        while records::version_of(&self.client, &keys::mark(ino)).await?.is_some() {
            let (transaction, dropped) = self.next_removal(ino).await?;
            let garbage = dropped.first().map(keys::garbage);
            let transaction = match &garbage {
                Some(key) => transaction.put(key.clone(), Garbage(dropped).encode()),
                None => transaction,
            };
            let transaction = transaction.require_absent(keys::inode(ino)).even_when_full();
            match self.backlog.commit_leaving_work(transaction, garbage.is_some()).await {
                Ok(_) => {}
                Err(bizur::Error::Refused { condition: 0 }) if garbage.is_some() => continue,
                Err(bizur::Error::Refused { .. }) => return Ok(()),
                Err(error) => return Err(error.into()),
            }
            if let Some(key) = garbage
                && let Err(error) = garbage::collect(&self.client, &self.blobs, &key).await
            {
                self.backlog.add_chore(Chore::Garbage(key));
                return Err(error);
            }
        }
        Ok(())
    }

    /// Deletes as many of a removed inode's records as fit, and lists their blobs.
    async fn next_removal(&self, ino: Ino) -> Result<(Transaction, Vec<Blob>)> {
        let page =
            |prefix| async { self.client.scan(&Scan::prefix(prefix).limit(KEYS_PER_COMMIT)).await };
        let (xattrs, chunks) = (page(keys::xattrs(ino)).await?, page(keys::chunks(ino)).await?);
        let (mut transaction, mut dropped) = (Transaction::new(), Vec::new());
        let mut is_last = !xattrs.more && !chunks.more;
        for chunk in chunks.entries {
            if dropped.len() >= Garbage::BLOBS {
                is_last = false;
                break;
            }
            let blobs = Extents::decode(&chunk.record.value)?.blobs();
            if dropped.is_empty() && !blobs.is_empty() {
                // Another mount may be at the same work, and no blob may be garbage twice.
                transaction = transaction.require_present(chunk.key.clone());
            }
            dropped.extend(blobs);
            transaction = transaction.delete(chunk.key);
        }
        let others = xattrs.entries.into_iter().map(|xattr| xattr.key);
        let others = others.chain(is_last.then(|| keys::mark(ino)));
        Ok((others.fold(transaction, Transaction::delete), dropped))
    }
}
