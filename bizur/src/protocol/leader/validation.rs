//! What a leader refuses to queue.

use crate::ids::{BucketId, Slot};
use crate::limits::{self, BLOB_BYTES, TRANSACTION_BYTES};
use crate::map::ClusterMap;
use crate::reserved::{CATALOGUES, ROSTER, is_reserved};
use crate::wire::{CutRequest, Edit, Operation, Phase, Request, Target};
use crate::{BlobId, Error, Result};

/// Our client checks all this first. The keys here carry its one byte of key space.
pub fn validate(map: &ClusterMap, request: &Request) -> Result<()> {
    let key = |key: &[u8]| limits::check("bytes in a key", key.len(), limits::KEY_BYTES + 1);
    let steps = |count| limits::check("steps in a request", count, limits::TRANSACTION_STEPS);
    let require =
        |holds, problem: &str| if holds { Ok(()) } else { Err(Error::Rejected(problem.into())) };
    let (operation, slot) = (&*request.operation, request.bucket.slot);
    let suits = match operation {
        Operation::ChangePlan(_) | Operation::Cuts(_) => slot == Slot::Control,
        Operation::ReadAt { .. } | Operation::WalkAt { .. } => matches!(slot, Slot::Records(_)),
        _ => slot != Slot::Control,
    };
    require(suits, "the request does not suit its bucket")?;
    match operation {
        // Versions count on from a cut.
        Operation::Cuts(CutRequest::Cut { id, .. }) => {
            require(*id < 1 << 62, "the cut is too high")
        }
        Operation::Cuts(CutRequest::Keep { ids, .. }) => {
            limits::check("snapshots", ids.len(), limits::SNAPSHOTS)?;
            require(ids.is_sorted(), "the cuts are out of order")
        }
        Operation::Read { read, .. }
        | Operation::ReadInSession { read, .. }
        | Operation::ReadAt { read, .. } => {
            limits::check("prefixes in a link", read.link.prefixes.len(), limits::LINK_PREFIXES)?;
            steps(if let Target::Keys(keys) = &read.target { keys.len() } else { 0 })
        }
        Operation::Commit(commit) => {
            let most = if slot.holds_blobs() { BLOB_BYTES } else { TRANSACTION_BYTES };
            limits::check(
                "bytes in a request",
                operation.size_hint(),
                most + limits::TRANSACTION_STEPS,
            )?;
            steps(commit.conditions.len() + commit.edits.len())?;
            commit.conditions.iter().try_for_each(|(tested, _)| key(tested))?;
            require(
                !slot.holds_blobs() || matches!(commit.phase, Phase::Alone),
                "blobs have no transactions",
            )?;
            let lists_one_blob =
                slot.holds_blobs() && matches!(commit.edits[..], [(_, Edit::Put(_))]);
            require(
                commit.payload.is_none() || lists_one_blob,
                "contents come with their blob alone",
            )?;
            require(!slot.holds_blobs() || !commit.has_patches(), "blobs cannot be patched")?;
            commit.edits.iter().try_for_each(|(edited, edit)| {
                key(edited)?;
                let is_free = slot.holds_blobs()
                    || !is_reserved(edited)
                    || edited.starts_with(CATALOGUES)
                    || edited == ROSTER;
                require(is_free, "keys that begin like this one are reserved")?;
                if slot.holds_blobs() {
                    let name = BlobId::from_bytes(edited.clone()).map_or(0, |id| id.name().len());
                    limits::check("bytes in a blob's name", name, limits::BLOB_NAME_BYTES + 1)?;
                }
                limits::check("bytes in a value", edit.value_len(), limits::VALUE_BYTES)?;
                let is_its_blob = |(id, contents): (BlobId, &[u8])| {
                    id.matches(contents) && BucketId::of_blob(&id, map.shards()) == request.bucket
                };
                let blob = || BlobId::from_bytes(edited.clone()).zip(commit.payload.as_deref());
                let sound = !slot.holds_blobs()
                    || matches!(edit, Edit::Delete)
                    || blob().is_some_and(is_its_blob);
                require(sound, "the contents do not match the blob's id")
            })
        }
        _ => Ok(()),
    }
}
