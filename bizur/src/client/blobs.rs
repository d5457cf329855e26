//! Blobs. A blob bucket agrees on which exist; their contents come from any replica.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{Stream, TryStreamExt};

use super::calls::failure;
use super::{Client, without_keyspace};
use crate::ids::{BucketId, Slot};
use crate::limits::{self, check};
use crate::wire::{Answer, Commit, Edit, Excerpt, Operation, Outcome, Question, Read, Target};
use crate::{Access, Address, BlobId, Error, Link, Result};

const RETRY: Duration = Duration::from_millis(50);
/// A listed blob may be missing everywhere for a moment: on its way to the disks, or to new nodes.
/// And a denial names no request, so it may be the late answer to an older one.
const ROUNDS_BEFORE_LOST: usize = 4;
/// Smaller excerpts cannot clog a link, and need no place in the window.
const SMALL_BYTES: usize = 32 << 10;
/// Replicas are equally near unless one's round trip is this much longer than twice the other's.
const JITTER: Duration = Duration::from_millis(2);

impl Client {
    /// Stores `contents` durably. Storing a blob again changes nothing.
    pub async fn put_blob(&self, id: &BlobId, contents: Bytes) -> Result<()> {
        self.require_writable()?;
        check("bytes in a blob", contents.len(), limits::BLOB_BYTES)?;
        if !id.matches(&contents) {
            return Err(Error::CorruptBlob);
        }
        let (id, bucket) = self.locate_blob(id).await?;
        self.in_window(bucket, self.edit_blob(id, bucket, Some(contents))).await
    }

    /// Removes a blob, if it exists. A lagging replica may go on serving it for a while.
    pub async fn delete_blob(&self, id: &BlobId) -> Result<()> {
        self.require_writable()?;
        let (id, bucket) = self.locate_blob(id).await?;
        self.edit_blob(id, bucket, None).await
    }

    /// The blob's verified contents. A replica found to have a damaged copy is given a good one.
    pub async fn get_blob(&self, id: &BlobId) -> Result<Option<Bytes>> {
        let (id, bucket) = self.locate_blob(id).await?;
        self.in_window(bucket, self.fetch_blob(id, bucket)).await
    }

    /// Some bytes of a blob as one replica has them, **unverified**: the caller needs checksums of
    /// its own. `None` if no replica gave them at once. [`Client::get_blob`] then tells the truth.
    pub async fn peek_blob(&self, id: &BlobId, range: Range<u32>) -> Result<Option<Bytes>> {
        let (id, bucket) = self.locate_blob(id).await?;
        let excerpt = Excerpt { id, range };
        let fetch = async {
            for holder in self.holders(bucket, &excerpt.id) {
                if self.0.lock().routing.is_current(&holder)
                    && let Some(contents) = self.ask_for_excerpt(&holder, &excerpt).await
                {
                    return Some(contents);
                }
            }
            None
        };
        let is_small = excerpt.range.len() <= SMALL_BYTES;
        Ok(if is_small { fetch.await } else { self.in_window(bucket, fetch).await })
    }

    async fn in_window<T>(&self, bucket: BucketId, transfer: impl Future<Output = T>) -> T {
        let round_trip = self.0.lock().routing.span_of(bucket.shard);
        self.0.blob_window.run(&*self.0.runtime, round_trip, transfer).await
    }

    async fn fetch_blob(&self, id: BlobId, bucket: BucketId) -> Result<Option<Bytes>> {
        let began_at = self.0.lock().routing.awake;
        let mut rounds_lost = 0;
        loop {
            let holders = self.holders(bucket, &id);
            let mut lacking = Vec::new();
            for holder in &holders {
                match self.ask_for_payload(holder, &id).await {
                    Some(Some(contents)) => {
                        self.heal_in_background(lacking, id, contents.clone());
                        return Ok(Some(contents));
                    }
                    Some(None) => lacking.push(holder.clone()),
                    None => {}
                }
            }
            let read = Read { target: Target::Keys(vec![id.to_bytes()]), link: Link::default() };
            match self.call(bucket, Operation::Read { read, lease: false }).await? {
                Outcome::Read { rows, .. } if rows.rows.iter().all(|row| row.record.is_none()) => {
                    return Ok(None);
                }
                Outcome::Read { .. } => {}
                other => return Err(failure(other)),
            }
            rounds_lost = if lacking.len() == holders.len() { rounds_lost + 1 } else { 0 };
            if rounds_lost == ROUNDS_BEFORE_LOST {
                return Err(Error::CorruptBlob);
            }
            if self.0.lock().routing.since(began_at) >= self.0.options.timeout {
                return Err(Error::Unavailable);
            }
            self.0.lock().routing.probe(bucket.shard);
            self.0.runtime.sleep(RETRY).await;
        }
    }

    /// Every blob of this key space, from all shards at once.
    pub fn blobs(&self) -> impl Stream<Item = Result<BlobId>> + Send + Unpin + use<> {
        self.walk(Slot::Blobs(0), &[]).try_filter_map(|(_, row)| {
            std::future::ready(Ok(BlobId::from_bytes(without_keyspace(&row.key))))
        })
    }

    /// The replicas that list the blob but have no intact copy. With `repair` they get one.
    pub async fn damaged_copies(&self, id: &BlobId, repair: bool) -> Result<Vec<Address>> {
        let (id, bucket) = self.locate_blob(id).await?;
        Ok(self.in_window(bucket, self.check_copies(id, bucket, repair)).await)
    }

    async fn check_copies(&self, id: BlobId, bucket: BucketId, repair: bool) -> Vec<Address> {
        let (mut damaged, mut intact) = (Vec::new(), None);
        for holder in self.holders(bucket, &id) {
            match self.copy_on(&holder, &id).await {
                Some(Some(contents)) => intact = Some(contents),
                Some(None) => damaged.push(holder),
                None => {}
            }
        }
        if let Some(contents) = intact.filter(|_| repair) {
            self.heal(&damaged, &id, &contents).await;
        }
        damaged
    }

    /// `None` if the node is silent or does not list the blob, `Some(None)` if it has no intact copy.
    async fn copy_on(&self, node: &Address, id: &BlobId) -> Option<Option<Bytes>> {
        for _ in 0..ROUNDS_BEFORE_LOST {
            if !self.lists(node, id).await {
                return None;
            }
            if let Some(contents) = self.ask_for_payload(node, id).await? {
                return Some(Some(contents));
            }
        }
        // It may have been deleted just now.
        self.lists(node, id).await.then_some(None)
    }

    async fn locate_blob(&self, id: &BlobId) -> Result<(BlobId, BucketId)> {
        check("bytes in a blob's name", id.name().len(), limits::BLOB_NAME_BYTES)?;
        let id = BlobId::from_parts(&self.in_keyspace(id.name()), id.size(), id.checksum());
        let bucket = BucketId::of_blob(&id, self.shards().await?);
        Ok((id, bucket))
    }

    /// Without a payload, deletes the blob.
    async fn edit_blob(&self, id: BlobId, bucket: BucketId, payload: Option<Bytes>) -> Result<()> {
        let edit = payload.as_ref().map_or(Edit::Delete, |_| Edit::Put(Bytes::new()));
        let commit = Commit {
            edits: vec![(id.to_bytes(), edit)],
            even_when_full: payload.is_none(),
            payload,
            ..Commit::default()
        };
        self.count_durable_round();
        match self.call(bucket, Operation::Commit(commit)).await? {
            Outcome::Applied(_) => Ok(()),
            other => Err(failure(other)),
        }
    }

    /// In the order to try them: spread by blob, but the far ones late and the silent ones last.
    fn holders(&self, bucket: BucketId, id: &BlobId) -> Vec<Address> {
        let routing = &mut self.0.lock().routing;
        let config = routing.map.config(bucket.shard);
        let mut nodes = config.members.clone();
        let first = id.checksum() as usize % nodes.len().max(1);
        nodes.rotate_left(first);
        nodes.extend(config.previous.iter().filter(|node| !config.members.contains(node)));
        let mut holders: Vec<_> =
            nodes.into_iter().filter_map(|node| routing.address_of(node)).collect();
        // News of a leader can come before the map that has it.
        let leader = routing.leader(bucket.shard).map(|(_, leader)| leader.clone());
        holders.extend(leader.filter(|it| !holders.contains(it)));
        // Zero is a path that has not been measured.
        let measured = holders.iter().map(|it| routing.round_trip(it)).filter(|it| !it.is_zero());
        let far = 2 * measured.min().unwrap_or_default() + JITTER;
        holders.sort_by_key(|it| (routing.contact(it).suspect, routing.round_trip(it).max(far)));
        holders
    }

    async fn lists(&self, node: &Address, id: &BlobId) -> bool {
        matches!(
            self.ask_unless_dead(node, Question::Lists(id.clone())).await,
            Some(Answer::Flag(true))
        )
    }

    async fn heal(&self, nodes: &[Address], id: &BlobId, contents: &Bytes) {
        for node in nodes {
            // One that does not list it is only behind, and will fetch it by itself.
            if self.lists(node, id).await {
                self.ask(node, Question::Heal { id: id.clone(), contents: contents.clone() }).await;
            }
        }
    }

    fn heal_in_background(&self, nodes: Vec<Address>, id: BlobId, contents: Bytes) {
        if !nodes.is_empty() && self.grant().is_none_or(|it| it.access() != Access::ReadOnly) {
            let client = self.clone();
            self.0
                .runtime
                .spawn(Box::pin(async move { client.heal(&nodes, &id, &contents).await }));
        }
    }
}
