//! The objects under one prefix of one bucket.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fsmeta::{BackupTarget, BlobStore, Error};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use object_store::ObjectStore;
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use tokio::runtime::Handle;

use super::failure::S3Failure;
use super::queue::RequestQueue;

/// Each has a queue of its own: a read must not wait behind uploads, and keys may allow only some.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    Delete,
}

pub struct S3Bucket {
    s3: AmazonS3,
    prefix: Path,
    queues: Arc<[RequestQueue; 3]>,
    /// Callers may poll from a thread that has no reactor.
    tasks: Handle,
}

impl S3Bucket {
    pub fn new(s3: AmazonS3, prefix: Path, url: &str, timeout: Duration, tasks: Handle) -> Self {
        let queue = |verb| RequestQueue::new(format!("{verb} {url}"), timeout);
        let queues = Arc::new(["read from", "write to", "delete from"].map(queue));
        Self { s3, prefix, queues, tasks }
    }

    fn request<T, F>(
        &self,
        access: Access,
        name: &str,
        request: impl Fn(AmazonS3, Path) -> F + Send + Sync + 'static,
    ) -> BoxFuture<'static, fsmeta::Result<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, S3Failure>> + Send,
    {
        let path: Path = self.prefix.parts().chain(Path::from(name).parts()).collect();
        let (s3, queues) = (self.s3.clone(), self.queues.clone());
        let task = self.tasks.spawn(async move {
            // Whoever deletes tries again later, and has other work to get on with.
            let insists = access != Access::Delete;
            queues[access as usize].run(insists, || request(s3.clone(), path.clone())).await
        });
        task.map(|joined| joined.unwrap_or_else(|error| Err(error.to_string())))
            .map(|outcome| outcome.map_err(Error::ObjectStore))
            .boxed()
    }

    /// A page of names with their sizes, and the token for the next.
    async fn page(&self, directory: &str, token: Option<String>) -> fsmeta::Result<NamesAndToken> {
        let listed = self.request(Access::Read, directory, move |s3, path| {
            let options = PaginatedListOptions { page_token: token.clone(), ..Default::default() };
            async move { Ok(s3.list_paginated(Some(&format!("{path}/")), options).await?) }
        });
        let page = listed.await?;
        let names = page.result.objects.iter().filter_map(|object| {
            let name = Path::from_iter(object.location.prefix_match(&self.prefix)?);
            Some((name.to_string(), object.size))
        });
        Ok((names.collect(), page.page_token.filter(|token| !token.is_empty())))
    }
}

type NamesAndToken = (Vec<(String, u64)>, Option<String>);

async fn fetch(s3: AmazonS3, path: Path) -> Result<Option<Bytes>, S3Failure> {
    match s3.get(&path).await {
        // Nothing that large was put here. Cut short, it fails its checksum.
        Ok(object) if object.meta.size > bizur::limits::BLOB_BYTES as u64 => Ok(Some(Bytes::new())),
        Ok(object) => Ok(Some(object.bytes().await?)),
        // A missing bucket is more likely a wrong endpoint than damage to the filesystem.
        Err(error @ object_store::Error::NotFound { .. })
            if !error.to_string().contains("<Code>NoSuchBucket<") =>
        {
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

async fn fetch_range(
    s3: AmazonS3,
    path: Path,
    range: Range<u64>,
) -> Result<Option<Bytes>, S3Failure> {
    match s3.get_range(&path, range).await {
        Ok(bytes) => Ok(Some(bytes)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => {
            Some(S3Failure::from(error)).filter(|it| !it.concerns_range()).map_or(Ok(None), Err)
        }
    }
}

impl BlobStore for S3Bucket {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, fsmeta::Result<()>> {
        self.request(Access::Write, &name, move |s3, path| {
            let payload = contents.clone().into();
            async move { Ok(s3.put(&path, payload).await.map(drop)?) }
        })
    }

    fn get(&self, name: String) -> BoxFuture<'_, fsmeta::Result<Option<Bytes>>> {
        self.request(Access::Read, &name, fetch)
    }

    fn get_range(
        &self,
        name: String,
        range: Range<u32>,
    ) -> BoxFuture<'_, fsmeta::Result<Option<Bytes>>> {
        let Range { start, end } = range;
        self.request(Access::Read, &name, move |s3, path| {
            fetch_range(s3, path, start.into()..end.into())
        })
    }

    fn delete(&self, name: String) -> BoxFuture<'_, fsmeta::Result<()>> {
        self.request(Access::Delete, &name, |s3, path| async move {
            match s3.delete(&path).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
                Err(error) => Err(error.into()),
            }
        })
    }

    fn list(&self, directory: String) -> BoxStream<'_, fsmeta::Result<String>> {
        BackupTarget::list(self, directory).map_ok(|(name, _)| name).boxed()
    }

    fn trouble(&self) -> Option<String> {
        self.queues.iter().find_map(RequestQueue::trouble)
    }
}

impl BackupTarget for S3Bucket {
    fn put(&self, name: String, contents: Bytes) -> BoxFuture<'_, fsmeta::Result<()>> {
        BlobStore::put(self, name, contents)
    }

    fn get(&self, name: String) -> BoxFuture<'_, fsmeta::Result<Option<Bytes>>> {
        BlobStore::get(self, name)
    }

    fn delete(&self, name: String) -> BoxFuture<'_, fsmeta::Result<()>> {
        BlobStore::delete(self, name)
    }

    fn list(&self, directory: String) -> BoxStream<'_, fsmeta::Result<(String, u64)>> {
        let pages = stream::try_unfold(Some((directory, None)), move |next| async move {
            let Some((directory, token)) = next else { return Ok::<_, Error>(None) };
            let (names, token) = self.page(&directory, token).await?;
            Ok(Some((stream::iter(names).map(Ok), token.map(|token| (directory, Some(token))))))
        });
        pages.try_flatten().boxed()
    }

    /// S3 answers a request only once it is durable.
    fn sync(&self) -> BoxFuture<'_, fsmeta::Result<()>> {
        std::future::ready(Ok(())).boxed()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;

    use object_store::RetryConfig;
    use object_store::aws::AmazonS3Builder;

    use super::*;

    /// Asks for bytes 1 and 2 of a server that answers with this head and body.
    async fn range_from(
        head: &'static str,
        body: &'static str,
    ) -> Result<Option<Bytes>, S3Failure> {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let s3 = AmazonS3Builder::new()
            .with_endpoint(format!("http://{}", server.local_addr().unwrap()))
            .with_allow_http(true)
            .with_bucket_name("bucket")
            .with_access_key_id("key")
            .with_secret_access_key("secret")
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        std::thread::spawn(move || {
            let (mut client, _) = server.accept().unwrap();
            BufReader::new(&client).lines().map_while(Result::ok).find(String::is_empty);
            write!(client, "HTTP/1.1 {head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
        });
        fetch_range(s3.build().unwrap(), "object".into(), 1..3).await
    }

    #[tokio::test]
    async fn a_server_that_does_not_give_the_range_is_not_taken_to_be_failing() {
        let proper = "206 Partial Content\r\ncontent-range: bytes 1-2/4";
        assert_eq!(range_from(proper, "bc").await, Ok(Some("bc".into())));
        for (head, body) in [
            ("200 OK", "abcd"),
            ("206 Partial Content", "bc"),
            ("206 Partial Content\r\ncontent-range: bytes 0-3/4", "abcd"),
            ("416 Range Not Satisfiable", ""),
            ("404 Not Found", ""),
        ] {
            assert_eq!(range_from(head, body).await, Ok(None), "{head}");
        }
        assert!(range_from("503 Slow Down", "").await.unwrap_err().may_pass);
    }
}
