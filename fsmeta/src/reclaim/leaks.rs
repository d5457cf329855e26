//! Searching for blobs that arrived after their cleanup: an upload that had been given up, or one
//! by a mount that was already evicted and then died. Only a listing of all blobs shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bizur::Client;

use super::INODES_PER_READ;
use super::ownership::{delete_leaked, is_accounted_for};
use crate::blobs::Blobs;
use crate::{Ino, Result, records};

pub struct LeakSearch {
    client: Client,
    blobs: Arc<Blobs>,
}

impl LeakSearch {
    pub fn new(client: Client, blobs: Arc<Blobs>) -> Self {
        Self { client, blobs }
    }

    pub async fn delete_leaks(&self) -> Result<()> {
        let suspects = self.inodes_with_spare_blobs().await?;
        if suspects.is_empty() {
            return Ok(());
        }
        for blob in self.blobs.list(|blob| suspects.contains(&blob.ino)).await? {
            if !is_accounted_for(&self.client, &blob).await? {
                delete_leaked(&self.client, &self.blobs, blob).await?;
            }
        }
        Ok(())
    }

    /// The inodes that more blobs are named after than they count. This proves nothing, but spares
    /// reading the chunks of all other files.
    async fn inodes_with_spare_blobs(&self) -> Result<BTreeSet<Ino>> {
        let mut held = BTreeMap::<_, u64>::new();
        let by_bucket = |ino: Ino| (ino.bucket(), ino);
        self.blobs.for_each(|blob| *held.entry(by_bucket(blob.ino)).or_default() += 1).await?;

        let inos: Vec<Ino> = held.keys().map(|&(_, ino)| ino).collect();
        let mut suspects = BTreeSet::new();
        for batch in inos.chunks(INODES_PER_READ) {
            for (&ino, inode) in batch.iter().zip(records::read_inodes(&self.client, batch).await?)
            {
                let counted = inode.map(|inode| inode.map_or(0, |inode| inode.blobs));
                if counted.is_ok_and(|counted| counted < held[&by_bucket(ino)]) {
                    suspects.insert(ino);
                }
            }
        }
        Ok(suspects)
    }
}
