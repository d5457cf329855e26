//! What each operation costs before it returns.

use super::*;

const TRIES: usize = 8;

/// The fewest requests and the most durable rounds that some calls took. Only the requests may
/// vary, since a busy machine can let a lease lapse.
#[derive(Default)]
struct Costs(std::collections::BTreeMap<&'static str, (u64, u64)>);

impl Costs {
    async fn of<T>(
        &mut self,
        fs: &Filesystem,
        name: &'static str,
        call: impl Future<Output = Result<T>>,
    ) -> T {
        let before = fs.client().stats();
        let output = call.await.unwrap();
        let after = fs.client().stats();
        let (requests, rounds) = self.0.entry(name).or_insert((u64::MAX, 0));
        *requests = (after.requests - before.requests).min(*requests);
        *rounds = (after.durable_rounds - before.durable_rounds).max(*rounds);
        output
    }
}

async fn measure(cache_bytes: usize) -> Costs {
    measure_on(&Cluster::start().await, cache_bytes).await
}

async fn measure_on(cluster: &Cluster, cache_bytes: usize) -> Costs {
    let fs = &cluster.mount_caching(frozen(), cache_bytes).await;
    let mut costs = Costs::default();
    let replace = RenameMode::Replace;
    for round in 0..TRIES {
        let here = fs.make_directory(ROOT, &format!("here{round}")).await;
        let there = fs.make_directory(ROOT, &format!("there{round}")).await;
        // A client that has only just started may be refused its first lease in a shard.
        fs.attr(here).await;
        fs.attr(here).await;
        assert_fails(fs.lookup(here, b"first").await, libc::ENOENT);

        let miss = async { fs.lookup(here, b"f").await.err().ok_or(Error::Exists) };
        costs.of(fs, "lookup of a missing name", miss).await;
        let (file, handle) = costs.of(fs, "create", fs.create(here, b"f", OWNER)).await;
        costs.of(fs, "write", fs.write(handle, 0, "small".into(), WriteMode::default())).await;
        costs.of(fs, "close of a small file", fs.release(handle)).await;
        costs.of(fs, "lookup", fs.lookup(here, b"f")).await;
        costs.of(fs, "getattr", fs.getattr(file.ino)).await;
        costs.of(fs, "getattr of a directory", fs.getattr(here)).await;
        costs.of(fs, "listxattr", fs.list_xattrs(file.ino)).await;
        let (_, handle) = costs.of(fs, "open", fs.open(file.ino)).await;
        costs.of(fs, "read of a small file", fs.read(handle, 0, 100)).await;
        costs.of(fs, "close without writes", fs.unlock(handle, 1, 0, u64::MAX)).await;
        costs.of(fs, "close without writes", fs.release(handle)).await;
        costs.of(fs, "setattr", fs.setattr(file.ino, SetAttr::default())).await;
        costs.of(fs, "mknod", fs.mknod(here, b"p", Kind::Fifo, 0, OWNER)).await;
        let link = costs.of(fs, "symlink", fs.symlink(here, b"s", b"f", OWNER)).await;
        costs.of(fs, "readlink", fs.readlink(link.ino)).await;
        costs.of(fs, "rename in one directory", fs.rename(here, b"s", here, b"p", replace)).await;
        costs.of(fs, "listing", fs.readdir(here, None, 100)).await;
        costs.of(fs, "unlink", fs.unlink(here, b"p")).await;
        costs.of(fs, "mkdir", fs.mkdir(here, b"d", OWNER)).await;
        costs
            .of(fs, "rename between directories", fs.rename(here, b"d", there, b"d", replace))
            .await;
        costs.of(fs, "link", fs.link(file.ino, there, b"f")).await;
        costs.of(fs, "rmdir", fs.rmdir(there, b"d")).await;
    }
    costs
}

const READS: [&str; 9] = [
    "lookup of a missing name",
    "lookup",
    "getattr",
    "getattr of a directory",
    "listxattr",
    "open",
    "read of a small file",
    "readlink",
    "listing",
];
const FREE: [&str; 2] = ["write", "close without writes"];
const IN_ONE_BUCKET: [&str; 7] = [
    "create",
    "close of a small file",
    "setattr",
    "mknod",
    "symlink",
    "rename in one directory",
    "unlink",
];
const ACROSS_BUCKETS: [&str; 4] = ["mkdir", "rename between directories", "link", "rmdir"];

#[tokio::test]
async fn under_a_lease_a_read_is_free_and_a_change_is_one_request() {
    let Costs(costs) = measure(8 << 20).await;
    let expected = |names: &[&'static str], cost| {
        names.iter().for_each(|name| assert_eq!(costs[name], cost, "{name} in {costs:?}"));
    };
    expected(&READS, (0, 0));
    expected(&FREE, (0, 0));
    expected(&IN_ONE_BUCKET, (1, 1));
}

#[tokio::test]
async fn without_a_lease_a_read_is_one_request_and_a_change_one_or_two_rounds() {
    let Costs(costs) = measure(0).await;
    READS.iter().for_each(|name| assert_eq!(costs[name], (1, 0), "{name}"));
    FREE.iter().for_each(|name| assert_eq!(costs[name], (0, 0), "{name}"));
    IN_ONE_BUCKET.iter().for_each(|name| assert_eq!(costs[name].1, 1, "{name}"));
    ["create", "close of a small file"].iter().for_each(|name| assert_eq!(costs[name].0, 1));
    ACROSS_BUCKETS.iter().for_each(|name| assert_eq!(costs[name].1, 2, "{name}"));
}

#[tokio::test]
async fn a_quota_costs_no_call_a_round() {
    let cluster = Cluster::start().await;
    prepare_volume(&cluster.admin).await.unwrap();
    cluster.limit(ROOT, 1 << 30, 1 << 30).await.unwrap();
    assert_eq!(measure_on(&cluster, 0).await.0, measure(0).await.0);
    assert_eq!(cluster.used(ROOT).await.1, 3 * TRIES as u64);
}
