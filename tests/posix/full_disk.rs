//! What programs are told when their writes find no room.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use bizurfs_tests::{Cluster, Mount, keep_descriptors_private, require_mounts, wait_until};
use libc::ENOSPC;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::mount::{MsFlags, mount};

use crate::pair::{errno, open};

/// One node, on a disk of 256 MiB, half of which is its reserve.
struct Rig {
    mount: Mount,
    cluster: Cluster,
}

impl Rig {
    fn start() -> Rig {
        keep_descriptors_private();
        let cluster = Cluster::builder(1).prepare();
        let disk = cluster.data(0);
        fs::create_dir_all(&disk).unwrap();
        mount(Some("disk"), &disk, Some("tmpfs"), MsFlags::empty(), Some("size=256m")).unwrap();
        cluster.start_node(0);
        Rig { mount: cluster.mount("a"), cluster }
    }

    /// Takes a part of the reserve, or gives all back.
    fn set_full(&self, is_full: bool, mut probe: &File) {
        let filler = File::create(self.cluster.data(0).join("filler")).unwrap();
        if is_full {
            fallocate(&filler, FallocateFlags::empty(), 0, 160 << 20).unwrap();
        }
        wait_until("the node has noticed", || {
            errno(probe.write_all(b"x").and_then(|()| probe.sync_all()))
                == is_full.then_some(ENOSPC)
        });
    }
}

fn close(file: File) -> Option<i32> {
    errno(nix::unistd::close(file).map_err(Into::into))
}

#[test]
fn a_lost_write_is_reported_until_an_fsync_has_heard_of_it() {
    require_mounts!();
    let rig = Rig::start();
    let [probe, synced, closed, unheard, rewritten] =
        ["probe", "synced", "closed", "unheard", "rewritten"].map(|it| open(&rig.mount.join(it)));
    let reader = File::open(rig.mount.join("closed")).unwrap();
    rig.set_full(true, &probe);
    for file in [&synced, &closed, &unheard, &rewritten] {
        file.write_all_at(b"lost", 0).unwrap();
    }
    rig.cluster.shell("true").success();

    assert_eq!(errno(synced.sync_all()), Some(ENOSPC), "after a child has closed its copy");
    assert_eq!(errno(synced.sync_all()), None);
    assert_eq!(close(synced), None);
    assert_eq!([closed, unheard, rewritten].map(close), [Some(ENOSPC); 3]);
    assert_eq!(close(reader), None, "a reader has lost nothing");

    rig.set_full(false, &probe);
    assert_eq!(rig.cluster.shell("cat a/unheard; echo new > a/rewritten").success(), "");
    let later_fsync = |name| errno(File::open(rig.mount.join(name)).unwrap().sync_all());
    assert_eq!(["unheard", "unheard"].map(later_fsync), [Some(ENOSPC), None]);
    assert_eq!(["synced", "rewritten"].map(later_fsync), [None, None]);
}

#[test]
fn a_lost_write_is_not_read_back_and_does_not_stop_a_truncation() {
    require_mounts!();
    let rig = Rig::start();
    let [probe, file] = ["probe", "file"].map(|name| open(&rig.mount.join(name)));
    file.write_all_at(b"kept", 0).unwrap();
    file.sync_all().unwrap();
    rig.set_full(true, &probe);
    let read = || {
        let mut bytes = [0; 4];
        file.read_exact_at(&mut bytes, 0).map(|()| bytes).unwrap()
    };
    assert_eq!(&read(), b"kept");
    file.write_all_at(b"lost", 0).unwrap();
    assert_eq!(errno(file.sync_all()), Some(ENOSPC));
    assert_eq!(&read(), b"kept");

    file.write_all_at(b"lost", 0).unwrap();
    file.set_len(1).unwrap();
    assert_eq!(errno(file.sync_all()), Some(ENOSPC));
}

#[test]
fn fallocate_refuses_what_cannot_fit() {
    use FallocateFlags as Mode;
    require_mounts!();
    let rig = Rig::start();
    let file = open(&rig.mount.join("file"));
    for mode in [Mode::empty(), Mode::FALLOC_FL_KEEP_SIZE, Mode::FALLOC_FL_ZERO_RANGE] {
        for length in [2 << 30, 1 << 50] {
            assert_eq!(fallocate(&file, mode, 0, length), Err(Errno::ENOSPC), "{mode:?}");
        }
    }
    assert_eq!(file.metadata().unwrap().len(), 0);
    fallocate(&file, Mode::empty(), 1 << 50, 100 << 20).unwrap();
    fallocate(&file, Mode::FALLOC_FL_PUNCH_HOLE | Mode::FALLOC_FL_KEEP_SIZE, 0, 1 << 50).unwrap();
}
