//! Waiters for a lock take turns, and never make a deadlock by it.

use std::future::pending;

use futures_util::TryStreamExt;
use tokio::task::JoinHandle;

use super::locks::{lock, whole_file};
use super::*;
use LockKind::{Exclusive, Shared};

async fn waiters(cluster: &Cluster, ino: Ino) -> usize {
    let table = layout::keys::locks(ino);
    let entries: Vec<_> =
        records::scan_all(&cluster.admin, table.clone()).try_collect().await.unwrap();
    entries.iter().filter(|entry| entry.key != table).count()
}

/// Returns once it is in the queue. The task ends with the grant.
async fn enqueue(cluster: &Cluster, fs: &Filesystem, ino: Ino, wanted: Lock) -> JoinHandle<Handle> {
    let (fs, before) = (fs.clone(), waiters(cluster, ino).await);
    let task = tokio::spawn(async move {
        let handle = fs.opened(ino).await;
        fs.wait_lock(handle, wanted, pending()).await.unwrap();
        handle
    });
    eventually("a waiter", async || waiters(cluster, ino).await > before).await;
    task
}

#[tokio::test]
async fn waiters_of_all_mounts_are_served_in_order() {
    let cluster = Cluster::start().await;
    let mounts = [cluster.mount().await, cluster.mount().await];
    let ino = mounts[0].make_file(ROOT, "f", b"").await;
    let mut holder = (&mounts[0], mounts[0].opened(ino).await);
    holder.0.try_lock(holder.1, whole_file()).await.unwrap();
    let mut tasks = Vec::new();
    for (owner, side) in (2..).zip([1, 0, 0, 1, 1, 0]) {
        let wanted = Lock { owner, ..whole_file() };
        tasks.push((&mounts[side], enqueue(&cluster, &mounts[side], ino, wanted).await));
    }
    while !tasks.is_empty() {
        holder.0.unlock_handle(holder.1).await.unwrap();
        eventually("a grant", async || tasks.iter().any(|(_, task)| task.is_finished())).await;
        let (fs, first) = tasks.remove(0);
        assert!(first.is_finished(), "one of the last {} went first", tasks.len());
        holder = (fs, first.await.unwrap());
    }
    assert_eq!(waiters(&cluster, ino).await, 0);
}

#[tokio::test]
async fn a_waiter_that_is_blocked_holds_nobody_up() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let ino = a.make_file(ROOT, "f", b"").await;
    let handle = a.opened(ino).await;
    a.try_lock(handle, lock(1, Shared, 0, 0)).await.unwrap();
    let writer = enqueue(&cluster, &b, ino, whole_file()).await;
    let place = async || cluster.admin.entries(b"l").try_collect::<Vec<_>>().await.unwrap().pop();
    let before = place().await;
    for wanted in [lock(1, Exclusive, 1, 1), lock(2, Shared, 0, 0), lock(1, Shared, 1, 1)] {
        a.wait_lock(handle, wanted, pending()).await.unwrap();
    }
    assert_eq!(place().await, before, "it keeps its place");

    writer.abort();
    eventually("it has left the queue", async || waiters(&cluster, ino).await == 0).await;
}

#[tokio::test]
async fn a_waiter_that_never_takes_its_turn_is_passed_over_and_a_dead_one_is_swept() {
    let cluster = Cluster::start().await;
    let (sleeper, b) = (cluster.mount_with(frozen()).await, cluster.mount().await);
    let ino = b.make_file(ROOT, "f", b"").await;
    let handle = b.opened(ino).await;
    let leave_waiting = async |mount| {
        let waiter =
            layout::Value::encode(&layout::Waiter { mount, wanted: lock(9, Shared, 0, 0) });
        let join = bizur::Transaction::new().put(layout::keys::waiter(ino, mount, 0), waiter);
        cluster.admin.commit(join).await.unwrap();
    };
    let never_registered = u64::MAX;
    for mount in [sleeper.layers.registration.id(), b.layers.registration.id(), never_registered] {
        leave_waiting(mount).await;
    }
    b.wait_lock(handle, whole_file(), pending()).await.unwrap();
    assert_eq!(waiters(&cluster, ino).await, 0);

    leave_waiting(never_registered).await;
    leave_waiting(sleeper.layers.registration.id()).await;
    crate::locks::drop_dead_locks(b.client(), &b.layers.registration, ino).await.unwrap();
    assert_eq!(waiters(&cluster, ino).await, 1);
}
