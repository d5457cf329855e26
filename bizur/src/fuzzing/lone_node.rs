//! A cluster of one small node, in memory and in virtual time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::ids::{BucketId, Slot};
use crate::limits::BLOB_NAME_BYTES;
use crate::protocol::{Effect, Fault, Node, NodeConfig, TICK};
use crate::storage::{MemoryStorage, Storage};
use crate::wire::{Commit, Edit, Message, Operation, Pong, Read, Request, Route, Standing};
use crate::{Address, Link, Space};

const SHARDS: u16 = 2;
/// Long enough to found the cluster, elect, and wait out a lease.
const TICKS: usize = 40;
const CLIENT: Route = Route::Accepted(0);
const ITSELF: Route = Route::Accepted(1);

pub(super) struct LoneNode {
    pub(super) storage: Arc<dyn Storage>,
    pub(super) fault: Option<Fault>,
    /// To the client. A blob that it would have read for it comes without contents.
    pub(super) sent: Vec<Message>,
    node: Node,
    address: Address,
    now: Duration,
}

impl LoneNode {
    pub(super) fn open(storage: Arc<dyn Storage>) -> Result<Self, Fault> {
        let address: Address = "node".parse().expect("a valid name");
        let peers = vec![address.clone()];
        let config = NodeConfig {
            peers,
            founder: true,
            listens_for: Duration::ZERO,
            replicas: 1,
            shards: SHARDS,
            seed: 1,
        };
        let mut node = Node::open(config, storage.clone(), Duration::ZERO)?;
        node.handle_space(Space { total_bytes: 1 << 40, free_bytes: 1 << 40 }, 0);
        let mut lone =
            Self { storage, fault: None, node, address, now: Duration::ZERO, sent: Vec::new() };
        lone.pass_time();
        Ok(lone)
    }

    pub(super) fn with_records() -> Self {
        let mut lone = Self::open(Arc::new(MemoryStorage::default())).expect("nothing to misread");
        lone.use_records();
        assert!(lone.node.stats().writes > 0, "the node does not serve");
        lone
    }

    /// Writes and reads in a bucket of each shard.
    pub(super) fn use_records(&mut self) {
        for bucket in 0..SHARDS as u8 {
            let key = |name| Bytes::from(vec![0, name]);
            let edits = vec![(key(0), Edit::Put("value".into())), (key(1), Edit::Add(1))];
            self.request(bucket, Operation::Commit(Commit { edits, ..Commit::default() }));
            let read = Read::range(key(0), key(9), 9, Link::default());
            self.request(bucket, Operation::Read { read, lease: true });
        }
        self.pass_time();
    }

    pub(super) fn request(&mut self, bucket: u8, operation: Operation) {
        let slot = match bucket / 2 % 4 {
            0 | 1 => Slot::Records((bucket / 8).into()),
            2 => Slot::Blobs(bucket / 8),
            _ => Slot::Control,
        };
        let bucket = BucketId { shard: u16::from(bucket) % SHARDS, slot };
        if let Some(request) = self.address(bucket, operation) {
            self.deliver(Message::Request(request));
        }
    }

    /// Gives an operation the right cluster and ballot, which no fuzzer would guess.
    pub(super) fn address(&mut self, bucket: BucketId, operation: Operation) -> Option<Request> {
        self.deliver(Message::Ping { client: None });
        let (cluster, leads) = self.sent.iter().rev().find_map(|message| match message {
            Message::Pong(Pong { standing: Standing::InCluster(cluster), leads, .. }) => {
                Some((*cluster, leads))
            }
            _ => None,
        })?;
        let &(_, ballot) = leads.iter().find(|(shard, _)| *shard == bucket.shard)?;
        self.now += Duration::from_micros(1);
        Some(Request {
            cluster,
            client: 1,
            seq: self.now.as_micros() as u64,
            bucket,
            ballot,
            carried_over: false,
            shard_floor: 0,
            bucket_floor: 0,
            operation: Arc::new(operation),
            is_of_version_1: false,
        })
    }

    /// Whether it was admitted.
    #[cfg(test)]
    pub(super) fn deliver_under(&mut self, grant: &crate::Grant, message: Message) -> bool {
        let is_admitted = self.node.admits(self.now, &CLIENT, grant, &message);
        if is_admitted {
            self.node.handle_message(self.now, CLIENT, message);
        }
        self.settle();
        is_admitted
    }

    pub(super) fn deliver(&mut self, message: Message) {
        self.node.handle_message(self.now, CLIENT, message);
        self.settle();
    }

    pub(super) fn pass_time(&mut self) {
        for _ in 0..TICKS {
            self.now += TICK;
            self.node.handle_tick(self.now);
            self.settle();
        }
    }

    fn settle(&mut self) {
        while self.fault.is_none() {
            self.node.flush(self.now);
            match self.node.poll_effect() {
                None => return,
                Some(Effect::Redial(_)) => {}
                Some(Effect::Send { to, message } | Effect::SendSpare { to, message }) => {
                    self.route(to, message)
                }
                Some(Effect::Commit { lane, batch }) => {
                    // The name becomes a file name, with the key space before it.
                    let mut payloads = batch.new_payloads.iter();
                    assert!(payloads.all(|(id, _)| id.name().len() <= 1 + BLOB_NAME_BYTES));
                    self.storage.commit(&batch.changes).expect("memory does not fail");
                    self.node.handle_committed(self.now, lane);
                }
                Some(Effect::ServePayload { to, wanted }) => self.route(to, wanted.answer(None)),
                Some(Effect::Stop(fault)) => self.fault = Some(fault),
            }
        }
    }

    fn route(&mut self, to: Route, message: Message) {
        let dialed = Route::Dialed(self.address.clone());
        match (to, message) {
            (CLIENT, message) => self.sent.push(message),
            (ITSELF, message) => self.node.handle_message(self.now, dialed, message),
            (to, message) if to == dialed => self.node.handle_message(self.now, ITSELF, message),
            _ => {}
        }
    }
}
