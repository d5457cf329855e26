//! Brings one bucket up to another node's version. Whoever is behind pulls: a follower from its
//! leader, a new leader from a survivor, a new member from an old one.
//!
//! The source's recent writes are replayed if they reach back to exactly our version. Otherwise
//! the bucket is copied in pages beside the old version, which stays whole until the last one.

mod contents;
mod copy;
pub mod search;
mod source;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use self::copy::StagedCopy;
use super::context::{Context, Peer};
use super::replica::Lane;
use crate::ids::{Ballot, BucketId, BucketVersion, ShardId, Slot};
use crate::wire::{BucketMessage, CopyProgress, Fetched, PeerMessage, Write};

const RESEND: Duration = Duration::from_millis(100);
const RESEND_COPY: Duration = Duration::from_millis(400);
const BACKGROUND_PULLS: usize = 128;
const BACKGROUND_BLOB_PULLS: usize = 8;
/// A copy that there was no room for is tried again after this, if the bucket has changed.
const RETRY_CHANGED: Duration = Duration::from_secs(1);
const RETRY_UNCHANGED: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Turned down while too many are under way; the leader asks again.
    Background,
    Awaited,
    /// Copy from a source at our own version, because ours seems damaged. Given up if ours has
    /// anything that the source lacks.
    Forced,
}

#[derive(Default)]
pub struct Pulls {
    active: BTreeMap<BucketId, Pull>,
    finished: VecDeque<Pulled>,
    /// The versions that there was no room for, and when.
    declined: BTreeMap<BucketId, (BucketVersion, Duration)>,
}

struct Pull {
    source: Peer,
    /// The promise under which it began. A higher one aborts it.
    ballot: Ballot,
    forced: bool,
    /// The fetch that awaits its answer, and when it was last sent.
    fetch: Option<(u64, Duration)>,
    copy: Option<StagedCopy>,
}

pub struct Pulled {
    pub bucket: BucketId,
    pub source: Peer,
    pub source_version: BucketVersion,
}

impl Pulls {
    pub fn take_finished(&mut self) -> Option<Pulled> {
        self.finished.pop_front()
    }

    pub fn staging(&self, bucket: BucketId) -> Option<&StagedCopy> {
        self.active.get(&bucket)?.copy.as_ref()
    }

    pub fn is_pulling(&self, bucket: BucketId) -> bool {
        self.active.contains_key(&bucket)
    }

    fn has_room_for(&self, slot: Slot) -> bool {
        let blob_pulls = || self.active.keys().filter(|bucket| bucket.slot.holds_blobs()).count();
        self.active.len() < BACKGROUND_PULLS
            && (!slot.holds_blobs() || blob_pulls() < BACKGROUND_BLOB_PULLS)
    }
}

impl Context {
    /// Follows a leader to `version`. A node that is out of room still tries now and then, since it
    /// may have missed the deletes that make some.
    pub fn catch_up(
        &mut self,
        bucket: BucketId,
        leader: Peer,
        version: BucketVersion,
        urgency: Urgency,
    ) {
        if !self.must_not_grow(bucket) {
            return self.pull(bucket, leader, version.ballot, urgency);
        }
        let is_due = |&(declined, at): &(BucketVersion, Duration)| {
            self.since(at) >= if version > declined { RETRY_CHANGED } else { RETRY_UNCHANGED }
        };
        if self.pulls.declined.get(&bucket).is_none_or(is_due) {
            self.pull(bucket, leader, version.ballot, Urgency::Background);
        }
    }

    pub fn pull(&mut self, bucket: BucketId, source: Peer, ballot: Ballot, urgency: Urgency) {
        if let Some(pull) =
            self.pulls.active.get_mut(&bucket).filter(|pull| pull.source.id == source.id)
        {
            // The source may have reconnected.
            pull.source = source;
            return;
        }
        if urgency == Urgency::Background && !self.pulls.has_room_for(bucket.slot) {
            return;
        }
        self.abort_pull(bucket);
        let pull =
            Pull { source, ballot, forced: urgency == Urgency::Forced, fetch: None, copy: None };
        self.fetch_more(bucket, pull);
    }

    pub fn abort_pull(&mut self, bucket: BucketId) {
        if let Some(pull) = self.pulls.active.remove(&bucket) {
            self.discard_copy(bucket, pull.copy);
        }
    }

    pub fn abort_pulls(&mut self, shard: ShardId) {
        let all =
            BucketId { shard, slot: Slot::Records(0) }..=BucketId { shard, slot: Slot::Control };
        while let Some((&bucket, _)) = self.pulls.active.range(all.clone()).next() {
            self.abort_pull(bucket);
        }
        self.pulls.finished.retain(|pulled| pulled.bucket.shard != shard);
    }

    /// Sends the pull's outstanding fetch again, or else its next one.
    fn fetch_more(&mut self, bucket: BucketId, mut pull: Pull) {
        let (have, copy) = match &pull.copy {
            Some(copy) => (copy.version, copy.progress.clone()),
            None if pull.forced => (BucketVersion::default(), CopyProgress::Wanted),
            // Replayed writes could list blobs whose contents are already deleted, and cannot be
            // weighed before they are made.
            None if bucket.slot.holds_blobs() || self.must_not_grow(bucket) => {
                (self.replica.version(bucket), CopyProgress::Wanted)
            }
            None => (self.replica.version(bucket), CopyProgress::Unneeded),
        };
        let id = pull.fetch.map_or_else(|| self.random.u64(..), |(id, _)| id);
        pull.fetch = Some((id, self.awake));
        if self.can_store(Lane::of(bucket.slot), false) {
            self.send_to(
                &pull.source,
                PeerMessage::Bucket(bucket, BucketMessage::Fetch { id, have, copy }),
            );
        }
        self.pulls.active.insert(bucket, pull);
    }

    pub fn handle_fetched(&mut self, bucket: BucketId, id: u64, fetched: Fetched) {
        let awaited = |pull: &Pull| pull.fetch.is_some_and(|(awaited, _)| awaited == id);
        if !self.pulls.active.get(&bucket).is_some_and(awaited) {
            return;
        }
        let Some(mut pull) = self.pulls.active.remove(&bucket) else { return };
        pull.fetch = None;
        match fetched {
            Fetched::NothingNewer(version) => self.finish_pull(bucket, pull, version),
            Fetched::Writes { writes, more } => {
                let whole = pull.copy.is_none()
                    && writes.iter().all(|write| self.replay(bucket, &pull, write));
                if whole && more {
                    self.fetch_more(bucket, pull);
                } else if whole {
                    self.finish_pull(bucket, pull, self.replica.version(bucket));
                } else {
                    self.discard_copy(bucket, pull.copy);
                }
            }
            // The source has moved on to a ballot that we have not promised. We will hear of it.
            Fetched::Page(page) if page.version.ballot > pull.ballot => {
                self.discard_copy(bucket, pull.copy)
            }
            Fetched::Page(page) => self.stage_page(bucket, pull, page),
        }
    }

    fn replay(&mut self, bucket: BucketId, pull: &Pull, write: &Write) -> bool {
        let fits = (write.bucket, write.base) == (bucket, self.replica.version(bucket))
            && write.version.ballot <= pull.ballot;
        if fits {
            self.replica.apply(write, &[]);
        }
        fits
    }

    fn finish_pull(&mut self, bucket: BucketId, pull: Pull, source_version: BucketVersion) {
        self.stats.repairs += 1;
        self.discard_copy(bucket, pull.copy);
        self.pulls.finished.push_back(Pulled { bucket, source: pull.source, source_version });
    }

    pub fn tick_pulls(&mut self) {
        if !self.is_out_of_room() {
            self.pulls.declined.clear();
        }
        for (bucket, pull) in std::mem::take(&mut self.pulls.active) {
            let patience = if pull.copy.is_some() { RESEND_COPY } else { RESEND };
            match pull.fetch {
                _ if pull.forced && self.is_gone(pull.source.id) => {
                    self.discard_copy(bucket, pull.copy)
                }
                Some((_, sent_at)) if self.since(sent_at) >= patience => {
                    self.fetch_more(bucket, pull)
                }
                Some(_) => _ = self.pulls.active.insert(bucket, pull),
                None => self.advance_copy(bucket, pull),
            }
        }
    }
}
