//! The formats in golden bytes, and the rules of the records' own logic against plain models.

use std::collections::BTreeMap;
use std::fmt::Debug;

use bizur::{Bucket, Key};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Ino, Lock, LockKind, NewInode, Quota};

const INO: Ino = Ino(0x0002_0000_1234);
const TIME: Timestamp = Timestamp { seconds: -2, nanos: 300 };
const BLOB: Blob =
    Blob { store: 1, ino: INO, chunk: 2, writer: 3, serial: 4, size: 500, checksum: 0xabcd };

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A value's encoding, and a check that its decoder is at ease with any bytes.
struct Sample {
    name: &'static str,
    bytes: Bytes,
    decodes: fn(&[u8]) -> bool,
}

fn sample<T: Value + PartialEq + Debug>(value: T) -> Sample {
    assert_eq!(T::decode(&value.encode()).unwrap(), value);
    let decodes = |bytes: &[u8]| {
        let decoded = T::decode(bytes);
        decoded.inspect(|value| assert_eq!(&T::decode(&value.encode()).unwrap(), value)).is_ok()
    };
    Sample { name: T::NAME, bytes: value.encode(), decodes }
}

fn samples() -> Vec<Sample> {
    let blank = Inode::new(Kind::Directory, NewInode { mode: 0o2750, uid: 1, gid: 2 }, INO, TIME);
    let mut extended = blank.in_project(Some(INO));
    let limits = Quota { bytes: Some(9), files: None };
    extended.extension.acls = [false, true];
    extended.extension.quota = Some(QuotaMark { limits, is_complete: true });
    let mut chunk = Extents::of(5, Bytes::from_static(b"hi"));
    chunk.insert(9, Piece::Stored { blob: BLOB, offset: 6, len: 7 });
    let lock = Lock { owner: 1, kind: LockKind::Exclusive, start: 2, end: u64::MAX, pid: 3 };
    let (host, mount_point) = ("h".into(), "/m".into());
    let target = EntryTarget { ino: INO, kind: Kind::Socket };
    assert_eq!(EntryTarget::decode(&target.encode()).unwrap(), target);
    vec![
        sample(Inode {
            rdev: 3,
            size: 4,
            atime: Timestamp { seconds: 1 << 33, nanos: 0 },
            ctime: Timestamp { seconds: 1, nanos: 1 },
            data_bytes: 5,
            blobs: 6,
            xattr_list_bytes: 7,
            trimming: true,
            ..blank
        }),
        Sample {
            name: "entry",
            bytes: target.encode(),
            decodes: |it| EntryTarget::decode(it).is_ok(),
        },
        sample(TIME),
        sample(Bytes::from_static(b"to")),
        sample(chunk),
        sample(Garbage(vec![BLOB])),
        sample(Held(vec![(BLOB, bizur::SnapshotId::new(9))])),
        sample(LockTable(BTreeMap::from([(9, LockSet::default().with(lock))]))),
        sample(Waiter { mount: 9, wanted: lock }),
        sample(()),
        sample(Superblock {
            id: 7,
            chunk_bytes: 1 << 20,
            stores: vec!["s".into()],
            current_store: 1,
        }),
        sample(MountRecord {
            host,
            mount_point,
            since: TIME,
            live: true,
            beat: 8,
            blobs_settled: 9,
        }),
        sample(OpenSet::new(&[INO], 5)),
        sample(extended),
    ]
}

#[test]
fn values_keep_their_bytes() {
    let lines =
        samples().into_iter().map(|sample| format!("{}: {}\n", sample.name, hex(&sample.bytes)));
    let kinds = [Kind::File, Kind::Directory, Kind::Symlink, Kind::Fifo];
    let kinds = kinds.into_iter().chain([Kind::Socket, Kind::CharDevice, Kind::BlockDevice]);
    assert_eq!(kinds.map(|kind| kind.encode()[1]).collect::<Vec<_>>(), [0, 1, 2, 3, 4, 5, 6]);
    assert_eq!(lines.collect::<String>(), include_str!("golden_values.txt"));
}

#[test]
fn keys_keep_their_bytes() {
    let of_inode = |kind: &str, rest: &str| format!("1234 {kind}0000000200001234{rest}");
    let cases: [(Key, String); _] = [
        (keys::inode(INO), of_inode("69", "")),
        (keys::entry(INO, b"a"), of_inode("65", "61")),
        (keys::entries_changed(INO), of_inode("74", "")),
        (keys::subdirectories(INO), of_inode("6e", "")),
        (keys::symlink(INO), of_inode("73", "")),
        (keys::chunk(INO, 258), of_inode("63", "0000000000000102")),
        (keys::xattr(INO, b"a"), of_inode("78", "61")),
        (keys::locks(INO), of_inode("6c", "")),
        (keys::waiter(INO, 3, 4), of_inode("6c", "00000000000000030000000000000004")),
        (keys::mark(INO), of_inode("6f", "")),
        (keys::held(&keys::garbage(&BLOB)), of_inode("68", "00000000000000030000000000000004")),
        (keys::garbage(&BLOB), of_inode("67", "00000000000000030000000000000004")),
        (keys::fence(Bucket::new(5), 3), "0005 660000000000000003".into()),
        (keys::usage(INO.bucket(), INO)[0].clone(), of_inode("75", "62")),
        (keys::usage(keys::TOTALS_BUCKET, INO)[1].clone(), "fffb 55000000020000123466".into()),
        (keys::superblock(), "fffd 53".into()),
        (keys::moves(), "fffe 4d".into()),
        (keys::reservations(), "ffff 52".into()),
        (keys::mount(3), "ffff 6d0000000000000003".into()),
        (keys::open_set(3), "ffff 700000000000000003".into()),
    ];
    for (key, golden) in cases {
        assert_eq!(format!("{:04x} {}", key.bucket().index(), hex(key.bytes())), golden);
    }
    assert_eq!(Ino::new(3, Kind::Directory, Bucket::new(0x1234)), Ino(0x0007_1234));
}

#[test]
fn blobs_keep_their_names() {
    let name = "0000000200001234000000000000000200000000000000030000000000000004";
    assert_eq!(hex(BLOB.id().name()), name);
    assert_eq!(Blob::from_id(&BLOB.id()), Some(Blob { store: Blob::CLUSTER, ..BLOB }));
    let object = "200001234-2-3-4-1f4-000000000000abcd";
    assert_eq!(BLOB.object_name(), object);
    assert_eq!(Blob::from_object_name(1, object), Some(BLOB));
    for foreign in ["", "notes.txt", "1-2-3-4-5-6", "0200001234-2-3-4-1f4-000000000000abcd"] {
        assert_eq!(Blob::from_object_name(1, foreign), None);
    }
}

#[test]
fn a_newer_format_is_named_and_a_false_length_is_refused() {
    assert!(matches!(Inode::decode(&[3, 0]), Err(Error::Incompatible(_))));
    let endless = [1, 253, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
    assert!(samples().iter().all(|sample| !(sample.decodes)(&endless)));
}

#[test]
fn a_value_that_is_cut_short_or_runs_on_is_refused() {
    for Sample { name, bytes, decodes } in samples() {
        assert!((0..bytes.len()).all(|len| !decodes(&bytes[..len])), "{name}");
        assert!(!decodes(&[&bytes[..], &[0]].concat()), "{name}");
    }
}

#[test]
fn an_open_set_holds_its_members_and_few_others() {
    let open: Vec<Ino> = (0..5000).map(|serial| Ino(serial << 17)).collect();
    let strangers = |set: OpenSet| {
        assert!(open.iter().all(|&ino| set.may_contain(ino)));
        (5000..50_000).filter(|serial| set.may_contain(Ino(serial << 17))).collect::<Vec<_>>()
    };
    let (first, second) = (strangers(OpenSet::new(&open, 1)), strangers(OpenSet::new(&open, 2)));
    assert!((1..45).contains(&first.len()), "{}", first.len());
    assert!(first.iter().all(|stranger| !second.contains(stranger)));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1024, ..Default::default() })]

    #[test]
    fn damaged_values_never_panic(damage in vec((any::<usize>(), any::<u8>()), 1..4)) {
        for Sample { bytes, decodes, .. } in samples() {
            let mut damaged = bytes.to_vec();
            for &(position, byte) in &damage {
                damaged[position % bytes.len()] = byte;
            }
            decodes(&damaged);
        }
    }

    #[test]
    fn extents_agree_with_an_array(steps in vec((0..60usize, 0..20usize, 0..4u8), 1..30)) {
        let (mut extents, mut model) = (Extents::default(), [0; 80]);
        for (start, len, byte) in steps {
            let written: Vec<u8> = (0..len as u8).map(|index| byte * (index + 1)).collect();
            model[start..start + len].copy_from_slice(&written);
            match byte {
                0 => extents.clear(start as u64..(start + len) as u64),
                _ => extents.insert(start as u64, Piece::Inline(written.into())),
            }
            if byte == 3 {
                let (packed, blob) = (extents.packed_inline(), Blob { size: 80, ..BLOB });
                extents.move_inline_to(blob);
                prop_assert!(extents.is_valid() && extents.inline_bytes() == 0);
                extents.fill_from(&blob, 0, &packed);
                extents.coalesce();
            }
            prop_assert!(extents.is_valid());
            prop_assert_eq!(&extents.to_bytes(0..80)[..], &model[..]);
            prop_assert_eq!(&extents.to_bytes(len as u64..70)[..], &model[len..70]);
            let next = |data| (len as u64..80).find(|&at| (model[at as usize] != 0) == data);
            prop_assert_eq!(extents.next_data(len as u64), next(true));
            prop_assert_eq!(Some(extents.next_hole(len as u64)), next(false));
        }
    }

    #[test]
    fn locks_agree_with_an_array(steps in vec((0..2u64, 0..12u64, 0..6u64, 0..3usize), 1..30)) {
        let (mut locks, mut model) = (LockSet::default(), [[None; 18]; 2]);
        for (owner, start, len, action) in steps {
            let end = start + len;
            let kind = [None, Some(LockKind::Shared), Some(LockKind::Exclusive)][action];
            model[owner as usize][start as usize..=end as usize].fill(kind);
            locks = match kind {
                Some(kind) => locks.with(Lock { owner, kind, start, end, pid: 0 }),
                None => locks.without(owner, start, end),
            };
            let mut held = [[None; 18]; 2];
            let all = Lock { owner, kind: LockKind::Exclusive, start: 0, end: u64::MAX, pid: 0 };
            for lock in locks.excluding(all) {
                held[lock.owner as usize][lock.start as usize..=lock.end as usize].fill(Some(lock.kind));
            }
            prop_assert_eq!(held, model);
            let runs = model.iter().flat_map(|bytes| bytes.chunk_by(PartialEq::eq));
            prop_assert_eq!(locks.ranges(), runs.filter(|run| run[0].is_some()).count());
        }
    }
}
