//! What reads ask for and what they return.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Key, Record};

/// Makes a read follow a reference inside the bucket, in the same request and at the same instant.
///
/// For each record found and each prefix, the key `prefix ++ value[..len]` is read too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// How many leading bytes of a value are the reference. A shorter value refers to nothing.
    pub len: usize,
    /// What precedes the reference in each key to read.
    pub prefixes: Vec<Bytes>,
}

impl Link {
    pub(crate) fn keys<'a>(&'a self, value: &'a [u8]) -> impl Iterator<Item = Option<Vec<u8>>> {
        let reference = value.get(..self.len);
        self.prefixes.iter().map(move |prefix| Some([prefix, reference?].concat()))
    }
}

/// A key that exists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its name.
    pub key: Key,
    /// What it holds.
    pub record: Record,
    /// What it refers to: one item for each prefix of the read's [`Link`].
    pub linked: Vec<Option<Record>>,
}

/// A request for the keys of one bucket that start with a prefix, in order.
#[derive(Clone, Debug)]
#[must_use = "a scan does nothing until a client runs it"]
pub struct Scan {
    pub(crate) prefix: Key,
    pub(crate) from: Bytes,
    pub(crate) limit: usize,
    pub(crate) link: Link,
}

impl Scan {
    /// From the first key that starts with `prefix`.
    pub fn prefix(prefix: Key) -> Self {
        Self { prefix, from: Bytes::new(), limit: usize::MAX, link: Link::default() }
    }

    /// Skips keys up to and including `key`.
    pub fn after(self, key: impl Into<Bytes>) -> Self {
        self.starting_at([&key.into()[..], &[0]].concat())
    }

    /// Skips keys before `key`.
    pub fn starting_at(mut self, key: impl Into<Bytes>) -> Self {
        self.from = key.into();
        self
    }

    /// Returns at most this many entries, and at least one if there is one.
    pub fn limit(mut self, entries: usize) -> Self {
        self.limit = entries;
        self
    }

    /// Also reads what each entry refers to.
    pub fn link(mut self, link: Link) -> Self {
        self.link = link;
        self
    }
}

/// Up to 1,024 entries or about 1 MiB of a scan, all from one instant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// In key order.
    pub entries: Vec<Entry>,
    /// Whether keys remain after the last entry. In a snapshot, whether any may.
    pub more: bool,
}

/// Several keys of one bucket at one instant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// One for each key asked for.
    pub records: Vec<Option<Record>>,
    /// For this long no other client changes them without a [recall](crate::Client::on_recall).
    pub fresh_for: Duration,
}
