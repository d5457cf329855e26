//! Finds replicas that claim the same version of a bucket but hold different keys.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};

use super::Client;
use crate::ids::{BucketId, NodeId, ShardId, Slot};
use crate::wire::{Answer, Cursor, Question};
use crate::{Address, Result};

const SHARDS_AT_ONCE: usize = 16;

impl Client {
    /// Describes each bucket whose replicas differ although they are at one version, which only
    /// damage can cause. With `repair`, a replica that most others contradict is copied afresh,
    /// unless it has keys that they lack.
    pub async fn differing_replicas(&self, repair: bool) -> Result<Vec<String>> {
        self.require_secret()?;
        let shards =
            stream::iter(0..self.shards().await?).map(|shard| self.compare_shard(shard, repair));
        Ok(shards.buffered(SHARDS_AT_ONCE).concat().await)
    }

    async fn compare_shard(&self, shard: ShardId, repair: bool) -> Vec<String> {
        let mut members: Vec<(NodeId, Address)> = {
            let routing = &self.0.lock().routing;
            let members = routing.map.config(shard).members.iter();
            members.filter_map(|&node| Some((node, routing.address_of(node)?))).collect()
        };
        let mut problems = BTreeMap::new();
        let mut cursor = Some(Cursor::start_of(Slot::Records(0)));
        while let Some(from) = cursor.take() {
            let ask = |(_, address): &(NodeId, Address)| {
                let (address, from) = (address.clone(), from.clone());
                async move { self.ask_unless_dead(&address, Question::Digests { shard, from }).await }
            };
            let answers = join_all(members.iter().map(ask).collect::<Vec<_>>()).await;
            let mut claims = BTreeMap::<_, BTreeMap<u64, Vec<_>>>::new();
            for (member, answer) in std::mem::take(&mut members).into_iter().zip(answers) {
                let Some(Answer::Digests { spans, next }) = answer else { continue };
                cursor = cursor.into_iter().chain(next.filter(|next| *next > from)).min();
                for span in spans {
                    claims
                        .entry((span.start, span.version))
                        .or_default()
                        .entry(span.digest)
                        .or_default()
                        .push(member.clone());
                }
                members.push(member);
            }
            for ((start, _), camps) in claims.into_iter().filter(|(_, camps)| camps.len() > 1) {
                let mut camps: Vec<_> = camps.into_values().collect();
                camps.sort_by_key(|camp| std::cmp::Reverse(camp.len()));
                problems.entry(start.slot).or_insert(camps);
            }
        }
        let mut descriptions = Vec::new();
        for (slot, camps) in problems {
            let (source, reference) = &camps[0][0];
            for (_, odd) in camps[1..].iter().flatten() {
                descriptions.push(format!("shard {shard}, bucket {slot:?}: the copy on {odd} differs from that on {reference}"));
                if repair && camps[0].len() > camps[1].len() {
                    self.ask(
                        odd,
                        Question::Recopy { bucket: BucketId { shard, slot }, source: *source },
                    )
                    .await;
                }
            }
        }
        descriptions
    }
}
