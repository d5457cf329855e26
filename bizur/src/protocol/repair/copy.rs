//! Stages a copy of a bucket page by page, with the contents of the blobs that it lists.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::Pull;
use crate::BlobId;
use crate::ids::{BucketId, BucketVersion};
use crate::protocol::context::{Context, Peer};
use crate::protocol::replica::{Generation, Lane};
use crate::wire::{Change, CopyPage, CopyProgress, Message, Route};

const PAYLOADS_IN_FLIGHT: usize = 2;
const PAYLOAD_PATIENCE: Duration = Duration::from_secs(1);

pub struct StagedCopy {
    pub generation: Generation,
    pub version: BucketVersion,
    pub progress: CopyProgress,
    header: Bytes,
    wanted: BTreeMap<BlobId, Search>,
    /// Nobody had some blob. Most likely it was deleted meanwhile, as one more fetch will show.
    /// If it is lost instead, the rest of the bucket must not be held up by it.
    recheck: bool,
}

#[derive(Default)]
struct Search {
    /// How many nodes lacked it. The source is asked first.
    misses: usize,
    asked: Option<(Route, Duration)>,
}

impl Context {
    pub(super) fn stage_page(&mut self, bucket: BucketId, mut pull: Pull, page: CopyPage) {
        if page.catch_up.is_none() {
            self.discard_copy(bucket, pull.copy.take());
        }
        let mut copy = pull.copy.take().unwrap_or_else(|| StagedCopy {
            generation: self.replica.begin_copy(bucket),
            version: page.version,
            progress: CopyProgress::Wanted,
            header: Bytes::new(),
            wanted: BTreeMap::new(),
            recheck: false,
        });
        for change in page.catch_up.iter().flatten().flat_map(|write| &write.changes) {
            // Later keys arrive in their pages, already changed.
            if !matches!(&copy.progress, CopyProgress::Before(next) if change.0 >= *next) {
                self.stage(bucket, &mut copy, change);
            }
        }
        for change in &page.records {
            self.stage(bucket, &mut copy, change);
        }
        let CopyPage { version, header, progress, .. } = page;
        pull.copy = Some(StagedCopy { version, header, progress, recheck: false, ..copy });
        self.advance_copy(bucket, pull);
    }

    fn stage(&mut self, bucket: BucketId, copy: &mut StagedCopy, change: &Change) {
        self.replica.change_in(bucket, copy.generation, change);
        self.replica.store.end_atomic_step(Lane::of(bucket.slot));
        if bucket.slot.holds_blobs()
            && let Some(id) = BlobId::from_bytes(change.0.clone()).filter(|id| !self.lists_blob(id))
        {
            if change.1.is_some() {
                copy.wanted.insert(id, Search::default());
            } else {
                copy.wanted.remove(&id);
                self.replica.store.put_payload(id, None);
            }
        }
    }

    /// Asks for the page's blobs, then for the next page, and at last installs the copy.
    pub(super) fn advance_copy(&mut self, bucket: BucketId, mut pull: Pull) {
        let Some(mut copy) = pull.copy.take() else { return };
        if !copy.wanted.is_empty() && self.is_nearly_out_of_reserve() {
            // It must not keep a bucket that only needs deletes from its turn.
            return self.discard_copy(bucket, Some(copy));
        }
        self.ask_for_payloads(bucket, &pull.source, &mut copy);
        if !copy.wanted.is_empty() {
            self.pulls.active.insert(bucket, Pull { copy: Some(copy), ..pull });
        } else if copy.progress != CopyProgress::Complete || copy.recheck {
            self.fetch_more(bucket, Pull { copy: Some(copy), ..pull });
        } else if copy.version >= self.replica.version(bucket) {
            self.replica.install_copy(bucket, copy.generation, copy.version, copy.header);
            self.finish_pull(bucket, pull, copy.version);
        } else {
            self.discard_copy(bucket, Some(copy));
        }
    }

    fn ask_for_payloads(&mut self, bucket: BucketId, source: &Peer, copy: &mut StagedCopy) {
        if copy.wanted.is_empty() || !self.can_store(Lane::Blobs, true) {
            return;
        }
        let mut others: Vec<_> = self.map.involved(bucket.shard).collect();
        others.sort_unstable();
        others.dedup();
        others.retain(|&node| node != self.id && node != source.id);
        let mut in_flight = 0;
        copy.wanted.retain(|id, search| {
            if in_flight == PAYLOADS_IN_FLIGHT {
                return true;
            }
            if search.asked.take_if(|(_, at)| self.since(*at) >= PAYLOAD_PATIENCE).is_some() {
                // Only the source's own word shows that it lacks the blob.
                search.misses += usize::from(search.misses > 0);
            }
            if search.asked.is_none() {
                let holder = match search.misses.checked_sub(1).map(|index| others.get(index)) {
                    None => source.clone(),
                    Some(Some(&other)) => other.into(),
                    Some(None) => {
                        copy.recheck = true;
                        return false;
                    }
                };
                if let Some(route) = self.route_to(&holder) {
                    self.post(route.clone(), Message::GetPayload(id.clone()));
                    search.asked = Some((route, self.awake));
                }
            }
            in_flight += 1;
            true
        });
    }

    pub fn handle_payload(&mut self, route: &Route, id: BlobId, contents: Option<Bytes>) {
        if !self.map.is_founded() {
            return;
        }
        let bucket = BucketId::of_blob(&id, self.map.shards());
        let Some(copy) = self.pulls.active.get_mut(&bucket).and_then(|pull| pull.copy.as_mut())
        else {
            return;
        };
        let Some(search) = copy.wanted.get_mut(&id) else { return };
        if let Some(contents) = contents.filter(|contents| id.matches(contents)) {
            copy.wanted.remove(&id);
            self.replica.store.put_payload(id, Some(contents));
            self.replica.store.end_atomic_step(Lane::Blobs);
        } else if search.asked.take_if(|(asked, _)| asked == route).is_some() {
            search.misses += 1;
        }
        if let Some(pull) = self.pulls.active.remove(&bucket) {
            self.advance_copy(bucket, pull);
        }
    }
}
