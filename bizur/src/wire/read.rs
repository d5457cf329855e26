//! Reads, and the one way to answer them that leaders and client caches share.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::limits::FRAME_BYTES;
use crate::{Link, Record};

pub const PAGE_ROWS: usize = 1024;
pub const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    pub target: Target,
    pub link: Link,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    Keys(Vec<Bytes>),
    Range { from: Bytes, to: Bytes, limit: usize },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row {
    pub key: Bytes,
    pub record: Option<Record>,
    pub linked: Vec<Option<Record>>,
}

impl Row {
    pub fn size_hint(&self) -> usize {
        let records = self.linked.iter().chain([&self.record]).flatten();
        16 + self.key.len() + records.map(|record| 16 + record.value.len()).sum::<usize>()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rows {
    pub rows: Vec<Row>,
    /// The first key that did not fit.
    pub next: Option<Bytes>,
}

/// A bucket, parts of which may be in doubt: under an intent, or not cached.
pub trait Source {
    /// `None` if the key is in doubt.
    fn get(&self, key: &[u8]) -> Option<Option<Record>>;
    /// Visits records in order until told to stop, whether in doubt or not.
    fn scan(&self, from: &[u8], to: &[u8], visit: &mut dyn FnMut(Bytes, Record) -> bool);
    fn is_certain(&self, from: &[u8], to: &[u8]) -> bool;
}

impl Read {
    pub fn range(from: Bytes, to: Bytes, limit: usize, link: Link) -> Self {
        Self { target: Target::Range { from, to, limit }, link }
    }

    pub fn size_hint(&self) -> usize {
        match &self.target {
            Target::Keys(keys) => keys.iter().map(Bytes::len).sum(),
            Target::Range { from, to, .. } => from.len() + to.len(),
        }
    }

    /// `None` if the answer depends on anything in doubt.
    pub fn answer(&self, source: &impl Source) -> Option<Rows> {
        let mut found = Rows::default();
        let mut bytes = 0;
        match &self.target {
            Target::Keys(keys) => {
                for key in keys {
                    if bytes > FRAME_BYTES / 2 {
                        found.next = Some(key.clone());
                        break;
                    }
                    let row = self.row(source, key.clone(), source.get(key)?)?;
                    bytes += row.size_hint();
                    found.rows.push(row);
                }
            }
            Target::Range { from, to, .. } if from >= to => {}
            Target::Range { from, to, limit } => {
                let mut certain = true;
                source.scan(from, to, &mut |key, record| {
                    if found.rows.len() >= (*limit).clamp(1, PAGE_ROWS) || bytes >= PAGE_BYTES {
                        // `next` promises that a key remains, so it must be certain too.
                        certain = source.get(&key).is_some();
                        found.next = Some(key);
                        return false;
                    }
                    let row = self.row(source, key, Some(record));
                    certain = row.is_some();
                    bytes += row.as_ref().map_or(0, Row::size_hint);
                    found.rows.extend(row);
                    certain
                });
                if !certain || !source.is_certain(from, found.next.as_ref().unwrap_or(to)) {
                    return None;
                }
            }
        }
        Some(found)
    }

    fn row(&self, source: &impl Source, key: Bytes, record: Option<Record>) -> Option<Row> {
        let targets = record.iter().flat_map(|record| self.link.keys(&record.value));
        let linked = targets.map(|key| key.map_or(Some(None), |key| source.get(&key)));
        Some(Row { key, linked: linked.collect::<Option<_>>()?, record })
    }
}
