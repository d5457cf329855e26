//! Recovery. One survey reads the versions of all buckets; a bucket's first write under the new
//! ballot is its write-back. A sweep writes back those that nobody uses.

use rustc_hash::FxHashMap;

use super::Leader;
use super::followers::Follower;
use super::office::{Agenda, Allowance, spend};
use crate::ids::{BucketId, BucketVersion, NodeId, Slot};
use crate::protocol::outbox::Outbox;
use crate::protocol::repair::{Pulled, Repair, Urgency};
use crate::protocol::replica::Replica;
use crate::protocol::view::View;
use crate::wire::{PeerMessage, ShardMessage};

const SWEPT_AT_ONCE: usize = 16;

impl Leader {
    /// Brings the followers in line with the map, and asks those that have not answered.
    pub(super) fn survey(&mut self, view: &View, outbox: &mut Outbox) {
        self.followers.follow_map(view);
        for follower in self.followers.iter() {
            if !follower.has_answered() && !view.is_gone(follower.id()) {
                let config = ShardMessage::Config(view.config(self.shard).clone());
                for message in [config, ShardMessage::Survey { ballot: self.ballot }] {
                    outbox.send(
                        view,
                        &follower.id().into(),
                        PeerMessage::Shard(self.shard, message),
                    );
                }
            }
        }
    }

    pub fn handle_surveyed(
        &mut self,
        view: &View,
        replica: &Replica,
        agenda: &mut Agenda,
        from: NodeId,
        versions: Vec<(Slot, BucketVersion)>,
    ) {
        let Some(follower) = self.followers.get_mut(from).filter(|it| !it.has_answered()) else {
            return;
        };
        let (theirs, mut unlike) = (FxHashMap::from_iter(versions), Vec::new());
        let ours = replica.versions(self.shard).map(|(slot, _)| slot);
        for slot in ours.chain(theirs.keys().copied()) {
            let version = replica.version(BucketId { shard: self.shard, slot });
            if version.ballot != self.ballot {
                self.unrecovered.insert(slot);
            }
            if theirs.get(&slot) != Some(&version) {
                unlike.push(slot);
            }
        }
        follower.note_surveyed(theirs, unlike);
        self.followers.review_survey(view);
        self.queues.wake_all(agenda);
    }

    /// Whether our copy of the bucket has every write ever committed. If not, it is being fetched.
    pub(super) fn holds_latest(
        &self,
        view: &View,
        replica: &mut Replica,
        outbox: &mut Outbox,
        repair: &mut Repair,
        slot: Slot,
    ) -> bool {
        let bucket = self.bucket(slot);
        let ours = replica.version(bucket);
        if ours.ballot == self.ballot {
            return true;
        }
        let not_ahead = |it: &Follower| it.surveyed_version(slot).is_some_and(|it| it <= ours);
        let is_enough = self.followers.surveyed_at().is_some()
            && self.followers.suffice_to_recover(view, not_ahead);
        let others =
            self.followers.iter().filter(|it| !view.is_gone(it.id()) && it.id() != view.id());
        let sources = others.filter_map(|follower| {
            let newer = follower.surveyed_version(slot).filter(|version| *version > ours)?;
            Some((!view.has_stalled_disk(follower.id()), newer, follower.id()))
        });
        // A stalled disk may never answer, so it is waited for only if nothing else will do.
        match sources.max().filter(|(is_well, ..)| *is_well || !is_enough) {
            Some((.., source)) => {
                let mut puller = repair.puller(view, replica, outbox);
                puller.pull(bucket, source.into(), self.ballot, Urgency::Awaited);
                false
            }
            None => is_enough,
        }
    }

    /// A source that crashed may have lost the unsynced version that it reported.
    pub fn handle_pulled(&mut self, agenda: &mut Agenda, pulled: &Pulled) {
        if let Some(source) = self.followers.get_mut(pulled.source.id) {
            source.correct_survey(pulled.bucket.slot, pulled.source_version);
        }
        self.queues.wake(agenda, pulled.bucket.slot);
    }

    pub(super) fn needs_write_back(&self, replica: &Replica, slot: Slot) -> bool {
        replica.version(self.bucket(slot)).ballot != self.ballot
    }

    pub(super) fn sweep(&mut self, agenda: &mut Agenda, allowance: &mut Allowance) {
        // Blob buckets come last. Each may have to be fetched whole, so fewer go at once.
        let are_blobs_next = self.unrecovered.first().is_some_and(|slot| slot.holds_blobs());
        for &slot in self.unrecovered.iter().take(if are_blobs_next { 2 } else { SWEPT_AT_ONCE }) {
            if !self.queues.is_busy(slot) && spend(&mut allowance.recoveries) {
                self.queues.wake(agenda, slot);
            }
        }
    }
}
