//! Snapshots: that each is one instant, what they keep of records and blobs, and who looks after them.

mod blobs;
mod history;
mod instant;
mod keeping;

use bizur::internals::{CutRequest, Message, Operation};
use bizur::{Bucket, Error, Key, SnapshotId, SnapshotInfo};
use bizurfs_sim::world::{Caller, Pending, Shape};
use futures_util::TryStreamExt;

use crate::stage::*;

const TWO_SHARDS: Shape = Shape { founders: 3, replicas: 3, shards: 2, batch_limit: 4096 };
/// The shards, and the first bucket of each.
const P: u16 = 0;
const Q: u16 = 1;

fn key(bucket: u16, name: &str) -> Key {
    Key::new(Bucket::new(bucket), name.to_owned())
}

fn set(stage: &mut Stage, caller: &Caller, key: Key, value: &'static str) {
    stage.call(caller, |client| async move { client.set(key, value).await }).unwrap();
}

fn begin_taking(taker: &Caller, name: &str) -> Pending<Result<SnapshotInfo, Error>> {
    let (client, name) = (taker.client.clone(), name.to_owned());
    taker.spawn(async move { client.create_snapshot(&name).await })
}

#[track_caller]
fn take(stage: &mut Stage, taker: &Caller, name: &str) -> SnapshotId {
    stage.finish(&begin_taking(taker, name)).unwrap().id
}

#[track_caller]
fn delete(stage: &mut Stage, caller: &Caller, name: &str) {
    let name = name.to_owned();
    stage.call(caller, |client| async move { client.delete_snapshot(&name).await }).unwrap();
}

/// The keys of a snapshot that start with `prefix`, in order.
fn names_in(
    stage: &mut Stage,
    reader: &Caller,
    id: SnapshotId,
    prefix: &'static str,
) -> Vec<String> {
    let mut names: Vec<_> = stage.call(reader, |client| async move {
        let entries = client.at(id).entries(prefix.as_bytes());
        let name = |entry: bizur::Entry| String::from_utf8_lossy(entry.key.bytes()).into_owned();
        entries.map_ok(name).try_collect().await.unwrap()
    });
    names.sort();
    names
}

fn is_resolve(message: &Message) -> bool {
    matches!(message, Message::Request(it) if matches!(*it.operation, Operation::Resolve { .. }))
}

/// The shard that it goes to, and what it asks.
fn cut_request(message: &Message) -> Option<(u16, &CutRequest)> {
    let Message::Request(request) = message else { return None };
    let Operation::Cuts(asked) = &*request.operation else { return None };
    Some((request.bucket.shard, asked))
}

#[track_caller]
fn await_no_history(stage: &mut Stage) {
    let nodes = stage.nodes();
    stage.eventually(|world| {
        let buckets = nodes.iter().flat_map(|&node| world.inspect(node));
        match buckets.map(|bucket| bucket.history_rows).sum() {
            0 => Ok(()),
            rows => Err(format!("{rows} rows of history are left")),
        }
    });
}
