//! What a listing shows of one filesystem's objects in a target.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use xxhash_rust::xxh3::xxh3_128;

use super::names::{self, BackupObject, Table};
use super::tables::{BackupRun, TableSize};
use super::target::Shelf;
use crate::Result;
use crate::layout::Blob;

/// Blobs, wherever they are stored, in 16 bytes each.
#[derive(Default)]
pub struct BlobSet(Vec<u128>);

#[derive(Default)]
pub struct BlobSetBuilder(Vec<u128>);

impl BlobSetBuilder {
    pub fn add(&mut self, blob: &Blob) {
        self.0.push(fingerprint(blob));
    }

    /// Drops the repeats so far.
    pub fn shrink(&mut self) {
        self.0.sort_unstable();
        self.0.dedup();
    }

    pub fn build(mut self) -> BlobSet {
        self.shrink();
        BlobSet(self.0)
    }
}

impl BlobSet {
    pub fn contains(&self, blob: &Blob) -> bool {
        self.0.binary_search(&fingerprint(blob)).is_ok()
    }
}

fn fingerprint(blob: &Blob) -> u128 {
    let numbers =
        [blob.ino.0, blob.chunk, blob.writer, blob.serial, blob.size.into(), blob.checksum];
    xxh3_128(numbers.map(u64::to_be_bytes).as_flattened())
}

#[derive(Default)]
pub struct Inventory {
    tables: BTreeMap<(u64, Table), TableSize>,
    /// Those of the right size.
    pub blobs: BlobSet,
}

impl Inventory {
    pub async fn take(shelf: Shelf<'_>, filesystem: u64) -> Result<Self> {
        let (mut tables, mut blobs) = (BTreeMap::<_, TableSize>::new(), BlobSetBuilder::default());
        let mut objects = shelf.target.list(names::home(filesystem));
        let mut count = 0;
        while let Some((name, bytes)) = objects.try_next().await? {
            match BackupObject::of_name(filesystem, &name) {
                Some(BackupObject::Page { run, table, .. }) => {
                    let size = tables.entry((run, table)).or_default();
                    *size = TableSize {
                        pages: size.pages + 1,
                        bytes: size.bytes.saturating_add(bytes),
                    };
                }
                Some(BackupObject::Blob(blob)) if bytes == u64::from(blob.size) => blobs.add(&blob),
                _ => {}
            }
            count += 1;
            if count % 1000 == 0 {
                shelf.show("objects listed", count, None);
            }
        }
        Ok(Self { tables, blobs: blobs.build() })
    }

    pub fn has_all_of(&self, run: &BackupRun) -> bool {
        let listed = |table| self.tables.get(&(run.id, table)).copied().unwrap_or_default();
        Table::BOTH.into_iter().all(|table| listed(table) == run.size_of(table))
    }
}
