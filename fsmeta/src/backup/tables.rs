//! Sorted rows, packed into pages.

use std::cmp::Ordering;
use std::collections::VecDeque;

use bizur::{Bucket, Key};
use bytes::{Buf, BufMut, Bytes};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::jobs::Jobs;
use super::names::{BackupObject, Table};
use super::target::{Shelf, seal, unseal};
use crate::Result;
use crate::layout::{Blob, Value, keys};

/// A page ends with the row that reaches this.
const PAGE_BYTES: usize = 1 << 20;
const PAGES_READ_AHEAD: usize = 3;
/// The bucket and the two lengths.
const ROW_HEAD_BYTES: usize = 8;
/// In place of a value's length.
const DELETED: u32 = u32::MAX;

/// A record of the filesystem, or without a value the news that it is gone.
struct BackupRow {
    key: Key,
    value: Option<Bytes>,
}

/// What a row takes in a page.
pub fn row_bytes(key: &Key, value_bytes: usize) -> u64 {
    (ROW_HEAD_BYTES + key.bytes().len() + value_bytes) as u64
}

/// Whether backups hold such a record. The others concern only the mounts of the moment.
pub fn is_backed_up(key: &Key) -> bool {
    key.bucket().index() < keys::INODE_BUCKETS
        && key.bytes().len() >= keys::HEAD_BYTES
        && keys::OF_THE_TREE.contains(&key.bytes()[0])
}

/// Chunks and entries. They come last in their bucket, since its inodes decide which are read.
pub fn is_body(key: &Key) -> bool {
    matches!(key.bytes().first(), Some(&(keys::CHUNK | keys::ENTRY)))
}

pub fn row_order(one: &Key, other: &Key) -> Ordering {
    (one.bucket(), is_body(one), one.bytes()).cmp(&(other.bucket(), is_body(other), other.bytes()))
}

/// The value of a row in the index.
#[derive(Serialize, Deserialize)]
pub struct RecordSummary {
    pub value_bytes: u32,
    pub blobs: Vec<Blob>,
}

impl Value for RecordSummary {
    const NAME: &'static str = "backup index";
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSize {
    pub pages: u64,
    pub bytes: u64,
}

/// All records of a snapshot, or how they differ from those of the run before.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BackupRun {
    pub id: u64,
    pub snapshot: u64,
    pub records: TableSize,
    pub index: TableSize,
}

impl BackupRun {
    pub fn size_of(&self, table: Table) -> TableSize {
        match table {
            Table::Records => self.records,
            Table::Index => self.index,
        }
    }
}

pub struct TableWriter<'a> {
    shelf: Shelf<'a>,
    filesystem: u64,
    run: u64,
    table: Table,
    page: Vec<u8>,
    pub size: TableSize,
}

impl<'a> TableWriter<'a> {
    pub fn new(shelf: Shelf<'a>, filesystem: u64, run: u64, table: Table) -> Self {
        Self { shelf, filesystem, run, table, page: Vec::new(), size: TableSize::default() }
    }

    /// Rows must come in [`row_order`].
    pub async fn push(&mut self, jobs: &Jobs<'a>, key: &Key, value: Option<&[u8]>) {
        self.page.put_u16(key.bucket().index());
        self.page.put_u16(key.bytes().len() as u16);
        self.page.put_u32(value.map_or(DELETED, |value| value.len() as u32));
        self.page.put_slice(key.bytes());
        self.page.put_slice(value.unwrap_or_default());
        if self.page.len() >= PAGE_BYTES {
            self.flush(jobs).await;
        }
    }

    pub async fn flush(&mut self, jobs: &Jobs<'a>) {
        if self.page.is_empty() {
            return;
        }
        let page = BackupObject::Page { run: self.run, table: self.table, number: self.size.pages };
        let name = page.name(self.filesystem);
        let contents = seal(&name, std::mem::take(&mut self.page));
        self.size.pages += 1;
        self.size.bytes += contents.len() as u64;
        let target = self.shelf.target;
        jobs.add(async move { target.put(name, contents).await }).await;
    }
}

fn decode_page(mut page: Bytes) -> Option<VecDeque<BackupRow>> {
    let mut rows = VecDeque::new();
    while !page.is_empty() {
        let bucket = Bucket::new(page.try_get_u16().ok()?);
        let (key_bytes, value_bytes) = (page.try_get_u16().ok()?, page.try_get_u32().ok()?);
        let mut take = |len: usize| (len <= page.len()).then(|| page.split_to(len));
        let key = Some(Key::new(bucket, take(key_bytes.into())?)).filter(is_backed_up)?;
        let value = if value_bytes == DELETED { None } else { Some(take(value_bytes as usize)?) };
        rows.push_back(BackupRow { key, value });
    }
    Some(rows)
}

struct TableReader<'a> {
    /// `None` for one that is missing or damaged.
    pages: BoxStream<'a, Result<Option<VecDeque<BackupRow>>>>,
    rows: VecDeque<BackupRow>,
    is_at_end: bool,
}

/// One table of several runs, read side by side. Bad pages are named, counted and passed over.
pub struct MergedRuns<'a> {
    readers: Vec<TableReader<'a>>,
    pub bad_pages: u64,
}

impl<'a> MergedRuns<'a> {
    pub fn new(shelf: Shelf<'a>, filesystem: u64, runs: &[BackupRun], table: Table) -> Self {
        let reader = |&run: &BackupRun| {
            let page = move |number| async move {
                let name = BackupObject::Page { run: run.id, table, number }.name(filesystem);
                shelf.read(name.clone(), |sealed| decode_page(unseal(&name, sealed)?)).await
            };
            let pages = stream::iter(0..run.size_of(table).pages).map(page);
            let pages = pages.buffered(PAGES_READ_AHEAD).boxed();
            TableReader { pages, rows: VecDeque::new(), is_at_end: false }
        };
        Self { readers: runs.iter().map(reader).collect(), bad_pages: 0 }
    }

    /// The first run that has the lowest key which is still to come.
    async fn lowest(&mut self) -> Result<Option<(usize, &Key)>> {
        for reader in &mut self.readers {
            while reader.rows.is_empty() && !reader.is_at_end {
                match reader.pages.try_next().await? {
                    Some(Some(rows)) => reader.rows = rows,
                    Some(None) => self.bad_pages += 1,
                    None => reader.is_at_end = true,
                }
            }
        }
        let heads = self.readers.iter().enumerate();
        let heads = heads.filter_map(|(run, reader)| Some((run, &reader.rows.front()?.key)));
        Ok(heads.min_by(|(_, one), (_, other)| row_order(one, other)))
    }

    /// If the next key is `wanted`, gives it to `visit` for each run that has it, in their order.
    pub async fn visit_next(
        &mut self,
        wanted: impl Fn(&Key) -> bool,
        mut visit: impl FnMut(usize, Option<Bytes>),
    ) -> Result<Option<Key>> {
        let Some((first, _)) = self.lowest().await?.filter(|(_, key)| wanted(key)) else {
            return Ok(None);
        };
        let mut found = None;
        for (run, reader) in self.readers.iter_mut().enumerate().skip(first) {
            let is_same = |row: &mut BackupRow| found.as_ref().is_none_or(|key| *key == row.key);
            if let Some(row) = reader.rows.pop_front_if(is_same) {
                visit(run, row.value);
                found = Some(row.key);
            }
        }
        Ok(found)
    }

    /// The next key that is not deleted, if it is `wanted`, with its value in the last run that has it.
    pub async fn next_if(&mut self, wanted: impl Fn(&Key) -> bool) -> Result<Option<(Key, Bytes)>> {
        loop {
            let mut newest = None;
            let key = self.visit_next(&wanted, |_, value| newest = value).await?;
            if key.is_none() || newest.is_some() {
                return Ok(key.zip(newest));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_refused_unless_it_is_whole_rows_of_the_tree() {
        let page = Bytes::from_static(b"\0\x01\0\x09\0\0\0\x02i\0\0\0\0\0\0\0\x01ab");
        assert_eq!(decode_page(page.clone()).unwrap()[0].value.as_deref(), Some(&b"ab"[..]));
        for len in 1..page.len() {
            assert!(decode_page(page.slice(..len)).is_none(), "{len}");
        }
        let superblock = b"\xff\xfd\0\x01\0\0\0\0S";
        assert!(decode_page(Bytes::from_static(superblock)).is_none());
    }
}
