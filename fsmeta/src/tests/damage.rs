//! fsck on damage of each kind, and on a filesystem in use.

use std::cell::Cell;

use bizur::{BlobId, Transaction};
use futures_util::join;

use super::*;
use crate::layout::{Blob, EntryTarget, Extents, Inode, Value, keys};
use ProblemKind::*;

/// `/outer/inner/file`, with blobs.
struct Tree {
    cluster: Cluster,
    fs: Filesystem,
    outer: Ino,
    inner: Ino,
    file: Ino,
}

fn data() -> Vec<u8> {
    pattern(2 * CHUNK + 10)
}

impl Tree {
    async fn grow() -> Self {
        let cluster = Cluster::start().await;
        let fs = cluster.mount().await;
        let outer = fs.make_directory(ROOT, "outer").await;
        let inner = fs.make_directory(outer, "inner").await;
        let file = fs.make_file(inner, "file", &data()).await;
        Self { cluster, fs, outer, inner, file }
    }

    async fn commit(&self, damage: Transaction) {
        self.cluster.admin.commit(damage).await.unwrap();
    }

    async fn edit(&self, ino: Ino, edit: impl FnOnce(&mut Inode)) {
        let mut inode = records::read_inode(&self.cluster.admin, ino).await.unwrap().value;
        edit(&mut inode);
        self.commit(Transaction::new().put(keys::inode(ino), inode.encode())).await;
    }

    async fn first_blob(&self, ino: Ino) -> Blob {
        let chunk = records::read::<Extents>(&self.cluster.admin, &keys::chunk(ino, 0)).await;
        chunk.unwrap().unwrap().blobs().pop_first().unwrap()
    }

    async fn finds(&self, expected: &[ProblemKind]) -> Report {
        let report = self.cluster.fsck(false).await;
        let mut kinds: Vec<_> = report.problems.iter().map(|problem| problem.kind).collect();
        kinds.sort();
        assert_eq!(kinds, expected, "{report:#?}");
        assert!(!report.is_sound());
        report
    }

    /// Requires that fsck finds just this, mends it, and leaves the file whole at `path`.
    async fn heals(&self, expected: &[ProblemKind], path: &str) {
        self.finds(expected).await;
        let repair = self.cluster.fsck(true).await;
        assert!(repair.is_sound() && !repair.problems.is_empty(), "{repair:#?}");
        assert_eq!(self.cluster.sound().await.stored_bytes, data().len() as u64);
        assert_eq!(self.fs.contents(self.fs.resolve(path).await).await, data());
    }
}

const HOME: &str = "outer/inner/file";

fn name(directory: Ino, name: &[u8], ino: Ino, kind: Kind) -> Transaction {
    Transaction::new().put(keys::entry(directory, name), EntryTarget { ino, kind }.encode())
}

#[tokio::test]
async fn wrong_entries_and_counts_are_put_right() {
    let tree = Tree::grow().await;
    tree.commit(name(ROOT, b"\x1b[2J\n\xff", Ino(99 << 17), Kind::File)).await;
    let description = tree.finds(&[DanglingEntry]).await.problems[0].to_string();
    assert!(description.starts_with(r#""\x1b[2J\n\xff" in directory 1 "#), "{description}");
    tree.heals(&[DanglingEntry], HOME).await;

    tree.commit(name(tree.inner, b"file", tree.file, Kind::Fifo)).await;
    tree.heals(&[WrongKind], HOME).await;
    for links in [0, 5] {
        tree.edit(tree.file, |inode| inode.links = links).await;
        tree.heals(&[WrongLinkCount], HOME).await;
    }
    tree.commit(Transaction::new().add(keys::subdirectories(tree.outer), 3)).await;
    tree.heals(&[WrongLinkCount], HOME).await;
    tree.edit(tree.inner, |inode| inode.parent = Some(ROOT)).await;
    tree.heals(&[WrongParent], HOME).await;
    tree.commit(name(ROOT, b"second", tree.inner, Kind::Directory)).await;
    tree.heals(&[WrongLinkCount, WrongLinkCount], HOME).await;
    tree.edit(tree.file, |inode| (inode.size, inode.blobs) = (1, 0)).await;
    tree.heals(&[WrongSize], HOME).await;
}

#[tokio::test]
async fn what_has_no_name_goes_to_lost_and_found() {
    let tree = Tree::grow().await;
    tree.commit(Transaction::new().delete(keys::entry(ROOT, b"outer"))).await;
    let path = format!("lost+found/#{}/inner/file", tree.outer);
    tree.heals(&[WrongLinkCount, Unreachable], &path).await;
    tree.commit(Transaction::new().delete(keys::entry(tree.inner, b"file"))).await;
    tree.heals(&[Unreachable], &format!("lost+found/#{}", tree.file)).await;
}

#[tokio::test]
async fn a_loop_is_cut_and_hung_in_lost_and_found() {
    let tree = Tree::grow().await;
    let close_loop = name(tree.inner, b"outer", tree.outer, Kind::Directory)
        .add(keys::subdirectories(tree.inner), 1)
        .delete(keys::entry(ROOT, b"outer"))
        .add(keys::subdirectories(ROOT), -1);
    tree.commit(close_loop).await;
    tree.edit(tree.outer, |inode| inode.parent = Some(tree.inner)).await;
    tree.heals(&[Loop], &format!("lost+found/#{}/inner/file", tree.outer)).await;
}

#[tokio::test]
async fn a_missing_inode_is_rebuilt_from_what_it_held() {
    let tree = Tree::grow().await;
    for ino in [tree.file, tree.inner] {
        tree.commit(Transaction::new().delete(keys::inode(ino))).await;
        tree.heals(&[MissingInode, DanglingEntry], HOME).await;
    }
}

#[tokio::test]
async fn a_check_counts_its_way_through_inodes_and_blobs() {
    let tree = Tree::grow().await;
    let steps = parking_lot::Mutex::new(Vec::new());
    let note = |step| steps.lock().push(step);
    fsck(&tree.cluster.admin, FsckOptions::default(), &note).await.unwrap();
    let steps = steps.into_inner();
    for phase in ["tree", "blobs"] {
        let counts = Vec::from_iter(steps.iter().filter(|step| step.phase == phase));
        let total = counts[0].total.unwrap();
        assert!(total > 1 && counts.iter().map(|step| step.done).eq(0..=total), "{counts:?}");
    }
}

#[tokio::test]
async fn a_malformed_record_is_reported_and_nothing_near_it_is_discarded() {
    let tree = Tree::grow().await;
    for key in [keys::inode(tree.file), keys::inode(tree.inner), keys::chunk(tree.file, 0)] {
        let good = tree.cluster.admin.get(&key).await.unwrap().unwrap().value;
        tree.commit(Transaction::new().put(key.clone(), &b"\x01\xff"[..])).await;
        assert!(!tree.cluster.fsck(true).await.is_sound());
        tree.finds(&[MalformedRecord]).await;
        tree.commit(Transaction::new().put(key, good)).await;
        tree.cluster.sound().await;
    }
    assert_eq!(tree.fs.contents(tree.fs.resolve(HOME).await).await, data());
}

#[tokio::test]
async fn a_stray_that_its_evicted_writer_is_about_to_delete_is_no_leak() {
    let tree = Tree::grow().await;
    let (owned, admin) = (tree.first_blob(tree.file).await, &tree.cluster.admin);
    let stray = Blob { writer: 999, size: 1, checksum: BlobId::of(b"", b"x").checksum(), ..owned };
    admin.put_blob(&stray.id(), "x".into()).await.unwrap();
    let delete_once_suspected = |step: crate::Progress| {
        if step.phase == "leaks" {
            let admin = admin.clone();
            tokio::spawn(async move { admin.delete_blob(&stray.id()).await.unwrap() });
        }
    };
    let report = fsck(admin, FsckOptions::default(), &delete_once_suspected).await.unwrap();
    assert_eq!((report.problems, report.stored_bytes), (Vec::new(), data().len() as u64));
}

#[tokio::test]
async fn leaked_blobs_are_deleted_and_lost_ones_reported() {
    let tree = Tree::grow().await;
    let (owned, admin) = (tree.first_blob(tree.file).await, &tree.cluster.admin);
    let checksum = BlobId::of(b"", b"leak").checksum();
    let leaked = Blob { writer: 999, size: 4, checksum, ..owned };
    admin.put_blob(&leaked.id(), "leak".into()).await.unwrap();
    tree.heals(&[LeakedBlob], HOME).await;

    admin.delete_blob(&owned.id()).await.unwrap();
    tree.cluster.use_store().await.unwrap();
    let rotten = tree.fs.make_file(ROOT, "rotten", &pattern(CHUNK)).await;
    tree.cluster.store.objects.lock().values_mut().for_each(|it| *it = vec![0; CHUNK].into());
    assert!(!tree.cluster.fsck(true).await.is_sound());
    tree.finds(&[LostBlob, LostBlob]).await;
    let reader = tree.cluster.mount().await;
    for ino in [tree.file, rotten] {
        assert_fails(reader.read(reader.opened(ino).await, 0, 1).await, libc::EIO);
    }
}

#[tokio::test]
async fn damage_in_snapshots_is_told_once_with_their_names_and_outlasts_the_repair() {
    let tree = Tree::grow().await;
    let admin = &tree.cluster.admin;
    create_snapshot(admin, "sound").await.unwrap();
    tree.edit(tree.file, |inode| inode.links = 5).await;
    for name in ["a", "b", "c"] {
        create_snapshot(admin, name).await.unwrap();
    }
    tree.cluster.fsck(true).await;
    create_snapshot(admin, "mended").await.unwrap();

    let problem = &tree.finds(&[WrongLinkCount]).await.problems[0];
    assert!(problem.is_in_snapshot());
    let expected =
        format!(r#"in snapshot "a" and 2 more, up to "c": inode {} counts 5"#, tree.file);
    assert!(problem.description.starts_with(&expected), "{problem}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_that_is_deleted_during_the_check_is_passed_over() {
    let tree = Tree::grow().await;
    let admin = &tree.cluster.admin;
    tree.edit(tree.file, |inode| inode.links = 5).await;
    create_snapshot(admin, "doomed").await.unwrap();
    tree.edit(tree.file, |inode| inode.links = 1).await;
    tree.finds(&[WrongLinkCount]).await;

    let deletion = std::sync::Once::new();
    let delete = || tokio::runtime::Handle::current().block_on(admin.delete_snapshot("doomed"));
    let delete_once_begun = |step: crate::Progress| {
        if step.phase == "snapshots" {
            deletion.call_once(|| tokio::task::block_in_place(delete).unwrap());
        }
    };
    let report = fsck(admin, FsckOptions::default(), &delete_once_begun).await.unwrap();
    assert!(deletion.is_completed());
    assert_eq!(report.problems, []);
}

#[tokio::test]
async fn nothing_is_reported_while_mounts_are_busy() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let tops = [ROOT, a.make_directory(ROOT, "x").await, a.make_directory(ROOT, "y").await];
    let (checks, changes) = (Cell::new(0), Cell::new(0));
    let enough = || checks.get() >= 10 && changes.get() >= 1000;
    let churn = async |fs: &Filesystem, seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        while !enough() {
            let mut place = || (random.choice(tops).unwrap(), [random.u8(b'a'..b'e')]);
            let ((parent, name), (other, other_name)) = (place(), place());
            let outcome: Result<()> = async {
                match random.u8(..7) {
                    0 => fs.mkdir(parent, &name, OWNER).await.map(drop),
                    1 => fs.rmdir(parent, &name).await,
                    2 => fs.unlink(parent, &name).await,
                    3 => fs.rename(parent, &name, other, &other_name, RenameMode::Replace).await,
                    4 => {
                        let ino = fs.lookup(parent, &name).await?.attr.ino;
                        fs.link(ino, other, &other_name).await.map(drop)
                    }
                    5 => fs.resize(fs.lookup(parent, &name).await?.attr.ino, CHUNK).await.map(drop),
                    _ => {
                        let (_, handle) = fs.create(parent, &name, OWNER).await?;
                        fs.put(handle, 0, &data()).await;
                        fs.release(handle).await
                    }
                }
            }
            .await;
            assert!(
                !outcome.as_ref().is_err_and(|error| error.errno() == libc::EIO),
                "{outcome:?}"
            );
            changes.set(changes.get() + usize::from(outcome.is_ok()));
        }
    };
    let check = async {
        while !enough() {
            assert_eq!(cluster.fsck(true).await.problems, []);
            checks.set(checks.get() + 1);
        }
    };
    join!(churn(&a, 1), churn(&b, 2), check);
}
