//! Backups and restores, to a target in memory.

mod damage;
mod interruptions;
mod sample;
mod target;

use std::collections::BTreeMap;
use std::future::pending;
use std::num::NonZeroU32;

use futures_util::TryStreamExt;
use parking_lot::Mutex;

use self::target::MemoryTarget;
use super::*;
use crate::layout::{Inode, keys};

/// All that a mount shows of a file.
#[derive(Debug, PartialEq)]
struct FileFacts {
    attr: Attr,
    contents: Bytes,
    first_hole: Option<u64>,
    xattrs: Vec<(Bytes, Bytes)>,
}

type Tree = BTreeMap<String, FileFacts>;

impl Filesystem {
    async fn tree(&self) -> Tree {
        let (mut tree, mut due) = (Tree::new(), vec![(String::new(), ROOT)]);
        while let Some((path, ino)) = due.pop() {
            let attr = self.attr(ino).await;
            let mut facts =
                FileFacts { attr, contents: Bytes::new(), first_hole: None, xattrs: vec![] };
            for name in self.list_xattrs(ino).await.unwrap() {
                facts.xattrs.push((name.clone(), self.get_xattr(ino, &name).await.unwrap()));
            }
            match attr.kind {
                Kind::Directory => {
                    let listing = self.readdir(ino, None, 1000).await.unwrap();
                    let child =
                        |it: &DirEntry| (format!("{path}/{}", it.name.escape_ascii()), it.ino);
                    due.extend(listing.entries.iter().map(child));
                }
                Kind::Symlink => facts.contents = self.readlink(ino).await.unwrap(),
                Kind::File => {
                    let handle = self.opened(ino).await;
                    facts.contents = self.read(handle, 0, usize::MAX).await.unwrap();
                    facts.first_hole = self.seek(handle, 0, Seek::Hole).await.ok();
                    self.release(handle).await.unwrap();
                }
                _ => {}
            }
            tree.insert(path, facts);
        }
        tree
    }

    async fn overwrite(&self, path: &str, offset: usize, data: &[u8]) {
        let handle = self.opened(self.resolve(path).await).await;
        self.put(handle, offset, data).await;
        self.release(handle).await.unwrap();
    }

    /// One of each kind of record.
    async fn make_variety(&self) {
        let directory = self.make_directory(ROOT, "d").await;
        let inner = self.make_directory(directory, "inner").await;
        let small = self.make_file(directory, "small", b"small").await;
        self.make_file(ROOT, "large", &pattern(2 * CHUNK + 5)).await;
        self.make_file(inner, "sparse", b"start").await;
        self.overwrite("d/inner/sparse", 5 * CHUNK, &pattern(100)).await;
        self.link(small, ROOT, b"hard").await.unwrap();
        self.symlink(inner, b"soft", b"../small", OWNER).await.unwrap();
        self.mknod(ROOT, b"device", Kind::CharDevice, 259, OWNER).await.unwrap();
        self.set_xattr(small, b"user.colour", b"red", XattrMode::Any).await.unwrap();
    }
}

#[derive(Default)]
struct Notices(Mutex<Vec<String>>);

impl Notices {
    fn note(&self, event: BackupEvent) {
        if let BackupEvent::Notice(line) = event {
            self.0.lock().push(line);
        }
    }

    fn mention(&self, words: &str) -> bool {
        self.0.lock().iter().any(|line| line.contains(words))
    }
}

fn keeping(count: u32) -> BackupOptions {
    BackupOptions { keep: NonZeroU32::new(count), ..BackupOptions::default() }
}

fn named(report: &BackupReport) -> RestoreOptions {
    RestoreOptions { name: Some(report.backup.name.clone()), ..RestoreOptions::default() }
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

impl Cluster {
    async fn try_back_up(
        &self,
        target: &dyn BackupTarget,
        options: BackupOptions,
    ) -> Result<BackupReport> {
        let options = BackupOptions { stores: self.stores(), ..options };
        back_up(&self.admin, target, options, &|_| {}, pending()).await
    }

    async fn back_up(&self, target: &dyn BackupTarget) -> BackupReport {
        self.try_back_up(target, BackupOptions::default()).await.unwrap()
    }

    async fn restore(
        &self,
        target: &dyn BackupTarget,
        options: RestoreOptions,
    ) -> Result<BackupInfo> {
        let options = RestoreOptions { stores: self.stores(), ..options };
        restore(&self.admin, target, options, &|_| {}).await
    }

    /// Requires a sound filesystem with nothing left to tidy up.
    async fn restored_tree(&self) -> Tree {
        assert_eq!(self.sound().await.orphans, 0);
        let fs = self.mount_with(frozen()).await;
        let tree = fs.tree().await;
        fs.shutdown().await.unwrap();
        tree
    }

    async fn records(&self) -> BTreeMap<bizur::Key, bizur::Record> {
        self.admin.entries(&[]).map_ok(|it| (it.key, it.record)).try_collect().await.unwrap()
    }

    async fn snapshot_count(&self) -> usize {
        self.admin.snapshots().await.unwrap().snapshots().len()
    }
}

async fn tree_in(target: &dyn BackupTarget, options: RestoreOptions) -> Tree {
    let cluster = Cluster::start().await;
    cluster.restore(target, options).await.unwrap();
    cluster.restored_tree().await
}

async fn latest_tree_in(target: &dyn BackupTarget) -> Tree {
    tree_in(target, RestoreOptions::default()).await
}

async fn varied_filesystem() -> (Cluster, Filesystem, MemoryTarget) {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    fs.make_variety().await;
    (cluster, fs, MemoryTarget::default())
}

#[tokio::test]
async fn a_restore_has_the_tree_and_nothing_of_the_mounts() {
    let (cluster, target) = (Cluster::start().await, MemoryTarget::default());
    let fs = cluster.mount_with(frozen()).await;
    fs.make_variety().await;
    // An orphan, garbage, a lock, and a truncation too large for one commit.
    fs.make_file(ROOT, "orphan", &pattern(CHUNK)).await;
    fs.unlink(ROOT, b"orphan").await.unwrap();
    fs.overwrite("large", 0, &[7; CHUNK]).await;
    let lock = Lock { owner: 1, pid: 1, kind: LockKind::Exclusive, start: 0, end: 9 };
    fs.try_lock(fs.opened(fs.resolve("hard").await).await, lock).await.unwrap();
    let cut = fs.make_file(ROOT, "cut", &pattern(270 * CHUNK)).await;
    fs.resize(cut, CHUNK + 9).await.unwrap();
    assert!(
        records::read::<Inode>(&cluster.admin, &keys::inode(cut)).await.unwrap().unwrap().trimming
    );

    let report = cluster.back_up(&target).await;
    let stored = target.objects.lock().values().map(Bytes::len).sum::<usize>();
    assert_eq!((report.written_bytes, report.backup.inodes), (stored as u64, 9));
    assert_eq!(cluster.snapshot_count().await, 0);

    let new = Cluster::start().await;
    assert_eq!(new.restore(&target, RestoreOptions::default()).await.unwrap(), report.backup);
    for key in new.records().await.into_keys() {
        assert!(b"iectnsxSR".contains(&key.bytes()[0]), "{key:?}");
    }
    let mut tree = fs.tree().await;
    tree.get_mut("/cut").unwrap().attr.blocks = 1;
    assert_eq!(new.restored_tree().await, tree);
    let id = async |of: &Cluster| records::read_superblock(&of.admin).await.unwrap().unwrap().id;
    assert_ne!(id(&new).await, id(&cluster).await);
    let fresh = new.mount().await.make_file(ROOT, "fresh", b"").await;
    let reservation = |ino: Ino| (ino.0 >> 17) / registry::SERIALS_PER_RESERVATION;
    assert!(tree.values().all(|old| reservation(old.attr.ino) + 1 < reservation(fresh)));
}

#[tokio::test]
async fn every_backup_of_a_changing_tree_is_whole_by_itself() {
    let (cluster, fs, target) = varied_filesystem().await;
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let directories = [ROOT, fs.resolve("d").await, fs.resolve("d/inner").await];
    let mut backups = Vec::new();
    // Enough for the runs to be folded.
    for round in 0..11 {
        for _ in 0..20 {
            let mut place = || (directories[random.usize(..3)], format!("f{}", random.u8(..6)));
            let ((parent, name), (other, other_name)) = (place(), place());
            let (name, other_name) = (name.as_bytes(), other_name.as_bytes());
            let Ok(Stat { attr, .. }) = fs.lookup(parent, name).await else {
                let contents = pattern([0, 9, CHUNK, 3 * CHUNK][random.usize(..4)]);
                fs.make_file(parent, str::from_utf8(name).unwrap(), &contents).await;
                continue;
            };
            match random.u8(..7) {
                0 => fs.unlink(parent, name).await.unwrap(),
                1 => fs.rename(parent, name, other, other_name, RenameMode::Replace).await.unwrap(),
                2 => _ = fs.link(attr.ino, other, other_name).await,
                3 => _ = fs.resize(attr.ino, random.usize(..2 * CHUNK)).await.unwrap(),
                4 => fs.set_xattr(attr.ino, b"user.a", &[round], XattrMode::Any).await.unwrap(),
                5 => _ = fs.remove_xattr(attr.ino, b"user.a").await,
                _ => {
                    let handle = fs.opened(attr.ino).await;
                    fs.put(handle, random.usize(..2 * CHUNK), &vec![round; random.usize(1..99)])
                        .await;
                    fs.release(handle).await.unwrap();
                }
            }
        }
        let passing = fs.make_directory(ROOT, &format!("round{round}")).await;
        fs.make_file(passing, "file", &pattern(CHUNK)).await;
        if let Some(last) = round.checked_sub(1).map(|last| format!("round{last}")) {
            fs.unlink(fs.resolve(&last).await, b"file").await.unwrap();
            fs.rmdir(ROOT, last.as_bytes()).await.unwrap();
        }
        backups.push((cluster.try_back_up(&target, keeping(4)).await.unwrap(), fs.tree().await));
    }

    assert_eq!(backups[10].0.pruned, [backups[6].0.backup.name.clone()]);
    let kept = &backups[7..];
    let listed = Vec::from_iter(kept.iter().map(|(report, _)| report.backup.clone()));
    assert_eq!(list_backups(&target).await.unwrap(), listed);
    for (report, tree) in kept {
        assert_eq!(&tree_in(&target, named(report)).await, tree);
    }
}

#[tokio::test]
async fn a_scattered_change_costs_its_share_and_deleting_gives_the_space_back() {
    let (cluster, target) = (Cluster::start().await, MemoryTarget::default());
    let fs = cluster
        .mount_with(Tuning { chunk_bytes: 1 << 20, inline_bytes: 64 << 10, ..tuning() })
        .await;
    for directory in ["a", "b"] {
        let directory = fs.make_directory(ROOT, directory).await;
        for file in 0..100 {
            fs.make_file(directory, &file.to_string(), &pattern(12_000)).await;
        }
    }
    let first = cluster.back_up(&target).await;
    assert!(target.names("-records-").len() > 1);
    fs.overwrite("a/50", 0, b"changed").await;
    fs.overwrite("b/7", 0, b"changed").await;
    let second = cluster.back_up(&target).await;
    assert!(second.written_bytes < first.written_bytes / 90, "{first:?} {second:?}");
    assert!(cluster.back_up(&target).await.written_bytes < 200);
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);

    for (directory, files) in [("a", 100), ("b", 90)] {
        for file in 0..files {
            fs.unlink(fs.resolve(directory).await, file.to_string().as_bytes()).await.unwrap();
        }
    }
    cluster.try_back_up(&target, keeping(1)).await.unwrap();
    let stored = target.objects.lock().values().map(Bytes::len).sum::<usize>();
    assert!(stored < 11 * 12_000, "{stored}");
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn a_temporary_file_comes_with_its_old_contents_when_it_gets_a_name() {
    let (cluster, fs, target) = varied_filesystem().await;
    let (Attr { ino, .. }, handle) = fs.tmpfile(ROOT, OWNER).await.unwrap();
    fs.put(handle, 0, &pattern(2 * CHUNK)).await;
    fs.flush(handle).await.unwrap();
    let first = cluster.back_up(&target).await;
    fs.link(ino, ROOT, b"named").await.unwrap();

    let second = cluster.back_up(&target).await;

    assert!(second.written_bytes < first.written_bytes / 2, "{first:?} {second:?}");
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
}

#[tokio::test]
async fn a_quota_is_restored_with_its_usage() {
    let (cluster, fs, target) = varied_filesystem().await;
    let directory = fs.resolve("d").await;
    cluster.limit(directory, 9_000, 5).await.unwrap();
    cluster.back_up(&target).await;
    fs.make_file(directory, "later", b"later").await;
    cluster.back_up(&target).await;
    let new = Cluster::start().await;
    new.restore(&target, RestoreOptions::default()).await.unwrap();
    assert_eq!(new.used(directory).await, cluster.used(directory).await);
    assert_eq!(new.restored_tree().await, fs.tree().await);
    assert_fails(new.mount().await.create(directory, b"sixth", OWNER).await, libc::EDQUOT);
}

#[tokio::test]
async fn an_existing_snapshot_is_backed_up_even_after_a_later_one() {
    let (cluster, fs, target) = varied_filesystem().await;
    let of = |name: &str| BackupOptions { snapshot: Some(name.into()), ..BackupOptions::default() };
    assert_says(cluster.try_back_up(&target, of("then")).await, "no snapshot \"then\"");
    assert!(target.names("").is_empty());
    cluster.back_up(&target).await;
    fs.overwrite("hard", 0, b"then").await;
    create_snapshot(&cluster.admin, "then").await.unwrap();
    let then = fs.tree().await;
    fs.unlink(ROOT, b"large").await.unwrap();
    cluster.try_back_up(&target, keeping(1)).await.unwrap();

    cluster.try_back_up(&target, of("then")).await.unwrap();

    assert_eq!(latest_tree_in(&target).await, then);
    assert_eq!(cluster.snapshot_count().await, 1);
}

#[tokio::test]
async fn contents_go_where_the_new_filesystem_keeps_its_own() {
    let (cluster, fs, target) = varied_filesystem().await;
    cluster.use_store().await.unwrap();
    fs.make_file(ROOT, "remote", &pattern(2 * CHUNK)).await;
    cluster.back_up(&target).await;
    let (tree, originals) = (fs.tree().await, cluster.store.objects.lock().clone());
    assert_eq!(latest_tree_in(&target).await, tree);

    let sharing = Cluster { store: cluster.store.clone(), ..Cluster::start().await };
    sharing.use_store().await.unwrap();
    sharing.restore(&target, RestoreOptions::default()).await.unwrap();

    cluster.store.objects.lock().retain(|name, _| !originals.contains_key(name));
    assert_eq!(cluster.store.objects.lock().len(), target.names("/blobs/").len());
    assert_eq!(sharing.restored_tree().await, tree);
}

#[tokio::test]
async fn pruning_leaves_other_filesystems_and_foreign_files_alone() {
    let (earlier, earlier_fs, target) = varied_filesystem().await;
    let earlier_backup = earlier.back_up(&target).await;
    let (cluster, fs, _) = varied_filesystem().await;
    let before = target.names("");
    cluster.back_up(&target).await;
    let own = target.names("").into_iter().filter(|name| !before.contains(name));
    let foreign = Vec::from_iter(own.map(|name| format!("{name}.copy")).chain(["notes".into()]));
    target.objects.lock().extend(foreign.iter().map(|name| (name.clone(), Bytes::new())));
    let blobs = target.names("/blobs/").len();

    fs.unlink(ROOT, b"large").await.unwrap();
    assert_eq!(cluster.try_back_up(&target, keeping(1)).await.unwrap().pruned.len(), 1);

    assert_eq!(target.names("/blobs/").len(), blobs - 2);
    assert!(before.iter().chain(&foreign).all(|name| target.objects.lock().contains_key(name)));
    assert_eq!(latest_tree_in(&target).await, fs.tree().await);
    assert_eq!(tree_in(&target, named(&earlier_backup)).await, earlier_fs.tree().await);
}

#[tokio::test]
async fn only_a_filesystem_without_files_mounts_and_snapshots_is_filled() {
    let (cluster, fs, target) = varied_filesystem().await;
    let new = Cluster::start().await;
    let refuses = async |options, words| {
        let before = new.records().await;
        assert_says(new.restore(&target, options).await, words);
        assert_eq!(new.records().await, before);
    };
    refuses(RestoreOptions::default(), "no backup").await;
    cluster.back_up(&target).await;
    refuses(RestoreOptions { name: Some("x".into()), ..Default::default() }, "no backup \"x\"")
        .await;

    let mounted = new.mount_with(frozen()).await;
    mounted.make_file(ROOT, "file", &pattern(3 * CHUNK)).await;
    refuses(RestoreOptions::default(), "it has files").await;
    mounted.unlink(ROOT, b"file").await.unwrap();
    refuses(RestoreOptions::default(), "bizurfs evict 1").await;
    drop(mounted);
    assert!(evict(&new.admin, 1).await.unwrap());
    create_snapshot(&new.admin, "empty").await.unwrap();
    refuses(RestoreOptions::default(), "it has snapshots").await;
    new.admin.delete_snapshot("empty").await.unwrap();

    new.restore(&target, RestoreOptions::default()).await.unwrap();
    assert_eq!(new.restored_tree().await, fs.tree().await);
}
