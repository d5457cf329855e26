//! A mount dies at every step of every operation. Another then sees all of it or none of it, fsck
//! is clean, and no lock or space is left behind.

use std::cell::Cell;
use std::rc::Rc;

use bizur::internals::Message;
use bizurfs_sim::check::fs::{Kind, Op, ROOT, RenameMode};
use bizurfs_sim::load::{Sighting, assert_nothing_lasts, miniature};
use bizurfs_sim::world::{Fate, Shape, Weather};
use fsmeta::Tuning;

use crate::stage::*;

/// `/p/{file, empty/, full/inner}`, `/q/{other, spare/}`, and `/q/moved`, which was born in `/p`.
struct Inodes {
    p: u64,
    q: u64,
    file: u64,
}

fn furnish(stage: &mut Stage, mount: &Mounted) -> Inodes {
    let [p, q] = ["p", "q"].map(|name| stage.make(mount, ROOT, name, Kind::Directory));
    let [_, _, full] = [(p, "empty"), (q, "spare"), (p, "full")]
        .map(|(parent, name)| stage.make(mount, parent, name, Kind::Directory));
    let [.., file] =
        [(full, "inner"), (q, "other"), (p, "moved"), (p, "file")].map(|(parent, name)| {
            let ino = stage.make(mount, parent, name, Kind::File);
            stage.run_op(mount, Op::Append { ino, data: name.repeat(20).into() });
            ino
        });
    stage.run_op(mount, rename((p, "moved"), (q, "moved"), RenameMode::Replace));
    Inodes { p, q, file }
}

/// Which of the victim's messages never leave it.
#[derive(Clone, Copy, Debug)]
enum Lost {
    FromThisOn(usize),
    /// Those sent beside it do arrive.
    OnlyThis(usize),
}

/// Returns whether the survivor saw a change, or `None` if the operation has no such step.
fn die(op: fn(&Inodes) -> Op, lost: Lost) -> Option<bool> {
    let mut stage = Stage::new(0, Shape { shards: 3, ..Shape::default() }, Weather::default());
    let tuning = Tuning { eviction: millis(1_000), ..miniature() };
    let [survivor, victim] = [1 << 20, 0].map(|cache_bytes| stage.mount(cache_bytes, tuning));
    let inodes = furnish(&mut stage, &survivor);
    let survey = |stage: &mut Stage| -> Vec<Sighting> {
        let fs_caller = survivor.fs_caller.clone();
        stage.call(&survivor.caller, |_| async move { fs_caller.survey().await }).unwrap()
    };
    let before = survey(&mut stage);

    let (Lost::FromThisOn(step) | Lost::OnlyThis(step)) = lost;
    let sent = Rc::new(Cell::new(0));
    let (count, peer) = (sent.clone(), victim.caller.peer());
    stage.doom(Fate::Drop, move |from, _, message| {
        let is_step =
            from == peer && matches!(message, Message::Request(_) | Message::Cleared { .. });
        count.set(count.get() + usize::from(is_step));
        is_step
            && match lost {
                Lost::FromThisOn(_) => count.get() > step,
                Lost::OnlyThis(_) => count.get() == step + 1,
            }
    });
    let pending = victim.begin(op(&inodes));
    stage.run_until(millis(5_000), |_| pending.is_done() || sent.get() > step);
    // Long enough for what follows the reply, too short for a resend.
    stage.run_for(millis(5));
    stage.kill(&victim.caller);

    let after = survey(&mut stage);
    stage.check();
    let nodes = stage.nodes();
    let auditor =
        bizurfs_sim::load::FsCaller { history: Default::default(), ..survivor.fs_caller.clone() };
    assert_nothing_lasts(&mut stage, &survivor.caller, &auditor, &nodes);
    stage.kill(&survivor.caller);
    stage.await_equal_replicas(&nodes);
    (sent.get() > step || before != after).then_some(before != after).filter(|_| sent.get() >= step)
}

fn die_at_every_step(op: fn(&Inodes) -> Op) {
    let changed: Vec<bool> = (0..).map_while(|step| die(op, Lost::FromThisOn(step))).collect();
    assert!(changed.is_sorted() && !changed[0] && changed[changed.len() - 1], "{changed:?}");
    for step in 0..changed.len() - 1 {
        die(op, Lost::OnlyThis(step));
    }
}

macro_rules! operations {
    ($($name:ident: $op:expr;)*) => {$(
        #[test]
        fn $name() {
            die_at_every_step($op);
        }
    )*};
}

operations! {
    create: |at| Op::Make { parent: at.p, name: "new".into(), kind: Kind::File };
    symlink: |at| Op::Make { parent: at.p, name: "new".into(), kind: Kind::Symlink };
    mkdir: |at| Op::Make { parent: at.p, name: "new".into(), kind: Kind::Directory };
    link: |at| Op::Link { ino: at.file, parent: at.q, name: "new".into() };
    unlink: |at| Op::Unlink { parent: at.p, name: "file".into() };
    unlink_of_an_inode_that_lives_elsewhere: |at| Op::Unlink { parent: at.q, name: "moved".into() };
    rmdir: |at| Op::Rmdir { parent: at.p, name: "empty".into() };
    rename_in_one_directory: |at| rename((at.q, "other"), (at.q, "moved"), RenameMode::Replace);
    rename_over_a_file: |at| rename((at.p, "file"), (at.q, "other"), RenameMode::Replace);
    rename_over_a_directory: |at| rename((at.p, "full"), (at.q, "spare"), RenameMode::Replace);
    exchange: |at| rename((at.p, "full"), (at.q, "other"), RenameMode::Exchange);
    chmod: |at| Op::Chmod { ino: at.file, mode: 0o600 };
    overwrite: |at| Op::Write { ino: at.file, offset: 30, data: vec![b'w'; 150] };
    append: |at| Op::Append { ino: at.file, data: vec![b'a'; 100] };
    truncate: |at| Op::Truncate { ino: at.file, size: 10 };
}

/// A survey shows no locks. What counts is that the survivor gets this one in the end.
#[test]
fn lock_and_close() {
    let op = |at: &Inodes| Op::Lock { ino: at.file, owner: 7, exclusive: true };
    let steps = (0..).map_while(|step| die(op, Lost::FromThisOn(step))).count();
    assert!(steps >= 2, "taking and releasing a lock took {steps} requests");
}
