//! The roster and the catalogues: *listings* that the store keeps under its reserved keys.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Client;
use super::calls::failure;
use super::census::RETRY;
use crate::codec::{decode_record, encode_record};
use crate::ids::BucketId;
use crate::wire::{CATALOGUE_LEVEL, Commit, Edit, Operation, Outcome, Read, Target, Test};
use crate::{Error, Link, Record, Result, Version};

/// A new cluster, or one whose last node was just upgraded, reaches its level well within this.
const LEVEL_PATIENCE: Duration = Duration::from_secs(3);

impl Client {
    /// Without a version if it was never written. Leases do not cover reserved keys.
    pub(super) async fn read_listing<T: DeserializeOwned + Default>(
        &self,
        key: Bytes,
    ) -> Result<(T, Option<Version>)> {
        self.ready().await?;
        let read = Read { target: Target::Keys(vec![key]), link: Link::default() };
        let mut found = self.read_uncached(BucketId::CATALOGUES, read).await?;
        match found.rows.pop().and_then(|row| row.record) {
            Some(record) => Ok((decode_listing(&record)?, Some(record.version))),
            None => Ok((T::default(), None)),
        }
    }

    /// False if it is no longer at `version`.
    pub(super) async fn write_listing(
        &self,
        key: Bytes,
        new: &impl Serialize,
        version: Option<Version>,
        grows: bool,
    ) -> Result<bool> {
        if version.is_none() {
            self.require_catalogue_level().await?;
        }
        let commit = Commit {
            conditions: vec![(key.clone(), version.map_or(Test::Absent, Test::Version))],
            edits: vec![(key, Edit::Put(encode_record(new)))],
            even_when_full: !grows,
            ..Commit::default()
        };
        self.count_durable_round();
        match self.call(BucketId::CATALOGUES, Operation::Commit(commit)).await? {
            Outcome::Applied(_) => Ok(true),
            Outcome::Refused { .. } => Ok(false),
            other => Err(failure(other)),
        }
    }

    async fn require_catalogue_level(&self) -> Result<()> {
        let began_at = self.0.runtime.now();
        loop {
            let status = self.status().await?;
            if status.protocol_level >= CATALOGUE_LEVEL {
                return Ok(());
            }
            let behind = status.nodes.iter().find(|node| node.protocol < Some(CATALOGUE_LEVEL));
            let stalled = status.nodes.iter().find(|node| node.disk_stalled);
            let is_late = self.0.runtime.now() - began_at >= LEVEL_PATIENCE;
            let obstacle = match behind.map(|node| (&node.address, &node.version)) {
                Some((node, Some(version))) => format!("{node} runs version {version}; upgrade it"),
                Some((node, None)) if is_late => format!("{node} is down; start or remove it"),
                None if let Some(node) = stalled.filter(|_| is_late) => {
                    format!("{} has a stalled disk; mend or remove it", node.address)
                }
                None if self.0.runtime.now() - began_at >= self.0.options.timeout => {
                    return Err(Error::Unavailable);
                }
                _ => {
                    self.0.runtime.sleep(RETRY).await;
                    continue;
                }
            };
            let need = "this needs a cluster whose nodes are all known to be upgraded";
            return Err(Error::Rejected(format!("{need}, but {obstacle}")));
        }
    }
}

pub fn decode_listing<T: DeserializeOwned>(record: &Record) -> Result<T> {
    decode_record(&record.value).map_err(|error| {
        Error::Incompatible(format!("this version cannot read what the cluster lists: {error}"))
    })
}
