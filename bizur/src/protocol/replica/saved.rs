//! The node's identity, map and votes: saving them, and loading everything at a start.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::layout::{self, Head, Identity, Vote};
use super::{Batches, Lane, Recent, Replica};
use crate::codec::{decode_record, encode_record};
use crate::ids::{BucketId, NodeId, ShardId};
use crate::map::{ClusterMap, Config, Plan};
use crate::protocol::fault::Fault;
use crate::storage::Storage;
use crate::wire::{Levels, Sighting};

#[derive(Default)]
pub struct Saved {
    pub node: NodeId,
    pub map: ClusterMap,
    pub votes: Vec<Vote>,
    pub levels: Levels,
    pub sightings: BTreeMap<NodeId, Sighting>,
}

impl Replica {
    pub fn load(storage: Arc<dyn Storage>, seed: u64) -> Result<(Self, Saved), Fault> {
        let identity: Option<Identity> = read(&*storage, layout::IDENTITY)?;
        let [records, blobs] = layout::COMMITS.map(|key| read(&*storage, key));
        let commits = [records?.unwrap_or(0), blobs?.unwrap_or(0)];
        let mut replica = Self {
            batches: Batches::new(storage.clone(), commits),
            heads: Default::default(),
            held: Default::default(),
            garbage: Default::default(),
            recent: Recent::default(),
            random: fastrand::Rng::with_seed(seed),
            scratch: Vec::new(),
        };
        let node =
            identity.as_ref().map_or_else(|| replica.random.u64(..), |identity| identity.node);
        let Some(cluster) = identity.as_ref().and_then(|identity| identity.cluster) else {
            replica.save_identity(node, None);
            return Ok((replica, Saved { node, ..Saved::default() }));
        };

        let missing = || Fault::Corrupt("the shard map is incomplete".into());
        let plan: Plan = read(&*storage, layout::PLAN)?.ok_or_else(missing)?;
        let (mut configs, mut votes) = (Vec::new(), Vec::new());
        for shard in (0..=ShardId::MAX).take(plan.placement.len()) {
            configs.push(
                read(&*storage, &layout::shard_key(layout::CONFIG, shard))?.ok_or_else(missing)?,
            );
            votes.push(
                read(&*storage, &layout::shard_key(layout::VOTE, shard))?.unwrap_or_default(),
            );
        }
        let map = ClusterMap { cluster, plan, configs };
        if !map.is_well_formed() {
            return Err(missing());
        }
        for_each_bucket(&*storage, layout::HEAD, |bucket, _, value| {
            replica.remember_head(bucket, decode_record::<Head>(&value).ok()?, None);
            (bucket.shard < map.shards()).then_some(())
        })?;
        for_each_bucket(&*storage, layout::GARBAGE, |bucket, rest, _| {
            replica
                .garbage
                .insert((bucket, u32::from_be_bytes(rest.try_into().ok()?)), Bytes::new());
            (bucket.shard < map.shards()).then_some(())
        })?;
        let levels = read(&*storage, layout::LEVELS)?.unwrap_or_default();
        let sightings = read(&*storage, layout::SIGHTINGS)?.unwrap_or_default();
        Ok((replica, Saved { node, map, votes, levels, sightings }))
    }

    fn save_identity(&mut self, node: NodeId, cluster: Option<u64>) {
        self.batches
            .put_promise(layout::IDENTITY.into(), encode_record(&Identity { node, cluster }));
    }

    pub fn save_map(&mut self, node: NodeId, map: &ClusterMap) {
        self.save_identity(node, Some(map.cluster));
        self.save_plan(&map.plan);
        for (shard, config) in (0..).zip(&map.configs) {
            self.save_config(shard, config);
        }
        self.batches.end_atomic_step(Lane::Records);
    }

    pub fn save_plan(&mut self, plan: &Plan) {
        self.batches.put_promise(layout::PLAN.into(), encode_record(plan));
    }

    pub fn save_config(&mut self, shard: ShardId, config: &Config) {
        self.batches.put_promise(layout::shard_key(layout::CONFIG, shard), encode_record(config));
    }

    pub fn save_levels(&mut self, levels: &Levels) {
        self.batches.put_promise(layout::LEVELS.into(), encode_record(levels));
    }

    pub fn save_sightings(&mut self, sightings: &BTreeMap<NodeId, Sighting>) {
        self.batches.put_note(layout::SIGHTINGS.into(), encode_record(sightings));
    }

    pub fn save_vote(&mut self, shard: ShardId, vote: &Vote) {
        self.batches.put_promise(layout::shard_key(layout::VOTE, shard), encode_record(vote));
    }
}

fn read<T: DeserializeOwned>(storage: &dyn Storage, key: &[u8]) -> Result<Option<T>, Fault> {
    let decoded = storage.get(key)?.map(|value| decode_record(&value)).transpose();
    decoded.map_err(|error| Fault::Corrupt(format!("key {}: {error}", key.escape_ascii())))
}

/// `visit` returns `None` for a record that makes no sense.
fn for_each_bucket(
    storage: &dyn Storage,
    tag: u8,
    mut visit: impl FnMut(BucketId, &[u8], Bytes) -> Option<()>,
) -> Result<(), Fault> {
    let mut bad = None;
    storage.scan(&[tag], &[tag + 1], &mut |key, value| {
        if layout::parse_bucket_key(&key)
            .and_then(|(bucket, rest)| visit(bucket, rest, value))
            .is_none()
        {
            bad = Some(Fault::Corrupt(format!("key {}", key.escape_ascii())));
        }
        bad.is_none()
    })?;
    bad.map_or(Ok(()), Err)
}
