//! File contents against a plain model, and from two mounts at once.

use futures_util::{FutureExt, join};

use super::*;

#[tokio::test]
async fn random_changes_agree_with_a_vector() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (file, handle) = a.create(ROOT, b"f", OWNER).await.unwrap();
        let mut model: Vec<u8> = Vec::new();
        for step in 0..400 {
            let start = random.usize(..CHUNK * [2, 20][seed as usize % 2]);
            let longest = random.choice([4, 4, 40, 3 * CHUNK]).unwrap();
            let len = random.usize(1..=longest);
            let data: Vec<u8> = (0..len).map(|_| random.u8(1..)).collect();
            let within = start.min(model.len())..(start + len).min(model.len());
            match random.u8(..24) {
                0 => model.resize(a.resize(file.ino, start).await.unwrap().size as usize, 0),
                1 => {
                    a.fallocate(handle, start as u64, len as u64, Allocate::PunchHole)
                        .await
                        .unwrap();
                    model[within].fill(0);
                }
                2 => {
                    let offset = a.write(handle, 0, data.clone().into(), APPEND).await.unwrap();
                    assert_eq!(offset, model.len() as u64);
                    model.extend(data);
                }
                3..=6 => {
                    a.flush(handle).await.unwrap();
                    assert_eq!(b.contents(file.ino).await, model, "seed {seed}, step {step}");
                }
                7..=10 => {
                    assert_eq!(a.read(handle, start as u64, len).await.unwrap(), model[within])
                }
                _ => {
                    a.put(handle, start, &data).await;
                    model.resize(model.len().max(start + len), 0);
                    model[start..start + len].copy_from_slice(&data);
                }
            }
            assert_eq!(a.lookup(ROOT, b"f").await.unwrap().attr.size, model.len() as u64);
        }
        a.release(handle).await.unwrap();
        cluster.sound().await;
        a.unlink(ROOT, b"f").await.unwrap();
    }
    cluster.shrinks_to(0).await;
}

#[tokio::test]
async fn two_mounts_write_and_append_without_loss() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let (striped, log) = (a.make_file(ROOT, "s", b"").await, a.make_file(ROOT, "l", b"").await);
    let work = async |fs: &Filesystem, side: u8| {
        let (stripes, lines) = (fs.opened(striped).await, fs.opened(log).await);
        for index in 0..40 {
            fs.put(stripes, (2 * index + usize::from(side)) * 50, &[side + 1; 50]).await;
            fs.flush(stripes).await.unwrap();
            fs.write(lines, 0, vec![side * 100 + index as u8; 70].into(), APPEND).await.unwrap();
        }
        fs.release(stripes).await.and(fs.release(lines).await).unwrap();
    };
    join!(work(&a, 0), work(&b, 1));

    assert_eq!(a.contents(striped).await, [[1; 50], [2; 50]].concat().repeat(40));
    let mut lines: Vec<_> = a.contents(log).await.chunks(70).map(<[u8]>::to_vec).collect();
    lines.sort();
    assert_eq!(lines, (0..40).chain(100..140).map(|byte| vec![byte; 70]).collect::<Vec<_>>());
    a.unlink(ROOT, b"s").await.unwrap();
    a.unlink(ROOT, b"l").await.unwrap();
    cluster.shrinks_to(0).await;
}

#[tokio::test]
async fn a_buffered_write_reaches_other_mounts_by_itself() {
    let cluster = Cluster::start().await;
    let (a, b) = (cluster.mount().await, cluster.mount().await);
    let (file, handle) = a.create(ROOT, b"f", OWNER).await.unwrap();
    a.put(handle, 0, b"soon").await;
    let written = a.attr(file.ino).await;
    eventually("the write", async || b.contents(file.ino).await == "soon").await;
    assert_eq!(b.attr(file.ino).await, written);
}

#[tokio::test]
async fn closing_all_files_waits_for_the_cluster_only_if_writes_are_buffered() {
    let cluster = Cluster::start().await;
    let (clean, dirty) = (cluster.mount().await, cluster.mount_with(frozen()).await);
    let ino = clean.make_file(ROOT, "f", b"saved").await;
    clean.opened(ino).await;
    dirty.put(dirty.opened(ino).await, 0, b"unsaved").await;
    drop(cluster);
    assert!(matches!(clean.close_files().now_or_never(), Some(Ok(()))));
    assert!(dirty.close_files().now_or_never().is_none());
}

#[tokio::test]
async fn buffers_stay_within_their_budget() {
    let cluster = Cluster::start().await;
    let budget = 4 * CHUNK;
    let writer = cluster.mount_with(Tuning { write_buffer_bytes: budget, ..frozen() }).await;
    let (file, handle) = writer.create(ROOT, b"f", OWNER).await.unwrap();
    let data = pattern(40 * CHUNK);
    for (index, part) in data.chunks(100).enumerate() {
        writer.put(handle, index * 100, part).await;
        let committed = records::read_inode(&cluster.admin, file.ino).await.unwrap().size;
        assert!(index * 100 <= committed as usize + budget);
    }
    writer.release(handle).await.unwrap();
    assert_eq!(writer.contents(file.ino).await, data);
}

#[tokio::test]
async fn what_a_long_truncation_left_behind_never_comes_back() {
    let cluster = Cluster::start().await;
    let crashing = cluster.mount_with(frozen()).await;
    let data = pattern(600 * CHUNK);
    let ino = crashing.make_file(ROOT, "f", &data).await;
    crashing.resize(ino, 10).await.unwrap();
    assert!(records::read_inode(&cluster.admin, ino).await.unwrap().trimming);
    drop(crashing);
    cluster.sound().await;

    let fs = cluster.mount_with(evicting()).await;
    fs.resize(ino, data.len()).await.unwrap();
    assert_eq!(fs.contents(ino).await, [&data[..10], &vec![0; data.len() - 10]].concat());
    cluster.shrinks_to(10).await;
}

#[tokio::test]
async fn a_sparse_file_costs_only_its_data() {
    let cluster = Cluster::start().await;
    let fs = cluster.mount().await;
    let (file, handle) = fs.create(ROOT, b"f", OWNER).await.unwrap();
    let (dense, far) = (300 * CHUNK as u64, 1u64 << 60);
    fs.put(handle, 0, &pattern(dense as usize)).await;
    fs.put(handle, far as usize, b"far").await;
    fs.fallocate(handle, far, 100, Allocate::Extend).await.unwrap();
    assert_eq!(fs.seek(handle, 5, Seek::Hole).await.unwrap(), dense);
    assert_eq!(fs.read(handle, far - 1, 5).await.unwrap(), "\0far\0");

    fs.fallocate(handle, 5, far - 5, Allocate::PunchHole).await.unwrap();
    assert_eq!(fs.seek(handle, 0, Seek::Hole).await.unwrap(), 5);
    assert_eq!(fs.seek(handle, 5, Seek::Data).await.unwrap(), far);
    assert_fails(fs.seek(handle, far + 3, Seek::Data).await, libc::ENXIO);
    assert_fails(fs.seek(handle, far + 100, Seek::Hole).await, libc::ENXIO);
    assert_fails(
        fs.write(handle, limits::FILE_BYTES, "x".into(), WriteMode::default()).await,
        libc::EFBIG,
    );
    assert_eq!(fs.attr(file.ino).await.blocks, 1);
    cluster.shrinks_to(8).await;
}

#[tokio::test]
async fn short_appends_leave_their_record_early_unless_that_takes_an_object() {
    const BYTES: usize = 60_000;
    for (line_bytes, uses_store, blobs) in [(100, false, 2), (1000, false, 0), (100, true, 0)] {
        let cluster = Cluster::start().await;
        let fs = cluster.mount_with(Tuning::default()).await;
        if uses_store {
            cluster.use_store().await.unwrap();
        }
        let (ino, data) = (fs.make_file(ROOT, "log", b"").await, pattern(BYTES));
        let handle = fs.opened(ino).await;
        for line in data.chunks(line_bytes) {
            fs.write(handle, 0, Bytes::copy_from_slice(line), APPEND).await.unwrap();
        }
        let inode = records::read_inode(fs.client(), ino).await.unwrap();
        assert_eq!(inode.blobs, blobs, "lines of {line_bytes}");
        assert!(fs.contents(ino).await == data);
        cluster.sound().await;
    }
}
