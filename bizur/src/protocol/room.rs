//! Full disks. A full member counts as a failed one for as long as its shard can spare it.
//!
//! | Free space | The node |
//! |---|---|
//! | under its reserve: *full* | leads nothing that another can; if too few have room, growth is refused |
//! | under half of it: *out of room* | takes only the writes and copies that do not make it grow |
//! | under a quarter | fetches no blob at all, and as a leader refuses what would save history |
//!
//! Disks that fill up together so refuse growth before any of them falls behind.

use bytes::Bytes;

use super::replica::{Lane, Replica};
use super::view::View;
use crate::BlobId;
use crate::ids::{BucketId, ShardId};
use crate::wire::{Change, Write, change_size};

/// A write that removes something may leave a note of that which is larger.
const SLACK_PER_DELETE: usize = 256;

/// Whether full disks leave the shard no majority to store anything more.
pub fn refuses_growth(view: &View, shard: ShardId) -> bool {
    let config = view.config(shard);
    config.members.iter().any(|&node| view.lacks_space(node))
        && !config.has_majority(|node| !view.lacks_space(node) && !view.is_gone(node))
}

/// A shard that refuses growth needs its full members, for the records that free space.
pub fn must_not_grow(view: &View, bucket: BucketId) -> bool {
    view.disk().is_out_of_room()
        && (bucket.slot.holds_blobs() || !refuses_growth(view, bucket.shard))
}

pub fn can_store_payloads(view: &View, replica: &Replica) -> bool {
    !replica.is_backlogged(Lane::Blobs) && !view.disk().is_out_of_room()
}

pub fn has_room_for(view: &View, replica: &Replica, write: &Write) -> bool {
    let grows = || {
        let (mut added, mut freed) = (0, 0);
        for change @ (key, record) in &write.changes {
            let old = (key.clone(), replica.get(write.bucket, key));
            added += weight(write.bucket, change);
            freed += weight(write.bucket, &old) + record.as_ref().map_or(SLACK_PER_DELETE, |_| 0);
        }
        added > freed
    };
    !must_not_grow(view, write.bucket) || !grows()
}

/// Weighs a copy against the bucket that it would replace, reading no more of that than needed.
pub struct Scales {
    copy_bytes: usize,
    own_bytes: usize,
    unweighed: Option<Bytes>,
}

impl Default for Scales {
    fn default() -> Self {
        Self { copy_bytes: 0, own_bytes: 0, unweighed: Some(Bytes::new()) }
    }
}

impl Scales {
    pub fn add(&mut self, bucket: BucketId, records: &[Change]) {
        self.copy_bytes += records.iter().map(|record| weight(bucket, record)).sum::<usize>();
    }

    pub fn copy_is_larger(&mut self, replica: &Replica, bucket: BucketId) -> bool {
        if let Some(from) = self.unweighed.take_if(|_| self.own_bytes < self.copy_bytes) {
            replica.scan_rest(bucket, &from, &mut |key, record| {
                if self.own_bytes < self.copy_bytes {
                    self.own_bytes += weight(bucket, &(key, Some(record)));
                } else {
                    self.unweighed = Some(key);
                }
                self.unweighed.is_none()
            });
        }
        self.own_bytes < self.copy_bytes
    }
}

/// The room that a record takes, with the blob that it lists.
fn weight(bucket: BucketId, change @ (key, record): &Change) -> usize {
    let blob = || BlobId::from_bytes(key.clone()).filter(|_| bucket.slot.holds_blobs());
    record.as_ref().map_or(0, |_| change_size(change) + blob().map_or(0, |id| id.size()))
}
