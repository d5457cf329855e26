//! Transactions. Across buckets they are two-phase commit on Bizur itself: intents in the other
//! buckets, then one conditional write in the primary that decides.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Client;
use super::cache::WriteEnd;
use super::calls::failure;
use super::clearing::Decided;
use crate::ids::{BucketId, TransactionId};
use crate::wire::{Applied, Commit, Edit, Operation, Outcome, Phase};
use crate::{Bucket, Committed, Error, Key, Result, Transaction, Version};

/// How long a first attempt may hold others up before they abort it, besides the round trips that
/// it needs. It doubles after each abort.
const PATIENCE_MS: u32 = 100;
const ROUND_TRIPS_TO_DECIDE: u32 = 6;
const MOST_PATIENCE_MS: u32 = 6400;
/// Then it takes its buckets one by one, from the lowest. That is slower, but it may wait in each,
/// so no stream of rivals can turn it away for good.
const CONFLICTS_BEFORE_QUEUING: u32 = 2;
const FIRST_BACKOFF: Duration = Duration::from_micros(500);
const LONGEST_BACKOFF: Duration = Duration::from_millis(64);

/// One bucket's share of a transaction.
struct TransactionPart {
    bucket: Bucket,
    id: BucketId,
    commit: Commit,
    /// The caller's number for each of its conditions.
    conditions: Vec<usize>,
}

/// Keeps the cache right, even if the caller drops the transaction's future.
struct CacheGuard<'a> {
    client: &'a Client,
    parts: &'a [TransactionPart],
    result: Result<Vec<Applied>>,
}

enum Setback {
    Final(Error),
    Conflict,
    Aborted { through: u64 },
}

impl Client {
    /// Sets `key`, whatever it held.
    pub async fn set(&self, key: Key, value: impl Into<Bytes>) -> Result<Version> {
        let bucket = key.bucket();
        self.commit(Transaction::new().put(key, value)).await?.version(bucket).ok_or(Error::Unknown)
    }

    /// Removes `key`, if it exists.
    pub async fn delete(&self, key: Key) -> Result<()> {
        self.commit(Transaction::new().delete(key)).await.map(drop)
    }

    /// Applies `transaction` durably: in one round within a bucket, in two across buckets.
    pub async fn commit(&self, transaction: Transaction) -> Result<Committed> {
        self.require_writable()?;
        transaction.check_limits()?;
        let parts = self.split(&transaction, self.shards().await?);
        let mut guard = CacheGuard::begin(self, &parts);
        guard.result = match parts.split_last() {
            None => Ok(Vec::new()),
            Some((only, [])) => {
                self.count_durable_round();
                self.send_part(only, Phase::Alone)
                    .await
                    .map(|applied| vec![applied])
                    .map_err(Setback::into_error)
            }
            Some(_) => self.commit_across(&parts).await,
        };
        let mut committed = Committed::default();
        for (part, applied) in parts.iter().zip(guard.result.as_ref().map_err(Error::clone)?) {
            let edits = transaction.edits.iter().filter(|(key, _)| key.bucket() == part.bucket);
            let adds =
                edits.filter(|(_, edit)| matches!(edit, Edit::Add(_))).map(|(key, _)| key.clone());
            committed.sums.extend(adds.zip(applied.sums.iter().copied()));
            if !part.commit.edits.is_empty() {
                committed.versions.push((part.bucket, applied.version));
            }
        }
        Ok(committed)
    }

    /// The primary comes last.
    fn split(&self, transaction: &Transaction, shards: u16) -> Vec<TransactionPart> {
        let Transaction { conditions, edits, primary, even_when_full } = transaction;
        let even_when_full =
            *even_when_full || edits.iter().all(|(_, edit)| matches!(edit, Edit::Delete));
        let primary = primary.or(edits.first().map(|(key, _)| key.bucket()));
        let mut buckets: Vec<_> = edits.iter().map(|(key, _)| key.bucket()).collect();
        buckets.extend(conditions.iter().map(|(key, _)| key.bucket()));
        buckets.sort_unstable_by_key(|&bucket| (Some(bucket) == primary, bucket));
        buckets.dedup();
        let part = |bucket| {
            let tested =
                conditions.iter().enumerate().filter(|(_, (key, _))| key.bucket() == bucket);
            let (numbers, conditions) = tested
                .map(|(number, (key, test))| {
                    (number, (self.in_keyspace(key.bytes()), test.clone()))
                })
                .unzip();
            let edited = edits.iter().filter(|(key, _)| key.bucket() == bucket);
            let edits =
                edited.map(|(key, edit)| (self.in_keyspace(key.bytes()), edit.clone())).collect();
            let commit = Commit { conditions, edits, even_when_full, ..Commit::default() };
            TransactionPart {
                bucket,
                id: self.0.place_of(bucket, shards),
                commit,
                conditions: numbers,
            }
        };
        buckets.into_iter().map(part).collect()
    }

    pub(super) fn count_durable_round(&self) {
        self.0.lock().calls.stats.durable_rounds += 1;
    }

    async fn send_part(&self, part: &TransactionPart, phase: Phase) -> Result<Applied, Setback> {
        let send = |commit| {
            self.call(part.id, Operation::Commit(Commit { phase: phase.clone(), ..commit }))
        };
        let mut outcome = send(part.commit.clone()).await;
        if let Ok(Outcome::Misfit) = outcome {
            outcome = send(part.commit.without_patches()).await;
        }
        match outcome {
            Ok(Outcome::Applied(applied)) => Ok(applied),
            Ok(Outcome::Conflict) => Err(Setback::Conflict),
            Ok(Outcome::Aborted { through }) => Err(Setback::Aborted { through }),
            Ok(Outcome::Refused { condition }) => {
                let condition = part.conditions.get(condition).copied().unwrap_or(condition);
                Err(Setback::Final(Error::Refused { condition }))
            }
            Ok(other) => Err(Setback::Final(failure(other))),
            Err(error) => Err(Setback::Final(error)),
        }
    }

    async fn commit_across(&self, parts: &[TransactionPart]) -> Result<Vec<Applied>> {
        // The parts by their positions, with the primary last.
        let mut order = Vec::from_iter(0..parts.len());
        let (began_at, round_trip) = {
            let routing = &self.0.lock().routing;
            (routing.awake, routing.span_of(parts[parts.len() - 1].id.shard))
        };
        let mut patience_ms = PATIENCE_MS + ROUND_TRIPS_TO_DECIDE * round_trip.as_millis() as u32;
        // Rivals that back off by less than an attempt takes keep meeting.
        let (mut fence, mut backoff, mut conflicts) = (0, FIRST_BACKOFF.max(round_trip), 0);
        loop {
            let stamp = self.0.lock().calls.next_seq_at(self.0.wall_micros(), fence);
            let id = TransactionId { stamp, client: self.0.id };
            let in_turn = conflicts >= CONFLICTS_BEFORE_QUEUING;
            if in_turn {
                order.sort_unstable_by_key(|&position| parts[position].id);
            }
            let ordered = Vec::from_iter(order.iter().map(|&position| &parts[position]));
            match self.attempt(id, patience_ms, &ordered, in_turn).await {
                Ok(applied) => {
                    let by_position = BTreeMap::from_iter(order.into_iter().zip(applied));
                    return Ok(by_position.into_values().collect());
                }
                Err(Setback::Final(error)) => return Err(error),
                Err(Setback::Aborted { through }) => {
                    (fence, patience_ms) = (through, MOST_PATIENCE_MS.min(2 * patience_ms));
                }
                Err(Setback::Conflict) => {
                    conflicts += 1;
                    let chance = (self.0.runtime.random() % 1024) as u32;
                    self.0.runtime.sleep(backoff * chance / 1024).await;
                    backoff = LONGEST_BACKOFF.max(8 * round_trip).min(2 * backoff);
                }
            }
            if self.0.lock().routing.since(began_at) >= self.0.options.timeout {
                return Err(Error::Unavailable);
            }
        }
    }

    /// Stops at the first that fails.
    async fn prepare_in_turn(
        &self,
        participants: &[&TransactionPart],
        phase: Phase,
    ) -> Vec<Result<Applied, Setback>> {
        let mut results = Vec::new();
        while let Some(part) = participants.get(results.len())
            && results.last().is_none_or(Result::is_ok)
        {
            self.count_durable_round();
            results.push(self.send_part(part, phase.clone()).await);
        }
        results
    }

    async fn attempt(
        &self,
        id: TransactionId,
        patience_ms: u32,
        parts: &[&TransactionPart],
        in_turn: bool,
    ) -> Result<Vec<Applied>, Setback> {
        let (participants, primary) = (&parts[..parts.len() - 1], parts[parts.len() - 1]);
        let results = if in_turn {
            let phase = Phase::PrepareInTurn { id, primary: primary.id, patience_ms };
            self.prepare_in_turn(participants, phase).await
        } else {
            self.count_durable_round();
            let phase = Phase::Prepare { id, primary: primary.id, patience_ms };
            let prepares = participants.iter().map(|part| self.send_part(part, phase.clone()));
            join_all(Vec::from_iter(prepares)).await
        };
        let (mut applied, mut prepared, mut setback) = (Vec::new(), Vec::new(), None);
        for (part, result) in participants.iter().zip(results) {
            match result {
                Ok(intent) => {
                    applied.push(intent);
                    prepared.push(part.id);
                }
                // Whatever became of that intent, nothing will decide for it.
                Err(Setback::Final(Error::Unknown)) => {
                    setback = Some(Setback::Final(Error::Unavailable))
                }
                Err(other) if !matches!(setback, Some(Setback::Final(_))) => setback = Some(other),
                Err(_) => {}
            }
        }
        let decision = match setback {
            Some(setback) => Err(setback),
            None => {
                self.count_durable_round();
                self.send_part(primary, Phase::Decide { id, participants: prepared.clone() }).await
            }
        };
        if !matches!(decision, Err(Setback::Final(Error::Unknown))) {
            let commit = decision.is_ok();
            self.clear_intents(Decided { id, primary: primary.id, participants: prepared, commit });
        }
        applied.push(decision?);
        Ok(applied)
    }
}

impl Setback {
    fn into_error(self) -> Error {
        if let Self::Final(error) = self { error } else { Error::Unavailable }
    }
}

impl<'a> CacheGuard<'a> {
    fn begin(client: &'a Client, parts: &'a [TransactionPart]) -> Self {
        let parts = if client.0.options.cache_bytes > 0 { parts } else { &[] };
        let mut cache = client.0.cache.lock();
        parts.iter().for_each(|part| cache.begin_write(part.id, &part.commit.edits));
        Self { client, parts, result: Err(Error::Unknown) }
    }
}

impl Drop for CacheGuard<'_> {
    fn drop(&mut self) {
        let mut cache = self.client.0.cache.lock();
        for (index, part) in self.parts.iter().enumerate() {
            let end = match &self.result {
                Ok(applied) => applied.get(index).map_or(WriteEnd::Unknown, WriteEnd::Applied),
                Err(Error::Unknown) => WriteEnd::Unknown,
                Err(_) => WriteEnd::NotApplied,
            };
            cache.end_write(part.id, &part.commit.edits, end);
        }
        drop(cache);
        if matches!(self.result, Err(Error::Unknown)) {
            self.client
                .0
                .announce_recall(&self.parts.iter().map(|part| part.bucket).collect::<Vec<_>>());
        }
    }
}
