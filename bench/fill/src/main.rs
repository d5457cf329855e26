//! Fills one directory with empty files, through the library and many at a time.
//!
//! The kernel lets a mount create only one file at a time in a directory, so the benchmark would
//! otherwise spend most of its time on getting to a million.

use std::path::PathBuf;

use bizur::{Address, Client, ClientOptions, Secret};
use bizurfs_load::file_names;
use clap::Parser;
use fsmeta::{Filesystem, Ino, Kind, NewInode};
use futures_util::{StreamExt, TryStreamExt, stream};

const AT_ONCE: usize = 256;

#[derive(Parser)]
struct Args {
    /// The directory's inode number
    directory: u64,
    /// The number of the first name
    first: u64,
    count: u64,
    #[arg(long, value_delimiter = ',', required = true)]
    peers: Vec<Address>,
    #[arg(long, env = "BIZURFS_SECRET_FILE")]
    secret_file: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let mut options = ClientOptions::default();
    (options.keyspace, options.cache_bytes) = (fsmeta::KEYSPACE, 1 << 20);
    let client = Client::connect(&args.peers, &Secret::read(&args.secret_file)?, options).await?;
    let filesystem = &Filesystem::mount(client, fsmeta::Options::default()).await?;
    let new = NewInode { mode: 0o644, uid: 0, gid: 0 };
    stream::iter(args.first..args.first + args.count)
        .map(Ok)
        .try_for_each_concurrent(AT_ONCE, |number| async move {
            let name = file_names::numbered(number);
            filesystem
                .mknod(Ino(args.directory), name.as_bytes(), Kind::File, 0, new)
                .await
                .map(drop)
        })
        .await?;
    filesystem.shutdown().await?;
    filesystem.client().close().await;
    Ok(())
}
