//! Work that needs nobody's leave. Each chore may be repeated, or done by two mounts at once.

use std::sync::Arc;

use bizur::{Key, Scan, Transaction};
use futures_util::{StreamExt, stream};

use super::MAX_CHORES;
use super::ownership::delete_unowned;
use crate::filesystem::Mount;
use crate::layout::{Blob, Extents, Garbage, Value, keys};
use crate::{Error, Ino, Result, records};

const PARALLEL_CHORES: usize = 8;
const KEYS_PER_COMMIT: usize = 256;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    /// Delete the blobs in this garbage record, and then the record.
    Garbage(Key),
    /// Delete what is left of a removed inode.
    Destroy(Ino),
    /// Finish a truncation.
    Trim(Ino),
    /// This mount wrote these blobs for a commit that did not happen, or may not have.
    Strays(Ino, Vec<Blob>),
}

impl Mount {
    pub fn add_chore(&self, chore: Chore) {
        let mut chores = self.backlog.chores.lock();
        if chores.len() < MAX_CHORES {
            chores.insert(chore);
        } else {
            // Strays stay unsettled, and go when this registration does.
            self.request_sweep();
        }
    }

    pub(super) async fn do_chores(self: &Arc<Self>) {
        let chores = std::mem::take(&mut *self.backlog.chores.lock());
        let outcomes = stream::iter(chores).map(|chore| async move {
            let error = self.do_chore(&chore).await.err()?;
            if matches!(error, Error::Corrupt(_) | Error::Incompatible(_)) {
                tracing::warn!(?chore, %error, "cannot reclaim");
                return None;
            }
            self.add_chore(chore);
            Some(error)
        });
        let failures = outcomes.buffer_unordered(PARALLEL_CHORES).filter_map(std::future::ready);
        if let Some(error) = failures.fold(None, |_, error| std::future::ready(Some(error))).await {
            match error {
                // A store's trouble may last, and is logged when it begins and ends.
                Error::ObjectStore(_) => tracing::debug!(%error, "blobs stay for the next round"),
                _ => tracing::info!(%error, "reclaiming space failed and will be tried again"),
            }
            self.sleep(self.tuning.orphan_grace).await;
        }
    }

    async fn do_chore(self: &Arc<Self>, chore: &Chore) -> Result<()> {
        match chore {
            Chore::Garbage(key) => {
                if let Some(garbage) = records::read::<Garbage>(&self.client, key).await? {
                    self.blobs.delete_all(garbage.value.0).await?;
                    self.client.delete(key.clone()).await?;
                }
            }
            Chore::Destroy(ino) => self.destroy(*ino).await?,
            Chore::Trim(ino) => self.finish_trimming(*ino).await?,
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
