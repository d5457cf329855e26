//! The place that backups are kept in, and the checksum that ends its manifests and pages.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{Progress, Result};

/// A place for backups. Names are relative to it, with slashes between their parts. No object is
/// longer than [`BLOB_BYTES`](bizur::limits::BLOB_BYTES).
pub trait BackupTarget: Send + Sync {
    /// Stores or replaces an object, whole or not at all. One that was cut short may leave an
    /// object `NAME.ANY.partial`, which a later backup deletes.
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>>;

    /// The whole object, or `None` if there is none.
    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>>;

    /// Deletes an object, if it exists.
    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>>;

    /// The full name and the size of each object that starts with `directory` and a slash.
    fn list(&self, directory: String) -> BoxStream<'_, Result<(String, u64)>>;

    /// Makes all that has been put, deleted or listed so far survive a power cut.
    fn sync(&self) -> BoxFuture<'_, Result<()>>;
}

/// What a backup or a restore tells while it runs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackupEvent {
    /// How far it has come.
    Progress(Progress),
    /// A line for the operator, such as the name of a damaged object.
    Notice(String),
}

/// A target, and whoever is to hear what happens there.
#[derive(Clone, Copy)]
pub struct Shelf<'a> {
    pub target: &'a dyn BackupTarget,
    pub observer: &'a (dyn Fn(BackupEvent) + Send + Sync),
}

impl Shelf<'_> {
    pub fn tell(self, notice: String) {
        (self.observer)(BackupEvent::Notice(notice));
    }

    pub fn show(self, phase: &'static str, done: u64, total: Option<u64>) {
        (self.observer)(BackupEvent::Progress(Progress { phase, done, total }));
    }

    /// What `decode` makes of an object. `None`, after a notice, if it is missing or refused.
    pub async fn read<T>(
        self,
        name: String,
        decode: impl FnOnce(Bytes) -> Option<T>,
    ) -> Result<Option<T>> {
        let flaw = match self.target.get(name.clone()).await?.map(decode) {
            Some(Some(decoded)) => return Ok(Some(decoded)),
            Some(None) => "damaged",
            None => "missing",
        };
        self.tell(format!("{name} is {flaw}"));
        Ok(None)
    }
}

/// Appends a checksum that also ties the contents to their name.
pub fn seal(name: &str, mut contents: Vec<u8>) -> Bytes {
    contents.extend(checksum(name, &contents));
    contents.into()
}

pub fn unseal(name: &str, sealed: Bytes) -> Option<Bytes> {
    let (contents, sum) = sealed.split_last_chunk()?;
    (*sum == checksum(name, contents)).then(|| sealed.slice(..contents.len()))
}

fn checksum(name: &str, contents: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(contents, xxh3_64(name.as_bytes())).to_be_bytes()
}
