//! Names and attributes, seen from two mounts.

use bizur::Transaction;
use futures_util::join;

use super::*;
use crate::records::Steps;
use RenameMode::{Exchange, NoReplace, Replace};

#[tokio::test]
async fn operations_fail_as_posix_says() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let outer = fs.make_directory(ROOT, "outer").await;
    let inner = fs.make_directory(outer, "inner").await;
    fs.make_directory(ROOT, "empty").await;
    let file = fs.make_file(ROOT, "file", b"").await;

    assert_fails(fs.create(ROOT, b"outer", OWNER).await, libc::EEXIST);
    assert_fails(fs.mkdir(ROOT, b"file", OWNER).await, libc::EEXIST);
    assert_fails(fs.mkdir(file, b"a", OWNER).await, libc::ENOTDIR);
    assert_fails(fs.lookup(ROOT, &[b'n'; 256]).await, libc::ENAMETOOLONG);
    assert_fails(fs.lookup(ROOT, &[b'n'; 255]).await, libc::ENOENT);
    assert_fails(fs.mkdir(ROOT, b"a/b", OWNER).await, libc::EINVAL);
    assert_fails(fs.link(outer, ROOT, b"again").await, libc::EPERM);
    assert_fails(fs.readlink(file).await, libc::EINVAL);
    assert_fails(fs.unlink(ROOT, b"outer").await, libc::EISDIR);
    assert_fails(fs.rmdir(ROOT, b"file").await, libc::ENOTDIR);
    assert_fails(fs.rmdir(ROOT, b"outer").await, libc::ENOTEMPTY);
    assert_fails(fs.rename(ROOT, b"file", ROOT, b"empty", Replace).await, libc::EISDIR);
    assert_fails(fs.rename(ROOT, b"empty", ROOT, b"file", Replace).await, libc::ENOTDIR);
    assert_fails(fs.rename(ROOT, b"empty", ROOT, b"outer", Replace).await, libc::ENOTEMPTY);
    assert_fails(fs.rename(outer, b"inner", ROOT, b"outer", Replace).await, libc::ENOTEMPTY);
    assert_fails(fs.rename(ROOT, b"file", ROOT, b"empty", NoReplace).await, libc::EEXIST);
    assert_fails(fs.rename(ROOT, b"file", ROOT, b"none", Exchange).await, libc::ENOENT);
    assert_fails(fs.rename(ROOT, b"outer", inner, b"loop", Replace).await, libc::EINVAL);
    assert_fails(fs.rename(outer, b"inner", ROOT, b"outer", Exchange).await, libc::EINVAL);
    fs.rmdir(outer, b"inner").await.unwrap();
    assert_fails(fs.create(inner, b"late", OWNER).await, libc::ENOENT);
    fs.unlink(ROOT, b"file").await.unwrap();
    assert_fails(fs.link(file, ROOT, b"back").await, libc::ENOENT);
    cluster.sound().await;
}

#[tokio::test]
async fn link_counts_and_parents_follow_renames() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let (left, right) =
        (a.make_directory(ROOT, "left").await, a.make_directory(ROOT, "right").await);
    let moved = a.make_directory(left, "moved").await;
    let file = a.make_file(right, "file", b"x").await;
    let counts = async || [b.attr(left).await.nlink, b.attr(right).await.nlink];
    assert_eq!(counts().await, [3, 2]);

    a.rename(left, b"moved", right, b"file", Exchange).await.unwrap();
    assert_eq!((counts().await, b.attr(moved).await.parent), ([2, 3], Some(right)));
    assert_eq!(b.resolve("left/moved").await, file);

    a.make_directory(left, "victim").await;
    a.rename(right, b"file", left, b"victim", Replace).await.unwrap();
    assert_eq!((counts().await, b.resolve("left/victim").await), ([3, 2], moved));

    assert_eq!(a.link(file, right, b"twin").await.unwrap().nlink, 2);
    a.rename(left, b"moved", right, b"twin", Replace).await.unwrap();
    assert_eq!((b.resolve("left/moved").await, b.attr(file).await.nlink), (file, 2));
    let report = cluster.sound().await;
    assert_eq!((report.files, report.directories), (1, 4));
}

#[tokio::test]
async fn exactly_one_of_two_rivals_wins() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    for round in 0..20 {
        let top = a.make_directory(ROOT, &round.to_string()).await;
        let (p, q) = (a.make_directory(top, "p").await, a.make_directory(top, "q").await);
        let (c, d) = (a.make_directory(p, "c").await, a.make_directory(q, "d").await);
        let (e, doomed) = (a.make_directory(d, "e").await, a.make_directory(top, "doomed").await);

        let (one, other) = join!(a.mkdir(top, b"new", OWNER), b.create(top, b"new", OWNER));
        assert_ne!(one.is_ok(), other.is_ok());
        let (one, other) = join!(a.rmdir(top, b"doomed"), b.create(doomed, b"new", OWNER));
        assert_ne!(one.is_ok(), other.is_ok());
        let (one, other) =
            join!(a.rename(top, b"p", e, b"p", Replace), b.rename(q, b"d", c, b"d", Replace));
        assert_ne!(one.is_ok(), other.is_ok());
    }
    cluster.sound().await;
}

#[tokio::test]
async fn a_listing_resumes_by_name_while_entries_go() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let names: Vec<Vec<u8>> = (100..=255).map(|byte| vec![b'\n', byte]).collect();
    for name in &names {
        fs.mknod(ROOT, name, Kind::Fifo, 0, OWNER).await.unwrap();
    }
    let mut listed: Vec<Bytes> = Vec::new();
    loop {
        let page = fs.readdir(ROOT, listed.last().map(|name| &name[..]), 7).await.unwrap();
        for entry in page.entries {
            fs.unlink(ROOT, &entry.name).await.unwrap();
            listed.push(entry.name);
        }
        if !page.more {
            break;
        }
    }
    assert_eq!(listed, names);
}

#[tokio::test]
async fn a_set_time_stays_until_the_next_change() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let old = Timestamp { seconds: -1_000_000, nanos: 5 };
    let backdate = SetAttr { mtime: Some(SetTime::At(old)), ..SetAttr::default() };
    let directory = a.make_directory(ROOT, "d").await;
    let (file, handle) = a.create(directory, b"f", OWNER).await.unwrap();
    a.put(handle, 0, b"buffered").await;
    for ino in [file.ino, directory] {
        a.setattr(ino, backdate).await.unwrap();
        a.setattr(ino, SetAttr { mode: Some(0o700), ..SetAttr::default() }).await.unwrap();
    }
    a.release(handle).await.unwrap();
    assert_eq!([b.attr(file.ino).await.mtime, b.attr(directory).await.mtime], [old; 2]);
    a.unlink(directory, b"f").await.unwrap();
    assert!(b.attr(directory).await.mtime > old);
}

#[tokio::test]
async fn setattr_moves_a_directorys_change_time_past_that_of_its_entries() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let ahead = Timestamp { seconds: 1 << 40, nanos: 0 };
    cluster.admin.commit(Transaction::new().entries_changed(ROOT, 0, ahead)).await.unwrap();
    let touch = SetAttr { mtime: Some(SetTime::Now), ..SetAttr::default() };
    let touched = fs.setattr(ROOT, touch).await.unwrap();
    assert!(touched.ctime > ahead);
    assert_eq!(fs.attr(ROOT).await, touched);
}

#[tokio::test]
async fn set_id_bits_are_inherited_and_cleared() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let shared = fs.mkdir(ROOT, b"s", NewInode { mode: 0o2775, uid: 0, gid: 50 }).await.unwrap();
    let below = fs.mkdir(shared.ino, b"d", OWNER).await.unwrap();
    assert_eq!((below.gid, below.mode), (50, 0o2644));
    for (name, mode, cleared) in [(b"x", 0o6755, 0o755), (b"y", 0o6644, 0o2644)] {
        let (file, handle) = fs.create(shared.ino, name, NewInode { mode, ..OWNER }).await.unwrap();
        assert_eq!((file.gid, file.mode), (50, mode));
        let unprivileged = WriteMode { clear_set_id: true, ..WriteMode::default() };
        fs.write(handle, 0, "new".into(), unprivileged).await.unwrap();
        assert_eq!(fs.attr(file.ino).await.mode, cleared);
    }
}

#[tokio::test]
async fn extended_attributes_keep_their_flags_and_limits() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let set = async |name: &[u8], value: &[u8], mode| a.set_xattr(ROOT, name, value, mode).await;
    assert_fails(set(b"user.a", b"1", XattrMode::Replace).await, libc::ENODATA);
    set(b"user.a", b"1", XattrMode::Create).await.unwrap();
    assert_fails(set(b"user.a", b"2", XattrMode::Create).await, libc::EEXIST);
    assert_fails(set(b"system.nfs4_acl", b"", XattrMode::Any).await, libc::ENOTSUP);
    assert_fails(set(b"system.posix_acl_access", b"x", XattrMode::Any).await, libc::EINVAL);
    let largest = pattern(limits::XATTR_VALUE_BYTES);
    set(b"user.a", &largest, XattrMode::Replace).await.unwrap();
    assert_eq!(b.get_xattr(ROOT, b"user.a").await.unwrap(), largest);
    assert_fails(set(b"user.a", &pattern(largest.len() + 1), XattrMode::Any).await, libc::E2BIG);
    a.remove_xattr(ROOT, b"user.a").await.unwrap();
    assert_fails(b.get_xattr(ROOT, b"user.a").await, libc::ENODATA);

    for index in 0..256 {
        set(format!("user.{index:0250}").as_bytes(), b"", XattrMode::Any).await.unwrap();
    }
    let one_more = set(b"user.more", b"", XattrMode::Any).await;
    assert!(matches!(one_more, Err(Error::TooManyAttributes)), "the disks are not to blame");
    assert_fails(one_more, libc::ENOSPC);
    assert_eq!(b.list_xattrs(ROOT).await.unwrap().len(), 256);
}

#[tokio::test]
async fn a_mount_without_leases_builds_on_nothing_stale() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount_caching(tuning(), 0).await, cluster.mount().await);
    let directory = a.make_directory(ROOT, "d").await;
    let (file, handle) = a.create(directory, b"f", OWNER).await.unwrap();
    let regroup = SetAttr { mode: Some(0o2775), gid: Some(50), ..SetAttr::default() };
    b.setattr(directory, regroup).await.unwrap();
    b.write(b.opened(file.ino).await, 0, "theirs".into(), APPEND).await.unwrap();

    a.put(handle, 0, b"my").await;
    a.release(handle).await.unwrap();
    assert_eq!(b.contents(file.ino).await, "myeirs");
    assert_eq!(a.mknod(directory, b"p", Kind::Fifo, 0, OWNER).await.unwrap().gid, 50);
}

#[tokio::test]
async fn a_file_is_whole_when_it_gets_a_name() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount_with(frozen()).await, cluster.mount().await);
    let (file, handle) = a.tmpfile(ROOT, OWNER).await.unwrap();
    a.put(handle, 0, b"linked").await;
    a.link(file.ino, ROOT, b"f").await.unwrap();
    assert_eq!(b.contents(file.ino).await, "linked");
    a.put(handle, 0, b"renamed").await;
    a.rename(ROOT, b"f", ROOT, b"g", Replace).await.unwrap();
    assert_eq!(b.contents(file.ino).await, "renamed");
}
