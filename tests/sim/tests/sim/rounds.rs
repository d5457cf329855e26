//! What each filesystem operation costs, seen from outside: by the clock and on the wire.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bizur::internals::Message;
use bizurfs_sim::check::fs::{Kind, Op, Outcome, ROOT, RenameMode};
use bizurfs_sim::world::{Fate, Shape, Weather};
use fsmeta::{Ino, Tuning};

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
