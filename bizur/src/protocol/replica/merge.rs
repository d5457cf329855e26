//! Joins what stopped nodes stored into the storage of one lone node, for salvage.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::layout::{self, Generation, Head, Identity};
use crate::Address;
use crate::codec::{decode_record, encode_record};
use crate::ids::{BucketId, NodeId, Slot};
use crate::map::{Config, Plan};
use crate::storage::{Remains, Storage, writable_over};

const LONE_NODE: NodeId = 1;

/// What is left of one node's storage.
pub struct Survivor {
    storage: Arc<dyn Storage>,
    /// Any of its records may be missing.
    is_damaged: bool,
    identity: Option<Identity>,
}

/// How far some survivors cover their cluster's shards.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// No survivor was a member.
    pub absent: usize,
    /// Those that are whole make no majority, so acknowledged writes may be missing.
    pub uncertain: usize,
}

impl Survivor {
    pub fn new(storage: Arc<dyn Storage>, is_damaged: bool) -> io::Result<Self> {
        Ok(Self { identity: read(&*storage, layout::IDENTITY)?, storage, is_damaged })
    }

    pub fn cluster(&self) -> Option<u64> {
        self.identity.as_ref()?.cluster
    }

    fn is(&self, node: NodeId) -> bool {
        self.identity.as_ref().is_some_and(|identity| identity.node == node)
    }

    fn heads(&self) -> io::Result<BTreeMap<BucketId, Head>> {
        let mut heads = BTreeMap::new();
        self.storage.scan(&[layout::HEAD], &[layout::HEAD + 1], &mut |key, value| {
            let bucket = layout::parse_bucket_key(&key).map(|(bucket, _)| bucket);
            heads.extend(bucket.zip(decode_record(&value).ok()));
            true
        })?;
        // Heads lie side by side, so one bad block would otherwise hide dozens of whole buckets.
        let mut from = layout::StoredKey::from_slice(&[layout::RECORD]);
        while self.is_damaged
            && let Some((bucket, generation)) = self.first_generation_from(&from)?
        {
            if self.storage.get(&layout::garbage_key(bucket, generation))?.is_none() {
                let (version, header) = Default::default();
                heads.entry(bucket).or_insert(Head { version, generation, header });
            }
            from = layout::records_end(bucket, generation);
        }
        Ok(heads)
    }

    fn first_generation_from(&self, from: &[u8]) -> io::Result<Option<(BucketId, Generation)>> {
        let mut first = None;
        self.storage.scan(from, &[layout::RECORD + 1], &mut |key, _| {
            first = layout::parse_bucket_key(&key).and_then(|(bucket, rest)| {
                Some((bucket, u32::from_be_bytes(*rest.first_chunk()?)))
            });
            first.is_none()
        })?;
        Ok(first)
    }
}

pub fn coverage(survivors: &[Survivor], shards: u16) -> io::Result<Coverage> {
    let mut coverage = Coverage::default();
    for shard in 0..shards {
        let key = layout::shard_key(layout::CONFIG, shard);
        let mut latest = None::<Config>;
        for survivor in survivors {
            let config = read::<Config>(&*survivor.storage, &key)?;
            let is_later = |config: &Config| latest.as_ref().is_none_or(|it| config.supersedes(it));
            latest = config.filter(is_later).or(latest);
        }
        // One that has lost its name may have been any member.
        let may_be_here =
            |&node: &NodeId| survivors.iter().any(|it| it.is(node) || it.identity.is_none());
        let is_whole = |node| survivors.iter().any(|it| it.is(node) && !it.is_damaged);
        match latest {
            Some(config) if config.can_recover(is_whole) => {}
            Some(config) if !config.members.iter().chain(&config.previous).any(may_be_here) => {
                coverage.absent += 1
            }
            _ => coverage.uncertain += 1,
        }
    }
    Ok(coverage)
}

/// The storage of a node at `address` that holds the newest copy of each bucket. It reads the
/// survivors, and keeps all changes in memory.
pub fn merge(
    survivors: &[Survivor],
    shards: u16,
    address: &Address,
) -> io::Result<Arc<dyn Storage>> {
    let mut copies = BTreeMap::<BucketId, Vec<(Head, &Survivor)>>::new();
    for survivor in survivors {
        for (bucket, mut head) in survivor.heads()? {
            if bucket.slot == Slot::Control {
                // It is about nodes and clients that are gone. The bucket's records are its cuts.
                head.header.clear();
            }
            if bucket.shard < shards {
                copies.entry(bucket).or_default().push((head, survivor));
            }
        }
    }
    for copies in copies.values_mut() {
        copies.sort_by_key(|(head, from)| std::cmp::Reverse((head.version, !from.is_damaged)));
    }
    let newest = || copies.iter().map(|(&bucket, copies)| (bucket, &copies[0]));
    let chosen = newest().map(|(bucket, (_, from))| (bucket, from.storage.clone()));
    let storage = writable_over(Box::new(Chosen(chosen.collect())));

    let instances =
        BTreeSet::from_iter(newest().map(|(_, (head, _))| head.version.ballot.instance));
    let instance = instances.last().map_or(1, |last| last.saturating_add(1));
    let plan = Plan::found([(LONE_NODE, address.clone())].into(), 1, shards);
    let (members, previous) = (vec![LONE_NODE], Vec::new());
    let config = encode_record(&Config { instance, plan_epoch: plan.epoch, members, previous });
    let identity = Identity { node: LONE_NODE, cluster: Some(0) };
    let mut records = vec![
        (layout::IDENTITY.into(), encode_record(&identity)),
        (layout::PLAN.into(), encode_record(&plan)),
    ];
    records.extend((0..shards).map(|id| (layout::shard_key(layout::CONFIG, id), config.clone())));
    records.extend(
        newest()
            .map(|(id, (head, _))| (layout::head_key(id).into_vec().into(), encode_record(head))),
    );
    storage.commit(&Vec::from_iter(records.into_iter().map(|(key, value)| (key, Some(value)))))?;

    for (&bucket, copies) in copies.iter().filter(|(_, copies)| copies[0].1.is_damaged) {
        for (head, from) in &copies[1..] {
            fill_gaps(&*storage, (bucket, copies[0].0.generation), from, head.generation)?;
        }
    }
    Ok(storage)
}

/// Adds the records that a damaged copy lacks, or has in an older version. If the other copy is
/// older, that may undo a delete, which is the lesser harm.
fn fill_gaps(
    storage: &dyn Storage,
    (bucket, generation): (BucketId, Generation),
    other: &Survivor,
    its_generation: Generation,
) -> io::Result<()> {
    let version = |stored: Bytes| layout::decode_value(stored).map(|record| record.version.0);
    let from = layout::record_key(bucket, its_generation, &[]);
    let mut outcome = Ok(());
    other.storage.scan(
        &from,
        &layout::records_end(bucket, its_generation),
        &mut |key, value| {
            let key = layout::record_key(bucket, generation, &key[layout::RECORD_PREFIX_BYTES..]);
            outcome = storage.get(&key).and_then(|held| {
                match held.and_then(version) < version(value.clone()) {
                    true => storage.commit(&[(key.into_vec().into(), Some(value))]),
                    false => Ok(()),
                }
            });
            outcome.is_ok()
        },
    )?;
    outcome
}

fn read<T: DeserializeOwned>(storage: &dyn Storage, key: &[u8]) -> io::Result<Option<T>> {
    Ok(storage.get(key)?.and_then(|value| decode_record(&value).ok()))
}

/// Where each bucket's records are. No read of records spans two buckets.
struct Chosen(BTreeMap<BucketId, Arc<dyn Storage>>);

impl Chosen {
    fn holder_of(&self, key: &[u8]) -> Option<&Arc<dyn Storage>> {
        self.0.get(&layout::parse_bucket_key(key).filter(|_| key[0] == layout::RECORD)?.0)
    }
}

impl Remains for Chosen {
    fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut dyn FnMut(Bytes, Bytes) -> bool,
    ) -> io::Result<()> {
        self.holder_of(from).map_or(Ok(()), |holder| holder.scan(from, to, visit))
    }

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.holder_of(key).map_or(Ok(None), |holder| holder.get(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{Ballot, BucketVersion};
    use crate::protocol::replica::Replica;
    use crate::storage::MemoryStorage;
    use crate::{Record, Version};

    const BUCKET: BucketId = BucketId { shard: 0, slot: Slot::Records(3) };

    /// Node `node` of three, with a bucket that has these keys unless it has no `counter`.
    fn survivor(node: NodeId, counter: Option<u64>, keys: &str, is_damaged: bool) -> Survivor {
        let generation = node as Generation;
        let config =
            Config { instance: 1, plan_epoch: 1, members: vec![1, 2, 3], previous: vec![] };
        let mut records = vec![
            (layout::IDENTITY.into(), encode_record(&Identity { node, cluster: Some(9) })),
            (layout::shard_key(layout::CONFIG, 0), encode_record(&config)),
        ];
        records.extend(counter.map(|counter| {
            let version = BucketVersion { ballot: Ballot { instance: 1, election: 1 }, counter };
            let head = Head { version, generation, header: Bytes::new() };
            (layout::head_key(BUCKET).into_vec().into(), encode_record(&head))
        }));
        let record = Record { version: Version(1), value: Bytes::new() };
        let value = Bytes::from(layout::encode_value(&record, |parts| parts.concat()));
        let key = |key| Bytes::from(layout::record_key(BUCKET, generation, &[key]).into_vec());
        records.extend(keys.bytes().map(|name| (key(name), value.clone())));
        let storage = Arc::new(MemoryStorage::default());
        let changes = Vec::from_iter(records.into_iter().map(|(key, value)| (key, Some(value))));
        storage.commit(&changes).unwrap();
        Survivor::new(storage, is_damaged).unwrap()
    }

    fn keys_after_merging(survivors: &[Survivor]) -> String {
        let storage = merge(survivors, 1, &"a".parse().unwrap()).unwrap();
        let mut keys = String::new();
        Replica::load(storage, 0).unwrap().0.scan_rest(BUCKET, &[], &mut |key, _| {
            keys.push(key[0].into());
            true
        });
        keys
    }

    #[test]
    fn the_newest_copy_wins_and_others_only_fill_its_gaps_if_it_is_damaged() {
        let old = || survivor(1, Some(1), "ab", false);
        assert_eq!(keys_after_merging(&[old(), survivor(2, Some(2), "bc", false)]), "bc");
        assert_eq!(keys_after_merging(&[old(), survivor(2, Some(2), "c", true)]), "abc");
        assert_eq!(keys_after_merging(&[survivor(2, Some(1), "az", true), old()]), "ab");
    }

    #[test]
    fn records_are_found_without_their_head() {
        assert_eq!(keys_after_merging(&[survivor(1, None, "ab", true)]), "ab");
    }

    #[test]
    fn only_a_whole_majority_is_certain() {
        let covered = |nodes: &[(NodeId, bool)]| {
            let survivors = nodes.iter().map(|&(node, damaged)| survivor(node, None, "", damaged));
            let Coverage { absent, uncertain } = coverage(&Vec::from_iter(survivors), 1).unwrap();
            (absent, uncertain)
        };
        assert_eq!(covered(&[(1, false), (3, false)]), (0, 0));
        assert_eq!(covered(&[(1, false), (1, false)]), (0, 1));
        assert_eq!(covered(&[(1, false), (3, true)]), (0, 1));
        assert_eq!(covered(&[(4, false)]), (1, 0));
    }
}
