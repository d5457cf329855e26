//! Locks between owners, between mounts, and after a mount is gone.

use std::future::pending;

use futures_util::join;

use super::*;
use LockKind::{Exclusive, Shared};

pub fn lock(owner: u64, kind: LockKind, start: u64, end: u64) -> Lock {
    Lock { owner, kind, start, end, pid: 42 }
}

pub fn whole_file() -> Lock {
    lock(1, Exclusive, 0, u64::MAX)
}

#[tokio::test]
async fn ranges_conflict_between_owners_and_mounts() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let ino = a.make_file(ROOT, "f", b"").await;
    let (on_a, on_b) = (a.opened(ino).await, b.opened(ino).await);
    let held = lock(1, Exclusive, 0, 9);
    a.try_lock(on_a, held).await.unwrap();
    assert_eq!(a.test_lock(on_a, lock(1, Shared, 9, 9)).await.unwrap(), None);
    assert_eq!(a.test_lock(on_a, lock(2, Shared, 9, 9)).await.unwrap(), Some(held));
    assert_eq!(b.test_lock(on_b, held).await.unwrap(), Some(Lock { pid: 0, ..held }));
    b.try_lock(on_b, lock(1, Exclusive, 10, 19)).await.unwrap();

    a.try_lock(on_a, lock(1, Shared, 0, 4)).await.unwrap();
    b.try_lock(on_b, lock(1, Shared, 0, 4)).await.unwrap();
    assert_fails(b.try_lock(on_b, lock(1, Shared, 0, 5)).await, libc::EAGAIN);
    a.release(on_a).await.unwrap();
    b.try_lock(on_b, whole_file()).await.unwrap();
}

#[tokio::test]
async fn a_handle_ends_only_the_locks_that_were_last_taken_through_it() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let ino = a.make_file(ROOT, "f", b"").await;
    let (old, new, on_b) = (a.opened(ino).await, a.opened(ino).await, b.opened(ino).await);
    a.try_lock(old, whole_file()).await.unwrap();
    a.try_lock(new, lock(1, Exclusive, 5, 9)).await.unwrap();
    assert_eq!(a.handles_in_the_way(new, lock(2, Shared, 0, 4)).unwrap(), [old]);
    a.unlock_handle(old).await.unwrap();
    let left = b.test_lock(on_b, whole_file()).await.unwrap();
    assert_eq!(left, Some(Lock { pid: 0, ..lock(1, Exclusive, 5, 9) }));
    a.unlock_handle(new).await.unwrap();
    b.try_lock(on_b, whole_file()).await.unwrap();
}

#[tokio::test]
async fn a_counter_under_a_lock_loses_no_update() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let ino = a.make_file(ROOT, "f", &[0]).await;
    let count = async |fs: &Filesystem, owner| {
        let handle = fs.opened(ino).await;
        for _ in 0..25 {
            fs.wait_lock(handle, Lock { owner, ..whole_file() }, pending()).await.unwrap();
            let value = fs.read(handle, 0, 1).await.unwrap()[0];
            fs.put(handle, 0, &[value + 1]).await;
            fs.unlock(handle, owner, 0, u64::MAX).await.unwrap();
        }
    };
    join!(count(&a, 1), count(&a, 2), count(&b, 1));
    assert_eq!(b.contents(ino).await, [75][..]);
}

#[tokio::test]
async fn a_wait_that_is_cut_short_in_mid_commit_leaves_no_lock() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let ino = a.make_file(ROOT, "f", b"").await;
    let (on_a, on_b) = (a.opened(ino).await, b.opened(ino).await);
    let recorded = async || cluster.admin.get(&layout::keys::locks(ino)).await.unwrap().is_some();
    let mut locking = Box::pin(a.try_lock(on_a, whole_file()));
    while !recorded().await {
        // If it hears of its success before the record is seen, that was not yet the case to test.
        if futures_util::poll!(&mut locking).is_ready() {
            a.unlock(on_a, 1, 0, u64::MAX).await.unwrap();
            locking = Box::pin(a.try_lock(on_a, whole_file()));
        }
    }
    drop(locking);
    b.wait_lock(on_b, whole_file(), pending()).await.unwrap();

    let patience = tokio::time::sleep(Duration::from_millis(20));
    assert_fails(a.wait_lock(on_a, whole_file(), patience).await, libc::EINTR);
}

#[tokio::test]
async fn a_frozen_mount_cannot_write_under_the_lock_that_it_lost() {
    let cluster = Cluster::start().await;
    let (sleeper, b) = (cluster.mount_with(frozen()).await, cluster.mount_with(evicting()).await);
    let ino = b.make_file(ROOT, "f", b"old").await;
    let (stale, on_b) = (sleeper.opened(ino).await, b.opened(ino).await);
    sleeper.try_lock(stale, whole_file()).await.unwrap();
    sleeper.put(stale, 0, b"bad").await;

    b.wait_lock(on_b, whole_file(), pending()).await.unwrap();
    b.put(on_b, 0, b"new").await;
    b.release(on_b).await.unwrap();
    assert!(matches!(sleeper.flush(stale).await, Err(Error::LockLost)));
    assert!(matches!(sleeper.resize(ino, 0).await, Err(Error::LockLost)));
    assert!(matches!(sleeper.read(stale, 0, 3).await, Err(Error::LockLost)));

    let evicted = sleeper.layers.registration.id();
    sleeper.layers.registration.heartbeat().await.unwrap();
    assert_ne!(sleeper.layers.registration.id(), evicted);
    assert_eq!(sleeper.contents(ino).await, "new");
}

#[tokio::test]
async fn a_file_takes_only_so_many_locks() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let (file, handle) = fs.create(ROOT, b"f", OWNER).await.unwrap();
    // The largest that locks encode to, which must still fit their record.
    let far = |index| Lock { pid: u32::MAX, ..lock(u64::MAX - index, Shared, 1 << 40, u64::MAX) };
    fs.try_lock(handle, far(0)).await.unwrap();
    let nearly_all = (0..limits::LOCKS_PER_FILE as u64 - 1).map(far);
    let granted = nearly_all.fold(layout::LockSet::default(), |locks, lock| locks.with(lock));
    let pinned = fs.layers.files.pin(file.ino);
    let mut held = pinned.state.lock().locks().clone();
    held.all = granted;
    pinned.state.lock().keep_locks(held);
    fs.try_lock(handle, far(1 << 20)).await.unwrap();
    assert_fails(fs.try_lock(handle, far(2 << 20)).await, libc::ENOLCK);
}
