//! S3 and its relatives, as a place for file contents.

use std::env;
use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fsmeta::{BlobStore, Error, Result, StoreProvider};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

/// Without it, no request goes to an instance's or a container's metadata service.
const INSTANCE_CREDENTIALS: &str = "BIZURFS_INSTANCE_CREDENTIALS";

/// Rides out a hiccup, and then lets `fsync` fail rather than hang.
const RETRIES: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(2),
        base: 3.0,
    },
    max_retries: 8,
    retry_timeout: Duration::from_secs(15),
};

const LISTED_NAMES_IN_FLIGHT: usize = 1024;

/// Reaches stores with the `AWS_*` variables. Its requests run on the current tokio runtime.
pub fn provider() -> Arc<dyn StoreProvider> {
    Arc::new(Provider(Handle::current()))
}

struct Provider(Handle);

impl StoreProvider for Provider {
    fn open(&self, url: &str) -> Result<Arc<dyn BlobStore>> {
        let unusable = |why: &str| Error::ObjectStore(format!("{}: {why}", url.escape_debug()));
        let (bucket, prefix) = parse_url(url).ok_or_else(|| {
            unusable("expected s3://BUCKET/PREFIX, with no credentials, query or empty part in it")
        })?;
        let builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(RETRIES);
        let opted_in = env::var_os(INSTANCE_CREDENTIALS).is_some_and(|value| value == "1");
        check_settings(&builder, opted_in).map_err(|why| unusable(&why))?;
        let s3 = builder.build().map_err(|error| unusable(&describe(&error)))?;
        let objects = Arc::new(PrefixStore::new(s3, prefix));
        Ok(Arc::new(Bucket { url: url.escape_debug().to_string(), objects, tasks: self.0.clone() }))
    }
}

/// The address is stored in the cluster, so nothing that could hold a secret may be part of it.
fn parse_url(url: &str) -> Option<(&str, Path)> {
    let place = url.strip_prefix("s3://")?;
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let plain = bucket.starts_with(|first: char| first.is_ascii_alphanumeric())
        && bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    (plain && !prefix.contains(['?', '#'])).then_some((bucket, Path::parse(prefix).ok()?))
}

/// Catches what the client would answer with a long wait, a panic or a riddle.
fn check_settings(
    builder: &AmazonS3Builder,
    instance_credentials: bool,
) -> std::result::Result<(), String> {
    let setting = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
    let keys = [AmazonS3ConfigKey::AccessKeyId, AmazonS3ConfigKey::SecretAccessKey].map(setting);
    if keys.contains(&None) && !instance_credentials {
        return Err(format!(
            "no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
             or {INSTANCE_CREDENTIALS}=1 to use this machine's role"
        ));
    }
    let sent = [
        (AmazonS3ConfigKey::AccessKeyId, "AWS_ACCESS_KEY_ID"),
        (AmazonS3ConfigKey::Token, "AWS_SESSION_TOKEN"),
        (AmazonS3ConfigKey::Region, "AWS_REGION"),
        (AmazonS3ConfigKey::Endpoint, "AWS_ENDPOINT_URL"),
    ];
    for (key, variable) in sent {
        if setting(key).is_some_and(|value| !value.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(format!("{variable} holds a space or a control character; remove it"));
        }
    }
    let Some(endpoint) = builder.get_config_value(&AmazonS3ConfigKey::Endpoint) else {
        return Ok(());
    };
    let http_allowed = setting(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp))
        .is_some_and(|allowed| allowed != "false");
    match endpoint.parse::<http::Uri>().ok().as_ref().and_then(http::Uri::scheme_str) {
        Some("https") => Ok(()),
        Some("http") if http_allowed => Ok(()),
        Some("http") => Err("the endpoint is not encrypted; AWS_ALLOW_HTTP=true allows it".into()),
        _ => Err("AWS_ENDPOINT_URL must look like https://HOST[:PORT]".into()),
    }
}

/// One line, with the first cause, which the outer errors leave out.
fn describe(error: &object_store::Error) -> String {
    let mut text = error.to_string();
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    if let Some(first) = causes.last().map(ToString::to_string).filter(|it| !text.contains(it)) {
        text = format!("{text}: {first}");
    }
    text.replace(char::is_control, " ")
}

type Objects = Arc<PrefixStore<AmazonS3>>;

struct Bucket {
    url: String,
    objects: Objects,
    /// Callers may poll from a thread that has no reactor.
    tasks: Handle,
}

impl Bucket {
    fn failure(&self, error: &object_store::Error) -> Error {
        Error::ObjectStore(format!("{}: {}", self.url, describe(error)))
    }

    fn request<T, F>(
        &self,
        name: String,
        request: impl FnOnce(Objects, Path) -> F,
    ) -> BoxFuture<'_, Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let task = self.tasks.spawn(request(self.objects.clone(), name.into()));
        task.map(|joined| joined.unwrap_or_else(|error| Err(error.into())))
            .map(|outcome| outcome.map_err(|error| self.failure(&error)))
            .boxed()
    }
}

fn found<T>(outcome: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl BlobStore for Bucket {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, Result<()>> {
        self.request(name, async |objects, path| {
            objects.put(&path, contents.into()).await.map(drop)
        })
    }

    fn get(&self, name: String) -> BoxFuture<'_, Result<Option<Bytes>>> {
        self.request(name, async |objects, path| match found(objects.get(&path).await)? {
            // Nothing that large was put here. Cut short, it fails its checksum.
            Some(object) if object.meta.size > bizur::limits::BLOB_BYTES as u64 => {
                Ok(Some(Bytes::new()))
            }
            Some(object) => object.bytes().await.map(Some),
            None => Ok(None),
        })
    }

    fn delete(&self, name: String) -> BoxFuture<'_, Result<()>> {
        self.request(name, async |objects, path| found(objects.delete(&path).await).map(drop))
    }

    fn list(&self, directory: String) -> BoxStream<'_, Result<String>> {
        let (sender, mut receiver) = mpsc::channel(LISTED_NAMES_IN_FLIGHT);
        let mut listing = self.objects.list(Some(&directory.into()));
        self.tasks.spawn(async move {
            while let Some(object) = listing.next().await
                && sender.send(object).await.is_ok()
            {}
        });
        let objects = stream::poll_fn(move |context| receiver.poll_recv(context));
        let name = |object: object_store::ObjectMeta| object.location.to_string();
        objects.map(move |object| object.map(name).map_err(|error| self.failure(&error))).boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_bucket_and_a_prefix_and_nothing_else() {
        assert_eq!(parse_url("s3://files"), Some(("files", Path::default())));
        assert_eq!(parse_url("s3://my.files/a/b c/"), Some(("my.files", Path::from("a/b c"))));
        let bad = ["s3://", "s3://key:secret@files/a", "s3://f/a?k=v", "s3://f/a//b", "s3://../a"];
        for url in bad {
            assert_eq!(parse_url(url), None, "{url}");
        }
    }

    #[test]
    fn settings_that_cannot_work_are_named() {
        let keyed = AmazonS3Builder::new().with_access_key_id("id").with_secret_access_key("key");
        assert_eq!(check_settings(&keyed, false), Ok(()));
        assert_eq!(check_settings(&AmazonS3Builder::new(), true), Ok(()));
        for (builder, named) in [
            (AmazonS3Builder::new().with_access_key_id("id"), "AWS_SECRET_ACCESS_KEY"),
            (keyed.clone().with_access_key_id("id\r"), "AWS_ACCESS_KEY_ID"),
            (keyed.clone().with_endpoint("127.0.0.1:9000"), "AWS_ENDPOINT_URL"),
            (keyed.clone().with_endpoint(""), "AWS_ENDPOINT_URL"),
            (keyed.with_endpoint("http://127.0.0.1:9000"), "AWS_ALLOW_HTTP"),
        ] {
            let complaint = check_settings(&builder, false).unwrap_err();
            assert!(complaint.contains(named), "{complaint}");
        }
    }
}
