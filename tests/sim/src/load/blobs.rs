//! Blobs are put, read and deleted; in the end the disks hold exactly those that are listed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bizur::{BlobId, Client, Error};
use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;

use super::crew::Pace;
use crate::world::{Caller, World};

/// A blob whose put or delete has no known outcome is in neither set.
#[derive(Default)]
struct Ledger {
    stored: BTreeMap<BlobId, Bytes>,
    deleted: BTreeSet<BlobId>,
}

#[derive(Clone, Default)]
pub(super) struct Blobs(Arc<Mutex<Ledger>>);

impl Blobs {
    pub(super) async fn work(self, client: Client, mut pace: Pace) {
        while pace.next().await {
            let some = pace.rng.choice(self.0.lock().stored.keys()).cloned();
            let result = match (pace.rng.u8(..4), some) {
                (0, Some(id)) => self.delete(&client, id).await,
                (1 | 2, Some(id)) => self.read(&client, &id).await,
                _ => self.put(&client, pace.rng.u64(..)).await,
            };
            pace.judge(result);
        }
    }

    async fn put(&self, client: &Client, name: u64) -> Result<(), Error> {
        let contents = Bytes::from(name.to_le_bytes().repeat(1 + name as usize % 50));
        let id = BlobId::of(&name.to_be_bytes(), &contents);
        client.put_blob(&id, contents.clone()).await?;
        self.0.lock().stored.insert(id, contents);
        Ok(())
    }

    async fn read(&self, client: &Client, id: &BlobId) -> Result<(), Error> {
        let found = client.get_blob(id).await?;
        assert_eq!(found.as_ref(), self.0.lock().stored.get(id), "{id:?} is lost or wrong");
        Ok(())
    }

    async fn delete(&self, client: &Client, id: BlobId) -> Result<(), Error> {
        self.0.lock().stored.remove(&id);
        client.delete_blob(&id).await?;
        self.0.lock().deleted.insert(id);
        Ok(())
    }

    pub(super) fn audit(&self, world: &mut World, auditor: &Caller, nodes: &[usize]) {
        let listed = await_payloads(world, auditor, nodes);
        let Ledger { stored, deleted } = &*self.0.lock();
        assert_eq!(stored.keys().find(|id| !listed.contains(id)), None, "a blob is not listed");
        assert_eq!(deleted.intersection(&listed).next(), None, "a deleted blob is listed");
    }
}

/// Waits until each listed blob has its file on all its replicas, and there is no other file.
pub(super) fn await_payloads(
    world: &mut World,
    auditor: &Caller,
    nodes: &[usize],
) -> BTreeSet<BlobId> {
    let copies = world.shape().replicas.min(nodes.len());
    let mut listed = BTreeSet::new();
    world.eventually(|world| {
        listed = world
            .call(auditor, |client| client.blobs().try_collect())
            .expect("a healthy cluster answers");
        let mut files: BTreeMap<BlobId, usize> = listed.iter().map(|id| (id.clone(), 0)).collect();
        for &node in nodes {
            for (id, contents) in world.disk(node).payloads.lock().iter() {
                assert!(id.matches(contents), "node {node} stored wrong contents for {id:?}");
                // On a disk, the name starts with its key space.
                let id = BlobId::from_parts(&id.name()[1..], id.size(), id.checksum());
                *files.entry(id).or_default() += 1;
            }
        }
        let wanted = |id: &BlobId| if listed.contains(id) { copies } else { 0 };
        match files.iter().find(|(id, found)| **found != wanted(id)) {
            Some((id, found)) => Err(format!("{id:?} has {found} files, not {}", wanted(id))),
            None => Ok(()),
        }
    });
    listed
}
