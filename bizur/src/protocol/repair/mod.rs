//! Brings one bucket up to another node's version. Whoever is behind pulls: a follower from its
//! leader, a new leader from a survivor, a new member from an old one.
//!
//! The source's recent writes are replayed if they reach back to exactly our version. Otherwise
//! the bucket is copied in pages beside the old version, which stays whole until the last one.

mod blobs;
mod copy;
mod pace;
pub mod search;
pub mod source;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::copy::StagedCopy;
use self::pace::RepairPace;
use super::outbox::{Outbox, Peer};
use super::replica::{Lane, Replica};
use super::room::must_not_grow;
use super::view::View;
use crate::BlobId;
use crate::ids::{Ballot, BucketId, BucketVersion, ShardId, Slot};
use crate::wire::{BucketMessage, CopyProgress, Fetched, PeerMessage, Write};

const RESEND: Duration = Duration::from_millis(100);
const RESEND_COPY: Duration = Duration::from_millis(400);
const BACKGROUND_PULLS: usize = 128;
const BACKGROUND_BLOB_PULLS: usize = 8;
/// While clients are busy. What is asked for at once sets the length of a burst on a slow link.
const PACED_BLOB_PULLS: usize = 2;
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
pub struct Repair {
    active: BTreeMap<BucketId, Pull>,
    finished: VecDeque<Pulled>,
    /// The versions that there was no room for, and when.
    declined: BTreeMap<BucketId, (BucketVersion, Duration)>,
    pace: RepairPace,
    count: u64,
}

/// Moves pulls on, with all that this takes.
pub struct Puller<'a> {
    repair: &'a mut Repair,
    view: &'a View,
    replica: &'a mut Replica,
    outbox: &'a mut Outbox,
}

struct Pull {
    source: Peer,
    /// The promise under which it began. A higher one aborts it.
    ballot: Ballot,
    forced: bool,
    /// Nobody waits for it.
    is_paced: bool,
    /// The fetch that awaits its answer, and when it was last sent.
    fetch: Option<(u64, Duration)>,
    copy: Option<StagedCopy>,
}

pub struct Pulled {
    pub bucket: BucketId,
    pub source: Peer,
    pub source_version: BucketVersion,
}

impl Repair {
    pub fn puller<'a>(
        &'a mut self,
        view: &'a View,
        replica: &'a mut Replica,
        outbox: &'a mut Outbox,
    ) -> Puller<'a> {
        Puller { repair: self, view, replica, outbox }
    }

    pub fn take_finished(&mut self) -> Option<Pulled> {
        self.finished.pop_front()
    }

    /// How many pulls have finished since the start.
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn is_pulling(&self, bucket: BucketId) -> bool {
        self.active.contains_key(&bucket)
    }

    pub fn abort(&mut self, view: &View, replica: &mut Replica, bucket: BucketId) {
        if let Some(pull) = self.active.remove(&bucket) {
            self.discard_copy(view, replica, bucket, pull.copy);
        }
    }

    pub fn abort_all(&mut self, view: &View, replica: &mut Replica, shard: ShardId) {
        let all =
            BucketId { shard, slot: Slot::Records(0) }..=BucketId { shard, slot: Slot::Control };
        while let Some((&bucket, _)) = self.active.range(all.clone()).next() {
            self.abort(view, replica, bucket);
        }
        self.finished.retain(|pulled| pulled.bucket.shard != shard);
    }

    /// Generations share payloads, so one goes only when neither the live one nor a copy lists it.
    pub fn drop_payload_if_unlisted(&self, view: &View, replica: &mut Replica, id: BlobId) {
        if !view.map().is_founded() {
            return;
        }
        let bucket = BucketId::of_blob(&id, view.map().shards());
        let copy = self.active.get(&bucket).and_then(|pull| pull.copy.as_ref());
        if !replica.lists_blob(view.map(), &id)
            && !copy.is_some_and(|copy| copy.lists_blob(replica, bucket, &id))
        {
            replica.drop_payload(id);
        }
    }

    fn has_room_for(&self, slot: Slot) -> bool {
        let blob_pulls = || self.active.keys().filter(|bucket| bucket.slot.holds_blobs()).count();
        let most =
            if let RepairPace::Free = self.pace { BACKGROUND_BLOB_PULLS } else { PACED_BLOB_PULLS };
        self.active.len() < BACKGROUND_PULLS && (!slot.holds_blobs() || blob_pulls() < most)
    }

    fn may_ask_for(&self, pull: &Pull) -> bool {
        !pull.is_paced || self.pace.may_ask()
    }
}

impl Puller<'_> {
    /// Follows a leader to `version`. A node that is out of room still tries now and then, since it
    /// may have missed the deletes that make some.
    pub fn catch_up(
        &mut self,
        bucket: BucketId,
        leader: Peer,
        version: BucketVersion,
        urgency: Urgency,
    ) {
        if !must_not_grow(self.view, bucket) {
            return self.pull(bucket, leader, version.ballot, urgency);
        }
        let is_due = |&(declined, at): &(BucketVersion, Duration)| {
            self.view.since(at) >= if version > declined { RETRY_CHANGED } else { RETRY_UNCHANGED }
        };
        if self.repair.declined.get(&bucket).is_none_or(is_due) {
            self.pull(bucket, leader, version.ballot, Urgency::Background);
        }
    }

    pub fn pull(&mut self, bucket: BucketId, source: Peer, ballot: Ballot, urgency: Urgency) {
        if let Some(pull) =
            self.repair.active.get_mut(&bucket).filter(|pull| pull.source.id == source.id)
        {
            // The source may have reconnected.
            pull.source = source;
            pull.is_paced &= urgency == Urgency::Background;
            return;
        }
        if urgency == Urgency::Background && !self.repair.has_room_for(bucket.slot) {
            return;
        }
        self.repair.abort(self.view, self.replica, bucket);
        let (forced, is_paced) = (urgency == Urgency::Forced, urgency == Urgency::Background);
        self.fetch_more(bucket, Pull { source, ballot, forced, is_paced, fetch: None, copy: None });
    }

    fn discard_copy(&mut self, bucket: BucketId, copy: Option<StagedCopy>) {
        self.repair.discard_copy(self.view, self.replica, bucket, copy);
    }

    /// Sends the pull's outstanding fetch again, or else its next one.
    fn fetch_more(&mut self, bucket: BucketId, mut pull: Pull) {
        if pull.fetch.is_none() && !self.repair.may_ask_for(&pull) {
            self.repair.active.insert(bucket, pull);
            return;
        }
        let (have, copy) = match &pull.copy {
            Some(copy) => (copy.version, copy.progress.clone()),
            None if pull.forced => (BucketVersion::default(), CopyProgress::Wanted),
            // Replayed writes could list blobs whose contents are already deleted, and cannot be
            // weighed before they are made.
            None if bucket.slot.holds_blobs() || must_not_grow(self.view, bucket) => {
                (self.replica.version(bucket), CopyProgress::Wanted)
            }
            None => (self.replica.version(bucket), CopyProgress::Unneeded),
        };
        let id = pull.fetch.map_or_else(|| self.view.random().u64(..), |(id, _)| id);
        pull.fetch = Some((id, self.view.awake()));
        if !self.replica.is_backlogged(Lane::of(bucket.slot)) {
            self.outbox.send(
                self.view,
                &pull.source,
                PeerMessage::Bucket(bucket, BucketMessage::Fetch { id, have, copy }),
            );
        }
        self.repair.active.insert(bucket, pull);
    }

    /// The page would have come before this.
    pub fn handle_fetch_chased(&mut self, bucket: BucketId, id: u64) {
        let is_lost = |_: &BucketId, pull: &mut Pull| pull.fetch.is_some_and(|(it, _)| it == id);
        if let Some((_, pull)) = self.repair.active.extract_if(bucket..=bucket, is_lost).next() {
            // Under a new id, since more answers to chases of the old one may follow.
            self.fetch_more(bucket, Pull { fetch: None, ..pull });
        }
    }

    fn chase(&mut self, bucket: BucketId, id: u64, pull: Pull) {
        if !self.view.liveness().can_be_chased(pull.source.id) {
            return self.fetch_more(bucket, pull);
        }
        self.outbox.send(
            self.view,
            &pull.source,
            PeerMessage::Bucket(bucket, BucketMessage::ChaseFetch { id }),
        );
        self.repair.active.insert(bucket, Pull { fetch: Some((id, self.view.awake())), ..pull });
    }

    pub fn handle_fetched(&mut self, bucket: BucketId, id: u64, fetched: Fetched) {
        let awaited = |pull: &Pull| pull.fetch.is_some_and(|(awaited, _)| awaited == id);
        if !self.repair.active.get(&bucket).is_some_and(awaited) {
            return;
        }
        let Some(mut pull) = self.repair.active.remove(&bucket) else { return };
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
            Fetched::Page(page) => self.stage_page(bucket, pull, *page),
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
        self.repair.count += 1;
        self.discard_copy(bucket, pull.copy);
        self.repair.finished.push_back(Pulled { bucket, source: pull.source, source_version });
    }

    pub fn tick(&mut self) {
        if !self.view.disk().is_out_of_room() {
            self.repair.declined.clear();
        }
        let awaits_answers = self.repair.active.values().any(|pull| {
            let is_asking = pull.copy.as_ref().is_some_and(|copy| copy.blobs.is_asking());
            pull.is_paced
                && (pull.fetch.is_some() || is_asking)
                && !self.view.is_gone(pull.source.id)
        });
        let is_idle = self.repair.active.is_empty() && self.repair.pace.may_ask();
        let competes = self.view.are_clients_busy();
        // With nothing to repair, there is nothing to rest from.
        let pace = if is_idle { RepairPace::Free } else { self.repair.pace };
        self.repair.pace = pace.next(self.view.awake(), competes, awaits_answers);
        for (bucket, pull) in std::mem::take(&mut self.repair.active) {
            let patience = if pull.copy.is_some() { RESEND_COPY } else { RESEND };
            let patience = patience + self.view.liveness().round_trip(pull.source.id);
            match pull.fetch {
                _ if pull.forced && self.view.is_gone(pull.source.id) => {
                    self.discard_copy(bucket, pull.copy)
                }
                Some((id, sent_at)) if self.view.since(sent_at) >= patience => {
                    self.chase(bucket, id, pull)
                }
                Some(_) => _ = self.repair.active.insert(bucket, pull),
                None if pull.copy.is_none() => self.fetch_more(bucket, pull),
                None => self.advance_copy(bucket, pull),
            }
        }
    }
}
