//! What each filesystem operation costs, seen from outside: by the clock and on the wire.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bizur::internals::Message;
use bizurfs_sim::check::fs::{Kind, Op, Outcome, ROOT, RenameMode};
use bizurfs_sim::world::{Fate, Shape, Weather};
use fsmeta::{Filesystem, Ino, NewInode, SetAttr, SetTime, Timestamp, Tuning, WriteMode};

use crate::stage::*;

/// So much longer than all else that an operation's time counts its syncs in a row.
const SYNC: Duration = millis(9);

struct Bench {
    stage: Stage,
    mount: Mounted,
    requests: Rc<Cell<u32>>,
}

impl Bench {
    fn new(cache_bytes: usize) -> Bench {
        let hop = Duration::from_micros(10);
        let weather =
            Weather { sync_time: SYNC..=SYNC, network_delay: hop..=hop, ..Weather::default() };
        // One leader: writes that several send side by side can miss each other's group commit.
        let mut stage = Stage::new(0, Shape::default(), weather);
        // Nothing in the background is to take a turn at the disks.
        let hour = Duration::from_secs(3_600);
        let tuning = Tuning {
            heartbeat: hour,
            eviction: 10 * hour,
            orphan_grace: hour,
            ..Tuning::default()
        };
        let mount = stage.mount(cache_bytes, tuning);
        let requests = Rc::new(Cell::new(0));
        let count = requests.clone();
        stage.script(move |_, _, message| {
            count.set(count.get() + u32::from(matches!(message, Message::Request(_))));
            Fate::Deliver
        });
        Bench { stage, mount, requests }
    }

    fn make(&mut self, parent: u64, name: &str, kind: Kind) -> u64 {
        self.stage.make(&self.mount, parent, name, kind)
    }

    /// Durable rounds and requests before the reply.
    fn cost(&mut self, op: Op) -> (u32, u32) {
        self.stage.run_for(8 * SYNC);
        self.requests.set(0);
        let began = self.stage.now();
        let outcome = self.stage.run_op(&self.mount, op);
        assert!(!matches!(outcome, Outcome::Failed(errno) if errno != libc::ENOENT), "{outcome}");
        ((self.stage.now() - began).div_duration_f32(SYNC).round() as u32, self.requests.get())
    }

    /// Two directories in different buckets.
    fn two_directories(&mut self) -> [u64; 2] {
        let [p, q] = ["p", "q"].map(|name| self.make(ROOT, name, Kind::Directory));
        assert_ne!(Ino(p).bucket(), Ino(q).bucket());
        [p, q]
    }
}

fn lookup(parent: u64, name: &str) -> Op {
    Op::Lookup { parent, name: name.into() }
}

#[test]
fn changes_take_one_durable_round_in_a_bucket_and_two_across_buckets() {
    for cache_bytes in [0, 1 << 20] {
        let mut bench = Bench::new(cache_bytes);
        let [p, q] = bench.two_directories();
        let ino = bench.make(p, "file", Kind::File);
        // The first use of a bucket under a leader is its recovery, which is a write.
        bench.make(p, "warm", Kind::Directory);
        bench.cost(rename((p, "warm"), (q, "warm"), RenameMode::Replace));
        let make = |name: &str, kind| Op::Make { parent: p, name: name.into(), kind };
        let table = [
            (0, Op::Read { ino }),
            (1, make("a", Kind::File)),
            (1, make("b", Kind::Symlink)),
            (1, Op::Chmod { ino, mode: 0o600 }),
            (1, Op::Write { ino, offset: 0, data: vec![1; 4096] }),
            (1, Op::Append { ino, data: vec![2; 100] }),
            (1, Op::Truncate { ino, size: 10 }),
            (1, rename((p, "a"), (p, "b"), RenameMode::Replace)),
            (1, Op::Unlink { parent: p, name: "b".into() }),
            (2, make("d", Kind::Directory)),
            (2, Op::Link { ino, parent: q, name: "link".into() }),
            (2, rename((p, "file"), (q, "file"), RenameMode::Replace)),
            (2, rename((p, "d"), (q, "d"), RenameMode::Replace)),
            (2, Op::Unlink { parent: q, name: "link".into() }),
            (2, Op::Rmdir { parent: q, name: "d".into() }),
        ];
        for (rounds, op) in table {
            assert_eq!(
                bench.cost(op.clone()).0,
                rounds,
                "{op}, with a cache of {cache_bytes} bytes"
            );
        }
    }
}

#[test]
fn a_read_takes_one_request_or_two_if_the_inode_lives_elsewhere() {
    let mut bench = Bench::new(0);
    let [p, _] = bench.two_directories();
    let files: Vec<u64> =
        (0..50).map(|name| bench.make(p, &name.to_string(), Kind::File)).collect();
    assert_eq!(bench.cost(lookup(p, "7")), (0, 1));
    assert_eq!(bench.cost(Op::Stat { ino: files[7] }), (0, 1));
    assert_eq!(bench.cost(lookup(ROOT, "p")), (0, 2));
    assert!(matches!(bench.cost(Op::List { ino: p }), (0, 1 | 2)));
}

#[test]
fn a_warm_read_under_a_lease_takes_no_request() {
    let mut bench = Bench::new(1 << 20);
    let [p, _] = bench.two_directories();
    let ino = bench.make(p, "file", Kind::File);
    for op in [lookup(ROOT, "p"), lookup(p, "file"), Op::Stat { ino }, Op::List { ino: p }] {
        bench.cost(op.clone());
        bench.cost(op.clone());
        assert_eq!(bench.cost(op.clone()), (0, 0), "{op}");
    }
    assert_eq!(bench.cost(lookup(p, "never asked for")), (0, 0));
}

const OWNER: NewInode = NewInode { mode: 0o700, uid: 0, gid: 0 };

/// A mount that is far from nodes with many shards, so that time counts its round trips.
struct FarMount {
    stage: Stage,
    mount: Mounted,
}

impl FarMount {
    const ROUND_TRIP: Duration = millis(30);

    fn after(prepare: impl FnOnce(&mut Stage)) -> Self {
        let mut stage = Stage::new(0, Shape { shards: 64, ..Shape::default() }, Weather::default());
        prepare(&mut stage);
        let mount = stage.mount(1 << 20, Tuning::default());
        stage.set_distance(mount.caller.peer(), Self::ROUND_TRIP);
        stage.run_for(millis(1_000));
        Self { stage, mount }
    }

    fn round_trips<T: Send + 'static, F>(&mut self, calls: impl FnOnce(Filesystem) -> F) -> (u32, T)
    where
        F: Future<Output = fsmeta::Result<T>> + Send + 'static,
    {
        let began = self.stage.now();
        let output = self.stage.with(&self.mount, calls).unwrap();
        ((self.stage.now() - began).div_duration_f32(Self::ROUND_TRIP) as u32, output)
    }
}

/// What the kernel asks for one name of a path: may we look, and what is there?
async fn step(fs: &Filesystem, directory: Ino, name: &str) -> fsmeta::Result<Ino> {
    fs.getattr(directory).await?;
    Ok(fs.lookup(directory, name.as_bytes()).await?.attr.ino)
}

async fn create(
    fs: &Filesystem,
    directory: Ino,
    name: &str,
) -> fsmeta::Result<(Ino, fsmeta::Handle)> {
    assert!(matches!(step(fs, directory, name).await, Err(fsmeta::Error::NotFound)));
    fs.create(directory, name.as_bytes(), OWNER).await.map(|(attr, handle)| (attr.ino, handle))
}

#[test]
fn a_cold_path_takes_one_round_trip_for_each_directory() {
    let mut far = FarMount::after(|stage| {
        let maker = stage.mount(0, Tuning::default());
        let deepest =
            (0..5).fold(ROOT, |parent, _| stage.make(&maker, parent, "n", Kind::Directory));
        stage.make(&maker, deepest, "n", Kind::File);
    });
    let (round_trips, ()) = far.round_trips(|fs| async move {
        let mut ino = Ino::ROOT;
        for _ in 0..6 {
            ino = step(&fs, ino, "n").await?;
        }
        Ok(())
    });
    // The root's inode was read when it was mounted, but none of its entries.
    assert_eq!(round_trips, 6);
}

#[test]
fn the_first_create_in_a_directory_takes_two_round_trips_and_a_file_of_an_archive_three() {
    let mut far = FarMount::after(|_| {});
    let (_, directory) =
        far.round_trips(|fs| async move { fs.mkdir(Ino::ROOT, b"d", OWNER).await });
    let first = far.round_trips(|fs| async move { create(&fs, directory.ino, "first").await });
    assert_eq!(first.0, 2);

    let owner = SetAttr { uid: Some(0), gid: Some(0), clear_set_id: true, ..SetAttr::default() };
    let (round_trips, (ino, handle)) = far.round_trips(|fs| async move {
        let (ino, handle) = create(&fs, directory.ino, "second").await?;
        fs.write(handle, 0, "text".into(), WriteMode::default()).await?;
        let mtime = Some(SetTime::At(Timestamp { seconds: 1, nanos: 0 }));
        fs.setattr(ino, SetAttr { mtime, ..SetAttr::default() }).await?;
        fs.setattr(ino, owner).await?;
        assert_eq!(
            fs.setattr(ino, SetAttr { mode: Some(0o644), ..SetAttr::default() }).await?.mode,
            0o644
        );
        fs.flush_on_close(handle).await.map(|()| (ino, handle))
    });
    assert_eq!(round_trips, 3);

    far.stage.run_for(millis(5));
    let (_, is_noted) = far.round_trips(|fs| async move {
        let (before, after) = (fs.getattr(ino).await?.attr, fs.setattr(ino, owner).await?);
        fs.release(handle).await.map(|()| after.ctime > before.ctime)
    });
    assert!(is_noted, "a later change that changes nothing must still move the change time");
}

#[test]
fn without_a_lease_a_lookup_or_a_commit_saves_the_next_change_its_read() {
    let mut bench = Bench::new(0);
    let ino = bench.make(ROOT, "file", Kind::File);
    let other =
        bench.stage.mount(0, Tuning { heartbeat: Duration::from_secs(3_600), ..Tuning::default() });
    let chmod = |mode| Op::Chmod { ino, mode };
    assert_eq!([bench.cost(chmod(0o600)), bench.cost(chmod(0o640))], [(1, 1); 2]);
    bench.stage.run_op(&other, chmod(0o400));
    assert_eq!(bench.cost(chmod(0o600)), (1, 3), "a wrong guess is refused");
    bench.stage.run_op(&other, chmod(0o400));
    bench.cost(lookup(ROOT, "file"));
    assert_eq!(bench.cost(chmod(0o600)), (1, 1));
}
