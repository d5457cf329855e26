//! The reads that a request will make, to be made first without the node, for the engine's cache.

use std::sync::Arc;

use bytes::Bytes;

use super::{Generation, Replica, layout};
use crate::Record;
use crate::ids::BucketId;
use crate::key::prefix_end;
use crate::storage::Storage;
use crate::wire::{Commit, Edit, Operation, Request, Source, Test};

pub struct Rehearsal {
    bucket: BucketId,
    generation: Generation,
    operation: Arc<Operation>,
}

impl Replica {
    /// `None` if the request reads no record that can be named in advance.
    pub fn rehearsal(&self, Request { bucket, operation, .. }: &Request) -> Option<Rehearsal> {
        let reads = match &**operation {
            Operation::Read { .. } | Operation::ReadInSession { .. } => true,
            Operation::Commit(commit) => {
                !commit.conditions.is_empty() || amended_keys(commit).next().is_some()
            }
            _ => false,
        };
        let generation = self.generation(*bucket).filter(|_| reads)?;
        Some(Rehearsal { bucket: *bucket, generation, operation: operation.clone() })
    }
}

fn amended_keys(commit: &Commit) -> impl Iterator<Item = &Bytes> {
    let amends = |edit: &Edit| matches!(edit, Edit::Add(_) | Edit::Patch(_));
    commit.edits.iter().filter(move |(_, edit)| amends(edit)).map(|(key, _)| key)
}

impl Rehearsal {
    /// What it finds is thrown away, and so are errors: the node reads it all again.
    pub fn run(&self, storage: &dyn Storage) {
        let bucket = StoredBucket { rehearsal: self, storage };
        match &*self.operation {
            Operation::Read { read, .. } | Operation::ReadInSession { read, .. } => {
                read.answer(&bucket);
            }
            Operation::Commit(commit) => {
                for (key, test) in &commit.conditions {
                    match test {
                        Test::EmptyPrefix => bucket.scan(key, &prefix_end(key), &mut |_, _| false),
                        _ => drop(bucket.get(key)),
                    }
                }
                amended_keys(commit).for_each(|key| drop(bucket.get(key)));
            }
            _ => {}
        }
    }
}

struct StoredBucket<'a> {
    rehearsal: &'a Rehearsal,
    storage: &'a dyn Storage,
}

impl StoredBucket<'_> {
    fn key(&self, key: &[u8]) -> layout::StoredKey {
        layout::record_key(self.rehearsal.bucket, self.rehearsal.generation, key)
    }
}

impl Source for StoredBucket<'_> {
    fn get(&self, key: &[u8]) -> Option<Option<Record>> {
        Some(self.storage.get(&self.key(key)).ok()?.and_then(layout::decode_value))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut dyn FnMut(Bytes, Record) -> bool) {
        let (from, to) = (self.key(from), self.key(to));
        let _left_to_the_node = self.storage.scan(&from, &to, &mut |key, value| {
            let record = layout::decode_value(value);
            record.is_some_and(|it| visit(key.slice(layout::RECORD_PREFIX_BYTES..), it))
        });
    }

    fn is_certain(&self, _: &[u8], _: &[u8]) -> bool {
        true
    }
}
