//! Reading one bucket of a snapshot, as it would be once the mounts had tidied it up.
//!
//! The version of an inode stands for its chunks, and with that of a directory's time for its
//! entries. So those are read only where these have changed.

use std::collections::VecDeque;

use bizur::{Bucket, Client, Entry, Key, Scan};
use bytes::Bytes;
use futures_util::TryStreamExt;

use super::tables::is_backed_up;
use crate::layout::{Extents, Inode, Value, keys};
use crate::{Error, Ino, Result, records};

/// Reading ends for the moment with the request that reaches either.
const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 256 << 10;
/// Even at the longest, they fit one answer.
const CHUNKS_PER_READ: usize = 16;

pub struct SourceRow {
    pub key: Key,
    pub value: Bytes,
    pub is_changed: bool,
}

/// A snapshot, and which of its records are news.
#[derive(Clone)]
pub struct SnapshotSource {
    pub client: Client,
    pub chunk_bytes: u64,
    /// Records from this version on have changed.
    pub since: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Body {
    None,
    FirstChunk,
    Chunks,
    Entries,
}

/// An inode that has a name. A bucket may have millions.
struct NamedInode {
    ino: Ino,
    body: Body,
    is_changed: bool,
}

enum Step {
    /// The inodes, and all kinds of record that sort after them.
    Heads(Scan),
    Bodies(Scan),
    /// The next of the changed inodes from this position on, among the directories or the others.
    ChangedBodies {
        from: usize,
        of_directories: bool,
    },
}

pub struct BucketReader {
    source: SnapshotSource,
    bucket: Bucket,
    steps: VecDeque<Step>,
    inodes: Vec<NamedInode>,
    /// The files whose truncation is unfinished, with their sizes.
    trimmed: Vec<(Ino, u64)>,
}

impl BucketReader {
    pub fn new(source: SnapshotSource, bucket: Bucket) -> Self {
        let heads = Scan::prefix(Key::new(bucket, Bytes::new())).starting_at(vec![keys::INODE]);
        let steps = VecDeque::from([Step::Heads(heads)]);
        Self { source, bucket, steps, inodes: Vec::new(), trimmed: Vec::new() }
    }

    pub fn bucket(&self) -> Bucket {
        self.bucket
    }

    /// Whether a chunk or an entry is as it was, though it may not be read. This is known once the
    /// first of them has been read, or the bucket has ended.
    pub fn vouches_for(&self, body: &Key) -> bool {
        self.position_of(body).is_some_and(|position| !self.inodes[position].is_changed)
    }

    fn position_of(&self, key: &Key) -> Option<usize> {
        self.inodes.binary_search_by_key(&keys::ino_of(key).ok()?, |inode| inode.ino).ok()
    }

    /// Some more rows, in the order of a table, and none only at the end.
    pub async fn next_rows(&mut self) -> Result<Vec<SourceRow>> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while rows.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(step) = self.steps.pop_front()
        {
            let are_heads = matches!(step, Step::Heads(_));
            let entries = match step {
                Step::Heads(scan) => self.page(scan, Step::Heads).await?,
                Step::Bodies(scan) => self.page(scan, Step::Bodies).await?,
                Step::ChangedBodies { from, of_directories } => {
                    self.changed_bodies(from, of_directories).await?
                }
            };
            for entry in entries.into_iter().filter(|entry| is_backed_up(&entry.key)) {
                if let Some(row) = self.admit(entry).await? {
                    bytes += row.value.len();
                    rows.push(row);
                }
            }
            if are_heads && self.steps.is_empty() {
                self.plan_bodies();
            }
        }
        Ok(rows)
    }

    async fn page(&mut self, scan: Scan, step: fn(Scan) -> Step) -> Result<Vec<Entry>> {
        let page = self.source.client.scan(&scan).await?;
        if let Some(last) = page.entries.last().filter(|_| page.more) {
            self.steps.push_front(step(scan.after(last.key.bytes().clone())));
        }
        Ok(page.entries)
    }

    fn plan_bodies(&mut self) {
        for (kind, of_directories) in [(keys::CHUNK, false), (keys::ENTRY, true)] {
            let mut owners = self.inodes.iter().filter(|inode| inode.has_body(of_directories));
            if !owners.clone().any(|inode| inode.is_changed) {
                continue;
            }
            self.steps.push_back(match owners.all(|inode| inode.is_changed) {
                true => Step::Bodies(Scan::prefix(Key::new(self.bucket, vec![kind]))),
                false => Step::ChangedBodies { from: 0, of_directories },
            });
        }
    }

    /// Reads several small files at once, or else starts the scan of one inode.
    async fn changed_bodies(&mut self, from: usize, of_directories: bool) -> Result<Vec<Entry>> {
        let is_due = |(_, it): &(usize, &NamedInode)| it.is_changed && it.has_body(of_directories);
        let mut due = self.inodes.iter().enumerate().skip(from).filter(is_due).peekable();
        let (mut small, mut from) = (Vec::new(), from);
        while small.len() < CHUNKS_PER_READ
            && let Some((position, inode)) = due.next_if(|(_, it)| it.body == Body::FirstChunk)
        {
            small.push(keys::chunk(inode.ino, 0));
            from = position + 1;
        }
        if small.is_empty() {
            let Some((position, &NamedInode { ino, .. })) = due.next() else {
                return Ok(Vec::new());
            };
            let prefix = if of_directories { keys::entries(ino) } else { keys::chunks(ino) };
            self.steps.push_front(Step::ChangedBodies { from: position + 1, of_directories });
            return self.page(Scan::prefix(prefix), Step::Bodies).await;
        }
        self.steps.push_front(Step::ChangedBodies { from, of_directories });
        let found = records::read_together(&self.source.client, small.clone()).await?.records;
        let entry = |(key, record): (Key, Option<_>)| {
            Some(Entry { key, record: record?, linked: Vec::new() })
        };
        Ok(small.into_iter().zip(found).filter_map(entry).collect())
    }

    /// `None` for what belongs to no inode with a name, or lies beyond the end of its file.
    async fn admit(&mut self, Entry { key, record, .. }: Entry) -> Result<Option<SourceRow>> {
        let (ino, mut value) = (keys::ino_of(&key)?, record.value);
        let is_changed = record.version.get() >= self.source.since;
        if key.bytes()[0] == keys::INODE {
            let inode = legible::<Inode>(&value)?;
            if inode.is_some_and(|inode| inode.links == 0) {
                return Ok(None);
            }
            self.inodes.push(NamedInode { ino, body: self.body_of(ino, inode), is_changed });
            if let Some(inode) = inode.filter(|inode| inode.trimming) {
                value = self.trim(ino, inode).await?.encode();
            }
            return Ok(Some(SourceRow { key, value, is_changed }));
        }
        let Some(position) = self.position_of(&key) else { return Ok(None) };
        match key.bytes()[0] {
            keys::ENTRIES_CHANGED => self.inodes[position].is_changed |= is_changed,
            keys::CHUNK => {
                let start = keys::chunk_index_of(&key)?.saturating_mul(self.source.chunk_bytes);
                if self.trimmed.iter().any(|&(file, size)| file == ino && start >= size) {
                    return Ok(None);
                }
            }
            _ => {}
        }
        Ok(Some(SourceRow { key, value, is_changed }))
    }

    fn body_of(&self, ino: Ino, inode: Option<Inode>) -> Body {
        match inode {
            _ if ino.is_directory() => Body::Entries,
            Some(inode) if inode.data_bytes == 0 => Body::None,
            Some(inode) if inode.size <= self.source.chunk_bytes => Body::FirstChunk,
            _ => Body::Chunks,
        }
    }

    /// The inode without the chunks that a truncation has left beyond its end.
    async fn trim(&mut self, ino: Ino, mut inode: Inode) -> Result<Inode> {
        let first_beyond = inode.size.div_ceil(self.source.chunk_bytes);
        let mut chunks = records::scan_all(&self.source.client, keys::chunks(ino));
        while let Some(entry) = chunks.try_next().await? {
            if keys::chunk_index_of(&entry.key)? >= first_beyond {
                let chunk = legible::<Extents>(&entry.record.value)?.unwrap_or_default();
                inode.data_bytes = inode.data_bytes.saturating_sub(chunk.data_bytes());
                inode.blobs = inode.blobs.saturating_sub(chunk.blobs().len() as u64);
            }
        }
        self.trimmed.push((ino, inode.size));
        Ok(Inode { trimming: false, ..inode })
    }
}

impl NamedInode {
    fn has_body(&self, of_directories: bool) -> bool {
        self.body != Body::None && (self.body == Body::Entries) == of_directories
    }
}

/// `None` for a malformed record. It is copied as it is, rather than stop every backup.
pub fn legible<T: Value>(value: &[u8]) -> Result<Option<T>> {
    match T::decode(value) {
        Err(Error::Corrupt(_)) => Ok(None),
        decoded => decoded.map(Some),
    }
}
