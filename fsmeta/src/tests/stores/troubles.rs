//! Stores that fail or are gone: what mounts report, what becomes of files, and forgetting them.

use super::*;

impl Cluster {
    async fn leave_store(&self) {
        set_contents_location(&self.admin, ContentsLocation::Cluster, None).await.unwrap();
    }

    async fn refuses_to_forget(&self, url: &str, words: &str) {
        let refusal = forget_store(&self.admin, url).await.unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }

    async fn troubles(&self) -> Vec<String> {
        let reports = mount_reports(&self.admin).await.unwrap();
        reports.into_iter().flat_map(|report| report.troubles).collect()
    }
}

#[tokio::test]
async fn a_store_is_forgotten_only_when_no_file_needs_it() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let ino = fs.make_file(ROOT, "f", &pattern(CHUNK)).await;
    cluster.refuses_to_forget(URL, "new contents go there").await;
    cluster.leave_store().await;
    cluster.refuses_to_forget("s3://other", "It uses s3://bucket.").await;
    cluster.refuses_to_forget(URL, &format!("inode {ino}\n")).await;

    let handle = fs.opened(ino).await;
    fs.unlink(ROOT, b"f").await.unwrap();
    cluster.refuses_to_forget(URL, &format!("inode {ino}\n")).await;
    cluster.store.gone.store(true, Ordering::Relaxed);
    fs.release(handle).await.unwrap();
    let options = FsckOptions { repair: false, stores: cluster.stores() };
    let failure = fsck(&cluster.admin, options, &|_| {}).await.unwrap_err().to_string();
    assert!(failure.ends_with("bizurfs contents forget 's3://bucket'"), "{failure}");

    forget_store(&cluster.admin, "s3://bucket/").await.unwrap();
    cluster.shrinks_to(0).await;
    fs.layers.reclaimer.jobs().leaks.delete_leaks().await.unwrap();
    assert_eq!(cluster.objects(), 1, "a forgotten store is left alone");

    cluster.store.gone.store(false, Ordering::Relaxed);
    cluster.use_store().await.unwrap();
    let again = fs.make_file(ROOT, "again", &pattern(CHUNK)).await;
    assert_eq!((cluster.objects(), fs.contents(again).await), (2, pattern(CHUNK).into()));
}

#[tokio::test]
async fn a_store_is_not_forgotten_while_an_upload_to_it_is_under_way() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let stall = cluster.store.stall.lock().await;
    let forget = async {
        eventually("the upload", async || cluster.objects() == 1).await;
        cluster.leave_store().await;
        cluster.refuses_to_forget(URL, "is still writing to it").await;
        drop(stall);
    };
    let data = pattern(CHUNK);
    let (ino, ()) = join!(fs.make_file(ROOT, "f", &data), forget);
    cluster.refuses_to_forget(URL, &format!("inode {ino}\n")).await;
}

#[tokio::test]
async fn saving_over_a_file_leaves_the_old_contents_or_the_new() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    cluster.use_store().await.unwrap();
    let (old, new) = (pattern(CHUNK), vec![7; 2 * CHUNK]);
    let large = fs.make_file(ROOT, "large", &old).await;
    let small = fs.make_file(ROOT, "small", b"old").await;
    let unwarned = fs.make_file(ROOT, "unwarned", &old).await;
    let save = async |ino| {
        let handle = fs.opened(ino).await;
        if fs.resize(ino, 0).await.is_ok() {
            fs.put(handle, 0, &new).await;
        }
        fs.release(handle).await.unwrap();
        fs.contents(ino).await
    };
    cluster.store.failing.store(true, Ordering::Relaxed);
    assert_eq!(save(unwarned).await, new);
    cluster.store.complains.store(true, Ordering::Relaxed);
    assert_eq!(save(large).await, old);
    assert_eq!(save(small).await, new);
    cluster.sound().await;
}

#[tokio::test]
async fn a_running_mount_reports_a_store_that_it_cannot_reach_for_as_long_as_it_lives() {
    let cluster = Cluster::start().await;
    let client = connect(&cluster.server, &cluster.secret, 0).await;
    let options = Options { tuning: tuning(), ..Options::default() };
    let keyless = Filesystem::mount(client, options).await.unwrap();
    assert_eq!(cluster.troubles().await, [""; 0]);
    cluster.use_store().await.unwrap();
    let expected = ["this program has no way to reach s3://bucket"];
    eventually("the report", async || cluster.troubles().await == expected).await;
    drop(keyless);
    eventually("its death to show", async || cluster.troubles().await.is_empty()).await;
    assert_eq!(mounts(&cluster.admin).await.unwrap().len(), 1);
}

#[tokio::test]
async fn mounts_of_the_first_version_have_no_notes_and_leave_those_of_others_behind() {
    let cluster = Cluster::start().await;
    let (fs, old) = (cluster.mount().await, cluster.mount_with(frozen()).await);
    cluster.admin.delete(keys::note(old.layers.registration.id())).await.unwrap();
    let reports = mount_reports(&cluster.admin).await.unwrap();
    let versions = Vec::from_iter(reports.iter().map(|report| report.version.as_str()));
    assert_eq!(versions, [env!("CARGO_PKG_VERSION"), "0.1.0"]);

    cluster.admin.set(keys::note(999), "left behind").await.unwrap();
    old.layers.registration.leave(false).await.unwrap();
    let has_note = async |id| cluster.admin.get(&keys::note(id)).await.unwrap().is_some();
    eventually("the sweep", async || !has_note(999).await).await;
    assert!(has_note(fs.layers.registration.id()).await);
}
