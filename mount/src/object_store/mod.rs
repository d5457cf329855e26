//! S3 and its relatives, as a place for file contents.

mod bucket;
mod env_file;
mod failure;
mod queue;
mod read_only;
mod settings;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fsmeta::{BackupTarget, BlobStore, Error, StoreProvider};
use object_store::path::Path as Prefix;
use tokio::runtime::Handle;

use self::bucket::S3Bucket;
pub use self::read_only::read_only;
use self::settings::Settings;
use crate::connection::Connection;

/// The option of the commands that may have to reach an object store.
#[derive(clap::Args)]
pub struct S3Keys {
    /// Read an object store's AWS_* variables from this file
    #[arg(long, global = true, value_name = "FILE")]
    env_file: Option<PathBuf>,
}

impl S3Keys {
    pub fn provider(&self, connection: &Connection) -> anyhow::Result<Arc<dyn StoreProvider>> {
        provider(connection, self.env_file.as_deref())
    }

    pub fn backup_target(
        &self,
        connection: &Connection,
        url: &str,
    ) -> anyhow::Result<Box<dyn BackupTarget>> {
        Ok(Box::new(Provider::new(connection, self.env_file.as_deref())?.bucket(url)?))
    }
}

/// Reaches stores with the `AWS_*` variables of `env_file` and of the environment, and waits for
/// them as long as for the cluster. Its requests run on the current tokio runtime.
pub fn provider(
    connection: &Connection,
    env_file: Option<&Path>,
) -> anyhow::Result<Arc<dyn StoreProvider>> {
    Ok(Arc::new(Provider::new(connection, env_file)?))
}

struct Provider {
    settings: Settings,
    timeout: Duration,
    tasks: Handle,
}

impl Provider {
    fn new(connection: &Connection, env_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut settings = Settings::of_environment();
        if let Some(path) = env_file {
            settings.overlay(env_file::read(path)?);
        }
        Ok(Self { settings, timeout: connection.options().timeout, tasks: Handle::current() })
    }

    fn bucket(&self, url: &str) -> fsmeta::Result<S3Bucket> {
        let shown = url.escape_debug().to_string();
        let unusable = |why: &str| Error::ObjectStore(format!("{shown}: {why}"));
        let (bucket, prefix) = parse_url(url).ok_or_else(|| {
            unusable("expected s3://BUCKET/PREFIX, with no credentials, query or empty part in it")
        })?;
        let s3 = self.settings.client(bucket).map_err(|why| unusable(&why))?;
        Ok(S3Bucket::new(s3, prefix, &shown, self.timeout, self.tasks.clone()))
    }
}

impl StoreProvider for Provider {
    fn open(&self, url: &str) -> fsmeta::Result<Arc<dyn BlobStore>> {
        Ok(Arc::new(self.bucket(url)?))
    }
}

/// The address is stored in the cluster, so nothing that could hold a secret may be part of it.
fn parse_url(url: &str) -> Option<(&str, Prefix)> {
    let place = url.strip_prefix("s3://")?;
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let plain = bucket.starts_with(|first: char| first.is_ascii_alphanumeric())
        && bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (plain && !prefix.contains(['?', '#'])).then_some((bucket, Prefix::parse(prefix).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_bucket_and_a_prefix_and_nothing_else() {
        assert_eq!(parse_url("s3://files"), Some(("files", Prefix::default())));
        assert_eq!(parse_url("s3://my.files/a/b c/"), Some(("my.files", Prefix::from("a/b c"))));
        let bad = ["s3://", "s3://key:secret@files/a", "s3://f/a?k=v", "s3://f/a//b", "s3://../a"];
        for url in bad {
            assert_eq!(parse_url(url), None, "{url}");
        }
    }
}
