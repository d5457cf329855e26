//! Putting a mount together, from the lowest layer up.

use std::sync::Arc;

use bizur::Client;

use crate::attributes::InodeAttributes;
use crate::backlog::ReclaimBacklog;
use crate::backup::keep_clearing_up;
use crate::blobs::Blobs;
use crate::contents::{
    BlobCache, Chunks, Committer, FileReader, FileWriter, Rewrites, StoredContents, Uploader,
    WriteBack, WriteRoom,
};
use crate::guesses::Guesses;
use crate::locks::FileLocks;
use crate::namespace::Namespace;
use crate::open_files::OpenFiles;
use crate::quotas::Quotas;
use crate::reclaim::{ChoreWorker, LeakSearch, OrphanRemover, ReclaimJobs, Reclaimer, Sweeper};
use crate::registry::Registration;
use crate::stores::Stores;
use crate::tasks::Tasks;
use crate::{Options, Result};

/// The layers that public calls are handed to. No layer can see this.
pub(crate) struct Layers {
    pub client: Client,
    pub backlog: Arc<ReclaimBacklog>,
    pub files: Arc<OpenFiles>,
    pub registration: Arc<Registration>,
    pub quotas: Arc<Quotas>,
    pub write_back: Arc<WriteBack>,
    pub stored: Arc<StoredContents>,
    pub reader: Arc<FileReader>,
    pub writer: Arc<FileWriter>,
    pub attributes: Arc<InodeAttributes>,
    pub namespace: Namespace,
    pub locks: Arc<FileLocks>,
    pub reclaimer: Arc<Reclaimer>,
}

impl Layers {
    /// Returns once the mount is registered and its background tasks run.
    pub(super) async fn start(
        client: Client,
        tasks: Tasks,
        chunk_bytes: u64,
        options: Options,
    ) -> Result<Self> {
        let tuning = options.tuning;
        let backlog = Arc::new(ReclaimBacklog::new(client.clone(), tuning.eviction));
        let stores = Arc::new(Stores::new(client.clone(), options.stores.clone()));
        let blobs = Arc::new(Blobs::new(client.clone(), stores.clone()));
        let files = Arc::new(OpenFiles::default());
        let quotas = Arc::new(Quotas::new(client.clone(), files.clone()));
        let guesses = Arc::new(Guesses::new(client.clone(), files.clone()));
        let registration =
            Arc::new(Registration::new(client.clone(), files.clone(), stores.clone(), options));

        let chunks = Chunks::new(client.clone(), chunk_bytes);
        let blob_cache = Arc::new(BlobCache::new(blobs.clone(), tuning.read_cache_bytes));
        let rewrites = Arc::new(Rewrites::new(client.clone(), stores.clone()));
        let uploader = Arc::new(Uploader::new(
            chunks.clone(),
            stores.clone(),
            blobs.clone(),
            blob_cache.clone(),
            rewrites.clone(),
            registration.clone(),
            &tuning,
        ));
        let committer = Arc::new(Committer::new(
            client.clone(),
            chunks.clone(),
            uploader.clone(),
            guesses.clone(),
            registration.clone(),
            backlog.clone(),
            quotas.clone(),
        ));
        let write_back = Arc::new(WriteBack::new(
            client.clone(),
            tasks.clone(),
            chunks.clone(),
            uploader,
            committer.clone(),
            &tuning,
        ));
        let stored = Arc::new(StoredContents::new(
            client.clone(),
            tasks.clone(),
            chunks,
            blob_cache,
            tuning.read_cache_bytes,
        ));
        let reader = Arc::new(FileReader::new(stored.clone(), write_back.clone()));
        let writer = Arc::new(FileWriter::new(
            client.clone(),
            files.clone(),
            guesses.clone(),
            rewrites,
            write_back.clone(),
            WriteRoom {
                client: client.clone(),
                quotas: quotas.clone(),
                stored: stored.clone(),
                write_back: write_back.clone(),
            },
        ));

        let attributes = Arc::new(InodeAttributes::new(
            client.clone(),
            files.clone(),
            guesses.clone(),
            write_back.clone(),
            writer.clone(),
            quotas.clone(),
        ));
        let namespace = Namespace {
            client: client.clone(),
            files: files.clone(),
            guesses,
            registration: registration.clone(),
            backlog: backlog.clone(),
            write_back: write_back.clone(),
            attributes: attributes.clone(),
            quotas: quotas.clone(),
        };
        let locks = Arc::new(FileLocks::new(
            client.clone(),
            tasks.clone(),
            files.clone(),
            registration.clone(),
            write_back.clone(),
            tuning.heartbeat,
        ));

        let jobs = ReclaimJobs {
            orphans: OrphanRemover::new(
                client.clone(),
                backlog.clone(),
                files.clone(),
                registration.clone(),
                chunk_bytes,
            ),
            chores: ChoreWorker::new(
                client.clone(),
                backlog.clone(),
                blobs.clone(),
                registration.clone(),
                committer,
            ),
            sweeper: Sweeper::new(
                client.clone(),
                backlog.clone(),
                blobs.clone(),
                registration.clone(),
            ),
            leaks: LeakSearch::new(client.clone(), blobs),
        };
        let reclaimer = Arc::new(Reclaimer::new(
            tasks.clone(),
            tuning,
            backlog.clone(),
            registration.clone(),
            jobs,
        ));

        stores.watch(&tasks, tuning.heartbeat).await;
        if !client.is_read_only() {
            registration.heartbeat().await?;
            tasks.spawn(quotas.clone().keep_settling(tuning.heartbeat));
            tasks.spawn(registration.clone().keep_beating());
            tasks.spawn(write_back.clone().keep_writing_back());
            tasks.spawn(keep_clearing_up(client.clone(), registration.clone(), tuning.eviction));
            reclaimer.start();
        }
        Ok(Self {
            client,
            backlog,
            files,
            registration,
            quotas,
            write_back,
            stored,
            reader,
            writer,
            attributes,
            namespace,
            locks,
            reclaimer,
        })
    }
}
