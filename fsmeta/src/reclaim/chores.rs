//! Work that needs nobody's leave. Each chore may be repeated, or done by two mounts at once.

use std::sync::Arc;

use bizur::{Client, Scan, Transaction};
use futures_util::{StreamExt, stream};

use super::ownership::delete_unowned;
use crate::backlog::{Chore, ReclaimBacklog};
use crate::blobs::Blobs;
use crate::contents::Committer;
use crate::layout::{Extents, Garbage, Value, keys};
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
            Chore::Garbage(key) => {
                if let Some(garbage) = records::read::<Garbage>(&self.client, key).await? {
                    self.blobs.delete_all(garbage.value.0).await?;
                    self.client.delete(key.clone()).await?;
                }
            }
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

    /// Blobs go before the records that name them, and the mark last, so a crash loses track of none.
    async fn destroy(&self, ino: Ino) -> Result<()> {
        // Without the mark this is done already, or else damage that fsck can still undo.
        if records::version_of(&self.client, &keys::mark(ino)).await?.is_none() {
            return Ok(());
        }
        let mut last = Transaction::new();
        for (prefix, has_blobs) in [(keys::xattrs(ino), false), (keys::chunks(ino), true)] {
            loop {
                let scan = Scan::prefix(prefix.clone()).limit(KEYS_PER_COMMIT);
                let page = self.client.scan(&scan).await?;
                let mut blobs = Vec::new();
                for entry in page.entries {
                    if has_blobs {
                        blobs.extend(Extents::decode(&entry.record.value)?.blobs());
                    }
                    last = last.delete(entry.key);
                }
                self.blobs.delete_all(blobs).await?;
                if !page.more {
                    break;
                }
                self.client.commit(std::mem::take(&mut last)).await?;
            }
        }
        let finish = last.require_absent(keys::inode(ino)).delete(keys::mark(ino));
        records::try_commit(&self.client, finish).await.map(drop)
    }
}
