//! Stages a copy of a bucket page by page, and then the contents of the blobs that it lists.
//!
//! The pages come first and quickly, since each needs the source's writes since the last, and the
//! source remembers only so many.

use bytes::Bytes;

use super::blobs::{BlobFetch, Need};
use super::{Pull, Puller, Repair};
use crate::BlobId;
use crate::ids::{BucketId, BucketVersion};
use crate::protocol::replica::{Generation, Replica};
use crate::protocol::room::{Scales, must_not_grow};
use crate::protocol::view::View;
use crate::wire::{Change, CopyPage, CopyProgress, Route};

pub struct StagedCopy {
    generation: Generation,
    pub version: BucketVersion,
    pub progress: CopyProgress,
    pub blobs: BlobFetch,
    header: Bytes,
    scales: Scales,
}

impl StagedCopy {
    pub fn lists_blob(&self, replica: &Replica, bucket: BucketId, id: &BlobId) -> bool {
        self.blobs.is_carried_over(id)
            || replica.get_in(bucket, self.generation, &id.to_bytes()).is_some()
    }
}

impl Repair {
    pub(super) fn discard_copy(
        &self,
        view: &View,
        replica: &mut Replica,
        bucket: BucketId,
        copy: Option<StagedCopy>,
    ) {
        if let Some(copy) = copy {
            replica.abandon_copy(bucket, copy.generation);
            self.drop_strays(view, replica, copy.blobs);
        }
    }

    fn drop_strays(&self, view: &View, replica: &mut Replica, blobs: BlobFetch) {
        for id in blobs.into_strays() {
            self.drop_payload_if_unlisted(view, replica, id);
        }
    }
}

impl Puller<'_> {
    pub(super) fn stage_page(&mut self, bucket: BucketId, mut pull: Pull, page: CopyPage) {
        if pull.forced && !self.loses_nothing_by(bucket, pull.copy.as_ref(), &page) {
            return self.discard_copy(bucket, pull.copy);
        }
        let continued = pull.copy.as_mut().filter(|_| page.catch_up.is_some());
        let mut scales = continued.map(|copy| std::mem::take(&mut copy.scales)).unwrap_or_default();
        scales.add(bucket, &page.records);
        if must_not_grow(self.view, bucket) && scales.copy_is_larger(self.replica, bucket) {
            return self.decline_copy(bucket, page.version, pull.copy);
        }

        let (generation, staged, mut blobs) = match pull.copy.take() {
            Some(copy) if page.catch_up.is_some() => (copy.generation, copy.progress, copy.blobs),
            earlier => {
                let blobs = earlier.map_or_else(BlobFetch::default, |earlier| {
                    self.replica.abandon_copy(bucket, earlier.generation);
                    earlier.blobs.start_again()
                });
                (self.replica.begin_copy(bucket), CopyProgress::Wanted, blobs)
            }
        };
        let changed = page.catch_up.iter().flatten().flat_map(|write| &write.changes);
        // Later keys arrive in their pages, already changed.
        let is_later = |key: &Bytes| matches!(&staged, CopyProgress::Before(next) if key >= next);
        for change in changed.filter(|(key, _)| !is_later(key)).chain(&page.records) {
            self.stage(bucket, generation, &mut blobs, change);
        }
        blobs.note_fresh_listing();
        let CopyPage { version, header, progress, .. } = page;
        pull.copy = Some(StagedCopy { generation, version, progress, blobs, header, scales });
        self.advance_copy(bucket, pull);
    }

    /// Whether the page is of our version and has each of our keys in its range, and none older.
    /// A majority is no proof: one damaged replica may have been copied to the others.
    fn loses_nothing_by(
        &self,
        bucket: BucketId,
        copy: Option<&StagedCopy>,
        page: &CopyPage,
    ) -> bool {
        let from = match copy.map(|copy| &copy.progress) {
            Some(CopyProgress::Before(key)) => key.clone(),
            Some(_) => return page.version == self.replica.version(bucket),
            None => Bytes::new(),
        };
        let mut theirs = page.records.iter();
        let mut is_covered = page.version == self.replica.version(bucket);
        self.replica.scan_rest(bucket, &from, &mut |key, ours| {
            if matches!(&page.progress, CopyProgress::Before(next) if key >= next) {
                return false;
            }
            let record =
                theirs.find(|(their_key, _)| *their_key == key).and_then(|it| it.1.as_ref());
            is_covered &= record.is_some_and(|record| record.version >= ours.version);
            is_covered
        });
        is_covered
    }

    fn stage(
        &mut self,
        bucket: BucketId,
        generation: Generation,
        blobs: &mut BlobFetch,
        change: &Change,
    ) {
        self.replica.change_copy(bucket, generation, change);
        if bucket.slot.holds_blobs()
            && let Some(id) = BlobId::from_bytes(change.0.clone())
                .filter(|id| !self.replica.lists_blob(self.view.map(), id))
        {
            if change.1.is_some() {
                blobs.note_listed(id);
            } else {
                blobs.note_deleted(&id);
                self.replica.drop_payload(id);
            }
        }
    }

    /// Asks for the next page, then for the blobs, and at last installs the copy.
    pub(super) fn advance_copy(&mut self, bucket: BucketId, mut pull: Pull) {
        let Some(mut copy) = pull.copy.take() else { return };
        if copy.progress != CopyProgress::Complete {
            return self.fetch_more(bucket, Pull { copy: Some(copy), ..pull });
        }
        if copy.blobs.wants_any()
            && must_not_grow(self.view, bucket)
            && (self.view.disk().is_exhausted() || copy.scales.copy_is_larger(self.replica, bucket))
        {
            return self.decline_copy(bucket, copy.version, Some(copy));
        }
        let may_ask = self.repair.may_ask_for(&pull);
        match copy.blobs.advance(
            self.view,
            self.replica,
            self.outbox,
            bucket.shard,
            &pull.source,
            may_ask,
        ) {
            Need::Patience => {
                _ = self.repair.active.insert(bucket, Pull { copy: Some(copy), ..pull })
            }
            Need::FreshListing => self.fetch_more(bucket, Pull { copy: Some(copy), ..pull }),
            Need::Nothing if copy.version >= self.replica.version(bucket) => {
                self.replica.install_copy(bucket, copy.generation, copy.version, copy.header);
                self.repair.drop_strays(self.view, self.replica, copy.blobs);
                self.finish_pull(bucket, pull, copy.version);
            }
            Need::Nothing => self.discard_copy(bucket, Some(copy)),
        }
    }

    fn decline_copy(&mut self, bucket: BucketId, version: BucketVersion, copy: Option<StagedCopy>) {
        self.repair.declined.insert(bucket, (version, self.view.awake()));
        self.discard_copy(bucket, copy);
    }

    pub fn handle_payload_chased(&mut self, route: &Route, id: &BlobId) {
        let pull = self.repair.active.get_mut(&BucketId::of_blob(id, self.view.map().shards()));
        if let Some(copy) = pull.and_then(|pull| pull.copy.as_mut()) {
            copy.blobs.handle_chased(route, id);
        }
    }

    /// `contents` have been checked.
    pub fn handle_payload(&mut self, route: &Route, id: BlobId, contents: Option<Bytes>) {
        let bucket = BucketId::of_blob(&id, self.view.map().shards());
        let Some(copy) = self.repair.active.get_mut(&bucket).and_then(|pull| pull.copy.as_mut())
        else {
            return;
        };
        if copy.blobs.handle_answer(route, &id, contents.as_ref())
            && let Some(contents) = contents
        {
            self.replica.store_payload(id, contents);
        }
        // While a fetch is out, its answer moves the copy on.
        let is_idle = |_: &BucketId, pull: &mut Pull| pull.fetch.is_none();
        if let Some((_, pull)) = self.repair.active.extract_if(bucket..=bucket, is_idle).next() {
            self.advance_copy(bucket, pull);
        }
    }
}
