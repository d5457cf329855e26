//! The keys and records that a node stores. Changing any of them changes the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::codec::RECORD_FORMAT;
use crate::ids::{Ballot, BucketId, BucketVersion, NodeId, ShardId, Slot};
use crate::key::prefix_end;
use crate::reserved::HISTORY_KEY_BYTES;
use crate::{Record, Version};

pub const IDENTITY: &[u8] = b"i";
pub const PLAN: &[u8] = b"p";
pub const LEVELS: &[u8] = b"l";
pub const SIGHTINGS: &[u8] = b"w";
/// How many commits each lane has had.
pub const COMMITS: [&[u8]; 2] = [b"nr", b"nb"];
pub const CONFIG: u8 = b'c';
pub const VOTE: u8 = b'v';
pub const HEAD: u8 = b'h';
pub const GARBAGE: u8 = b'g';
pub const RECORD: u8 = b'r';

/// The tag, the bucket and the generation.
pub const RECORD_PREFIX_BYTES: usize = 10;

/// Tells apart a bucket's live records from a copy under way and from those awaiting deletion.
pub type Generation = u32;

/// Most keys need no allocation.
pub type StoredKey = SmallVec<[u8; 64]>;

#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Vote {
    pub promised: Ballot,
    /// Who got our vote in that very election, if anybody asked for it.
    pub candidate: Option<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Head<Header = Bytes> {
    pub version: BucketVersion,
    pub generation: Generation,
    pub header: Header,
}

pub fn shard_key(tag: u8, shard: ShardId) -> Bytes {
    [&[tag][..], &shard.to_be_bytes()].concat().into()
}

fn bucket_key(tag: u8, bucket: BucketId) -> StoredKey {
    let (kind, index) = match bucket.slot {
        Slot::Records(index) => (0, index),
        Slot::Blobs(index) => (1, index.into()),
        Slot::Control => (2, 0),
    };
    let ([shard_high, shard_low], [high, low]) = (bucket.shard.to_be_bytes(), index.to_be_bytes());
    SmallVec::from_slice(&[tag, shard_high, shard_low, kind, high, low])
}

pub fn head_key(bucket: BucketId) -> StoredKey {
    bucket_key(HEAD, bucket)
}

pub fn garbage_key(bucket: BucketId, generation: Generation) -> StoredKey {
    let mut key = bucket_key(GARBAGE, bucket);
    key.extend_from_slice(&generation.to_be_bytes());
    key
}

pub fn record_key(bucket: BucketId, generation: Generation, key: &[u8]) -> StoredKey {
    let mut stored = bucket_key(RECORD, bucket);
    stored.extend_from_slice(&generation.to_be_bytes());
    // Engines panic on huge keys. No valid key or bound is this long, so none changes its order.
    stored.extend_from_slice(&key[..key.len().min(HISTORY_KEY_BYTES + 8)]);
    stored
}

/// Above the keys of all that generation's records, and below all later ones.
pub fn records_end(bucket: BucketId, generation: Generation) -> StoredKey {
    record_key(bucket, generation, &prefix_end(&[]))
}

/// The bucket in a head, garbage or record key, and what follows it.
pub fn parse_bucket_key(key: &[u8]) -> Option<(BucketId, &[u8])> {
    let (&[_, shard_high, shard_low, kind, high, low], rest) = key.split_first_chunk()?;
    let slot = match (kind, high) {
        (0, _) => Slot::Records(u16::from_be_bytes([high, low])),
        (1, 0) => Slot::Blobs(low),
        (2, 0) => Slot::Control,
        _ => return None,
    };
    Some((BucketId { shard: u16::from_be_bytes([shard_high, shard_low]), slot }, rest))
}

/// Gives `take` the parts, so that they are copied only once.
pub fn encode_value<T>(record: &Record, take: impl FnOnce(&[&[u8]]) -> T) -> T {
    take(&[&[RECORD_FORMAT], &record.version.0.to_be_bytes(), &record.value])
}

pub fn decode_value(stored: Bytes) -> Option<Record> {
    let (&[RECORD_FORMAT, version @ ..], _) = stored.split_first_chunk::<9>()? else { return None };
    Some(Record { version: Version(u64::from_be_bytes(version)), value: stored.slice(9..) })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::codec::encode_record;
    use crate::map::{Config, Plan};
    use crate::wire::{Levels, Sighting};

    #[test]
    fn keys_are_pinned() {
        let bucket = BucketId { shard: 0x0102, slot: Slot::Records(0x0304) };
        assert_eq!(shard_key(VOTE, 7), &b"v\0\x07"[..]);
        assert_eq!(&head_key(bucket)[..], b"h\x01\x02\0\x03\x04");
        assert_eq!(&record_key(bucket, 9, b"k")[..], b"r\x01\x02\0\x03\x04\0\0\0\x09k");
        for (slot, bytes) in
            [(Slot::Blobs(5), b"g\0\x01\x01\0\x05"), (Slot::Control, b"g\0\x01\x02\0\0")]
        {
            let bucket = BucketId { shard: 1, slot };
            let key = garbage_key(bucket, 9);
            assert_eq!(key[..], [&bytes[..], &[0, 0, 0, 9]].concat());
            assert_eq!(parse_bucket_key(&key), Some((bucket, &[0, 0, 0, 9][..])));
        }
    }

    #[test]
    fn records_are_pinned() {
        let ballot = Ballot { instance: 2, election: 3 };
        let head: Head = Head {
            version: BucketVersion { ballot, counter: 4 },
            generation: 5,
            header: "h".into(),
        };
        let config = Config { instance: 2, plan_epoch: 3, members: vec![4, 5], previous: vec![6] };
        let plan = Plan::found([(7, "a:1".parse().unwrap())].into(), 3, 2);
        let record = Record { version: Version(6), value: "v".into() };
        assert_eq!(encode_record(&Identity { node: 7, cluster: Some(8) }), [1, 7, 1, 8][..]);
        assert_eq!(
            encode_record(&Vote { promised: ballot, candidate: Some(7) }),
            [1, 2, 3, 1, 7][..]
        );
        assert_eq!(encode_record(&head), [1, 2, 3, 4, 5, 1, b'h'][..]);
        assert_eq!(encode_record(&config), [1, 2, 3, 2, 4, 5, 1, 6][..]);
        assert_eq!(encode_record(&plan), b"\x01\x01\x03\x01\x07\x03a:1\0\x02\x01\x07\x01\x07"[..]);
        assert_eq!(encode_record(&Levels { floor: 3, enabled: 2 }), [1, 3, 2][..]);
        let sightings = BTreeMap::from([(7u64, Sighting { run: 8, commits: 9 })]);
        assert_eq!(encode_record(&sightings), [1, 1, 7, 8, 9][..]);
        let value = Bytes::from(encode_value(&record, |parts| parts.concat()));
        assert_eq!(value, b"\x01\0\0\0\0\0\0\0\x06v"[..]);
        assert_eq!(decode_value(value), Some(record));
    }
}
