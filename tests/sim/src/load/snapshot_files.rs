//! Takes snapshots of the filesystem, and reads their whole trees.

use bizur::{Client, SnapshotId, SnapshotInfo};
use fastrand::Rng;
use fsmeta::{Error, Filesystem, Ino, ReadOnlyView};
use futures_util::future::{OptionFuture, try_join, try_join_all};

use super::fs_caller::{EVERYTHING, stat};
use super::snapshots::Subject;
use crate::chance::pick;
use crate::check::fs::{Kind, Op, Outcome, ROOT, Stat, Tree};

type Reads = Vec<(Op, Outcome)>;

impl Subject for Filesystem {
    type Model = Tree;

    fn client(&self) -> &Client {
        Filesystem::client(self)
    }

    fn op(name: String) -> Op {
        Op::Snapshot(name)
    }

    async fn create(&self, name: &str) -> bizur::Result<SnapshotInfo> {
        fsmeta::create_snapshot(self.client(), name).await.map_err(of_the_cluster)
    }

    async fn read(&self, id: SnapshotId, rng: &mut Rng) -> bizur::Result<Outcome> {
        let page = pick(rng, &[1, 2, EVERYTHING]);
        read_tree(&self.snapshot(id), page).await.map_err(of_the_cluster)
    }
}

fn of_the_cluster(error: Error) -> bizur::Error {
    match error {
        Error::Cluster(error) => error,
        Error::NoSpace => bizur::Error::NoSpace,
        error => panic!("a snapshot is not whole: {error:?}"),
    }
}

/// Directories are listed in pages of `page` names. Parents come before their children.
async fn read_tree(view: &ReadOnlyView, page: usize) -> Result<Outcome, Error> {
    let (mut reads, mut visited) = (Reads::new(), vec![ROOT]);
    let mut level = vec![Stat::identity(ROOT, Kind::Directory)];
    while !level.is_empty() {
        let inodes = std::mem::take(&mut level).into_iter();
        let found = try_join_all(inodes.map(|inode| read_inode(view, inode, page))).await?.concat();
        for read in &found {
            if let (Op::Lookup { .. }, Outcome::Found(child)) = read
                && !visited.contains(&child.ino)
            {
                visited.push(child.ino);
                level.push(*child);
            }
        }
        reads.extend(found);
    }
    Ok(Outcome::Together(reads))
}

async fn read_inode(view: &ReadOnlyView, inode: Stat, page: usize) -> Result<Reads, Error> {
    let ino = inode.ino;
    let inside = async {
        match inode.kind {
            Kind::Directory => read_directory(view, ino, page).await,
            Kind::File => {
                let data = view.open(Ino(ino)).read(0, EVERYTHING).await?;
                Ok(vec![(Op::Read { ino }, Outcome::Data(data.into()))])
            }
            Kind::Symlink => view.readlink(Ino(ino)).await.map(|_| Vec::new()),
        }
    };
    // The lookup of any other has shown its attributes.
    let root = OptionFuture::from((ino == ROOT).then(|| view.getattr(Ino(ino))));
    let (mut reads, root) = try_join(inside, async { root.await.transpose() }).await?;
    reads.extend(root.map(|attr| (Op::Stat { ino }, Outcome::Found(stat(&attr)))));
    Ok(reads)
}

async fn read_directory(view: &ReadOnlyView, ino: u64, page: usize) -> Result<Reads, Error> {
    let mut names: Vec<String> = Vec::new();
    loop {
        let listing = view.readdir(Ino(ino), names.last().map(String::as_bytes), page).await?;
        names
            .extend(listing.entries.iter().map(|(entry, _)| entry.name.escape_ascii().to_string()));
        if !listing.more {
            break;
        }
    }
    let look_up = |name: String| async move {
        let attr = view.lookup(Ino(ino), name.as_bytes()).await?;
        Ok::<_, Error>((Op::Lookup { parent: ino, name }, Outcome::Found(stat(&attr))))
    };
    let lookups = try_join_all(names.clone().into_iter().map(look_up)).await?;
    Ok([vec![(Op::List { ino }, Outcome::Names(names))], lookups].concat())
}
