//! The stored usage of projects: a total, and what is pending in the buckets of their inodes.
//!
//! Each change of an inode adds its difference in the inode's own bucket, so it costs no further
//! round. Whoever moves an amount from there to the total does both in one transaction. So the sum of
//! a project's counters always equals a recount, whoever dies, and however many move at once.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Bucket, Client, Entry, Transaction};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::layout::{Usage, decode_counter, keys};
use crate::records::{self, Steps};
use crate::{Ino, Result};

/// Beside that of the totals.
const BUCKETS_PER_MOVE: usize = bizur::limits::TRANSACTION_BUCKETS - 1;
const PARALLEL_MOVES: usize = 4;
/// A sum that amounts keep moving through is that of a busy project, and soon out of date anyway.
const LOOKS_FOR_A_STEADY_SUM: usize = 4;

pub type UsageByProject = BTreeMap<Ino, Usage>;

/// Of one project, or of all.
pub async fn totals(client: &Client, project: Option<Ino>) -> Result<Vec<Entry>> {
    records::scan_all(client, keys::total_usage(project)).try_collect().await
}

/// This asks every shard.
pub async fn pending(client: &Client, project: Option<Ino>) -> Result<Vec<Entry>> {
    Ok(client.entries(&keys::pending_usage(project)).try_collect().await?)
}

pub fn sum<'a>(counters: impl IntoIterator<Item = &'a Entry>) -> Result<UsageByProject> {
    let mut sums = UsageByProject::new();
    for Entry { key, record, .. } in counters {
        let (project, amount) = (keys::ino_of(key)?, decode_counter(&record.value)?);
        let [of_bytes, _] = keys::usage(key.bucket(), project);
        let (bytes, files) = if *key == of_bytes { (amount, 0) } else { (0, amount) };
        let sum = sums.entry(project).or_default();
        *sum = *sum + Usage { bytes, files };
    }
    Ok(sums)
}

/// With all that was committed before the call.
pub async fn exact_usage(client: &Client, project: Option<Ino>) -> Result<UsageByProject> {
    let (mut before, mut looks) = (totals(client, project).await?, 1);
    loop {
        let (pending, after) = (pending(client, project).await?, totals(client, project).await?);
        if after == before || looks == LOOKS_FOR_A_STEADY_SUM {
            return sum(after.iter().chain(&pending));
        }
        (before, looks) = (after, looks + 1);
    }
}

/// Moves what these buckets have of a project into its total. Returns those that may have more.
pub async fn settle(client: &Client, project: Ino, buckets: &[Bucket]) -> Result<Vec<Bucket>> {
    let moves = buckets.chunks(BUCKETS_PER_MOVE).map(|some| async move {
        Ok(if move_to_total(client, project, some).await? { Vec::new() } else { some.to_vec() })
    });
    stream::iter(Vec::from_iter(moves)).buffer_unordered(PARALLEL_MOVES).try_concat().await
}

/// False if the counters changed meanwhile, and so are still there.
async fn move_to_total(client: &Client, project: Ino, buckets: &[Bucket]) -> Result<bool> {
    let read = |&bucket| records::read_together(client, keys::usage(bucket, project));
    let (found, mut counters) =
        (try_join_all(Vec::from_iter(buckets.iter().map(read))).await?, vec![]);
    for (&bucket, found) in buckets.iter().zip(found) {
        let pairs = keys::usage(bucket, project).into_iter().zip(found.records);
        counters
            .extend(pairs.filter_map(|(key, it)| Some(Entry { key, record: it?, linked: vec![] })));
    }
    let Some(&moved) = sum(&counters)?.get(&project) else { return Ok(true) };
    // Even if it is nothing: readers tell by the versions of the totals that something has moved.
    let [bytes, files] = keys::usage(keys::TOTALS_BUCKET, project);
    let credit =
        Transaction::new().add(bytes, moved.bytes).add(files, moved.files).even_when_full();
    let (mut removal, mut debit) = (credit.clone(), credit);
    for Entry { key, record, .. } in counters {
        debit = debit.add(key.clone(), decode_counter(&record.value)?.wrapping_neg());
        removal = removal.require_version(key.clone(), record.version).delete(key);
    }
    if records::try_commit(client, removal).await?.is_some() {
        return Ok(true);
    }
    client.commit(debit).await?;
    Ok(false)
}

/// Moves what dead mounts have left, of one project or of all.
pub async fn settle_leftovers(client: &Client, project: Option<Ino>) -> Result<()> {
    let mut buckets = BTreeMap::<_, BTreeSet<_>>::new();
    for Entry { key, .. } in pending(client, project).await? {
        buckets.entry(keys::ino_of(&key)?).or_default().insert(key.bucket());
    }
    for (project, buckets) in buckets {
        // What is busy a second time has a live mount that looks after it.
        let busy = settle(client, project, &Vec::from_iter(buckets)).await?;
        settle(client, project, &busy).await?;
    }
    Ok(())
}

/// A sweep's part.
pub async fn sweep(client: &Client) -> Result<()> {
    // Even without totals: a hard link can outlive its quota's directory.
    settle_leftovers(client, None).await?;
    for project in sum(&totals(client, None).await?)?.into_keys() {
        if records::version_of(client, &keys::inode(project)).await?.is_none() {
            let totals = keys::usage(keys::TOTALS_BUCKET, project).into_iter();
            client.commit(totals.fold(Transaction::new(), Transaction::delete)).await?;
        }
    }
    Ok(())
}

/// Totals are also the list of quotas, so they must exist even at zero.
pub fn listing(transaction: Transaction, project: Ino, correction: Usage) -> Transaction {
    let [_, files] = keys::usage(keys::TOTALS_BUCKET, project);
    transaction.add(files, 0).add_usage(keys::TOTALS_BUCKET, project, correction)
}
