//! The cuts that a shard keeps, as records of its control bucket.
//!
//! A cut is a number: above every version that its key space had in any shard, and no higher than
//! any later one. So a record's version alone tells which snapshots it is in.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::{DecodeError, decode_record, encode_record};
use crate::ids::{Ballot, BucketId, Slot};
use crate::protocol::fault::Fault;
use crate::protocol::replica::Replica;
use crate::reserved::space_of;
use crate::wire::{AtCut, Change, Outcome, Request};
use crate::{Record, Version};

/// The key of [`ShardCuts`]. That of a [`SpaceCuts`] is its key space.
const SHARD_KEY: &[u8] = b"cuts";

#[derive(Default)]
pub struct Cuts {
    shard: ShardCuts,
    spaces: BTreeMap<u8, SpaceCuts>,
    /// The key spaces whose record, or `None` for the shard's, the next write is to carry.
    unsaved: BTreeSet<Option<u8>>,
    /// The latest version of the buckets that this leader has written.
    highest: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct ShardCuts {
    /// No new version is below this.
    floor: u64,
    /// The oldest dropped cut whose history may still be there.
    unpruned: Option<u64>,
    /// The record buckets that existed when a leader with this ballot had recovered all.
    roll: (Ballot, Vec<u16>),
}

#[derive(Default, Serialize, Deserialize)]
struct SpaceCuts {
    bars_version_1: bool,
    /// In order.
    ids: Vec<u64>,
}

impl Cuts {
    pub fn load(replica: &Replica, control: BucketId) -> Self {
        let mut cuts = Self::default();
        replica.scan_rest(control, &[], &mut |key, record| {
            let loaded = cuts.load_record(&key, &record.value);
            let fail =
                |error| replica.condemn(Fault::Corrupt(format!("cuts of {control:?}: {error}")));
            loaded.map_err(fail).is_ok()
        });
        cuts
    }

    fn load_record(&mut self, key: &[u8], value: &[u8]) -> Result<(), DecodeError> {
        match *key {
            [space] => _ = self.spaces.insert(space, decode_record(value)?),
            _ => self.shard = decode_record(value)?,
        }
        Ok(())
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        let change = |space: Option<u8>| {
            let (key, value) = match space {
                None => (SHARD_KEY.into(), Some(encode_record(&self.shard))),
                Some(space) => (vec![space].into(), self.spaces.get(&space).map(encode_record)),
            };
            (key, value.map(|value| Record { version: Version(0), value }))
        };
        std::mem::take(&mut self.unsaved).into_iter().map(change).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.spaces.is_empty()
    }

    pub fn floor(&self) -> u64 {
        self.shard.floor
    }

    pub fn note_version(&mut self, latest: u64) {
        self.highest = self.highest.max(latest);
    }

    /// No cut or version of the shard is above this, once all its buckets are recovered.
    pub fn highest(&self) -> u64 {
        self.highest.max(self.shard.floor)
    }

    pub fn ids(&self, space: u8) -> &[u64] {
        self.spaces.get(&space).map_or(&[], |cuts| &cuts.ids)
    }

    pub fn has(&self, at: AtCut) -> bool {
        self.ids(at.space).binary_search(&at.id).is_ok()
    }

    /// The newest cut of `key`'s space.
    pub fn newest_for(&self, key: &[u8]) -> Option<AtCut> {
        let space = space_of(key)?;
        Some(AtCut { space, id: *self.ids(space).last()? })
    }

    /// Whether a cut needs the history row of a record with this version.
    pub fn needs(&self, version: Version, until: AtCut) -> bool {
        let ids = self.ids(until.space);
        ids.get(ids.partition_point(|&id| id <= version.0)).is_some_and(|&id| id <= until.id)
    }

    pub fn refusal_of_version_1(&self, request: &Request) -> Option<Outcome> {
        const WHY: &str = "there are snapshots now, which this version could damage; upgrade bizurfs on this host";
        let cuts_of = |key: &[u8]| self.spaces.get(&space_of(key)?);
        let is_barred = |key: &&Bytes| cuts_of(key).is_some_and(|cuts| cuts.bars_version_1);
        (request.is_of_version_1 && request.operation.keys().iter().any(is_barred))
            .then(|| Outcome::Rejected(WHY.into()))
    }

    pub fn add(&mut self, at: AtCut, bars_version_1: bool) {
        let cuts = self.spaces.entry(at.space).or_default();
        cuts.ids.push(at.id);
        cuts.bars_version_1 |= bars_version_1;
        self.shard.floor = at.id;
        self.unsaved.extend([None, Some(at.space)]);
    }

    /// Returns whether any was dropped.
    pub fn keep(&mut self, space: u8, through: u64, kept: &[u64]) -> bool {
        let Some(cuts) = self.spaces.get_mut(&space) else { return false };
        let is_dropped = |id: &mut u64| *id <= through && kept.binary_search(id).is_err();
        let Some(oldest) = cuts.ids.extract_if(.., is_dropped).min() else { return false };
        if cuts.ids.is_empty() {
            self.spaces.remove(&space);
        }
        self.shard.unpruned = Some(self.shard.unpruned.unwrap_or(oldest).min(oldest));
        self.unsaved.extend([None, Some(space)]);
        true
    }

    pub fn unpruned(&self) -> Option<u64> {
        self.shard.unpruned
    }

    pub fn note_pruned(&mut self) {
        self.shard.unpruned = None;
        self.unsaved.insert(None);
    }

    /// Call only when every bucket of records is recovered.
    pub fn call_roll(&mut self, ballot: Ballot, written: impl Iterator<Item = Slot>) {
        let index = |slot| if let Slot::Records(index) = slot { Some(index) } else { None };
        self.shard.roll = (ballot, written.filter_map(index).collect());
    }

    /// Whether a bucket last written under `ballot` has only writes that never committed, on a node
    /// that was away. Recovering those would put them into a snapshot that was taken without them.
    pub fn is_stillborn(&self, slot: Slot, ballot: Ballot) -> bool {
        let (called_in, written) = &self.shard.roll;
        // Salvage gives the default ballot to records that it has found without their head.
        Ballot::default() < ballot
            && ballot < *called_in
            && matches!(slot, Slot::Records(index) if written.binary_search(&index).is_err())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bucket_that_the_roll_missed_though_it_was_written_before_is_stillborn() {
        let (mut cuts, ballot) = (Cuts::default(), |election| Ballot { instance: 1, election });
        cuts.call_roll(ballot(5), [Slot::Records(4)].into_iter());
        assert!(cuts.is_stillborn(Slot::Records(3), ballot(4)));
        for (slot, ballot) in [
            (Slot::Records(4), ballot(4)),
            (Slot::Records(3), ballot(5)),
            (Slot::Records(3), Ballot::default()),
            (Slot::Blobs(3), ballot(4)),
        ] {
            assert!(!cuts.is_stillborn(slot, ballot), "{slot:?} under {ballot:?}");
        }
    }

    #[test]
    fn the_encoding_is_pinned() {
        let mut cuts = Cuts::default();
        cuts.call_roll(Ballot { instance: 2, election: 3 }, [Slot::Records(4)].into_iter());
        [7, 8, 9].into_iter().for_each(|id| cuts.add(AtCut { space: 1, id }, true));
        assert!(cuts.keep(1, 8, &[7]));
        let stored = cuts.take_changes().into_iter().map(|(key, it)| (key, it.unwrap().value));
        let pinned = [(&b"cuts"[..], &[1, 9, 1, 8, 2, 3, 1, 4][..]), (&[1], &[1, 1, 2, 7, 9])];
        assert!(stored.eq(pinned.map(|(key, value)| (Bytes::from(key), Bytes::from(value)))));
    }
}
