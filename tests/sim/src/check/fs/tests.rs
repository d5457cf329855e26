use super::*;

type Recorded = (Op, Option<Outcome>);

fn passes(calls: &[Recorded]) -> bool {
    crate::check::passes_in_order::<Tree>(calls)
}

fn make(parent: u64, name: &str, kind: Kind, ino: u64) -> Recorded {
    (Op::Make { parent, name: name.into(), kind }, Some(Outcome::Made(ino)))
}

fn rename(from: (u64, &str), to: (u64, &str), outcome: Option<Outcome>) -> Recorded {
    let (name, new_name, mode) = (from.1.into(), to.1.into(), RenameMode::Replace);
    (Op::Rename { parent: from.0, name, new_parent: to.0, new_name, mode }, outcome)
}

fn list(ino: u64, names: &[&str]) -> Recorded {
    (Op::List { ino }, Some(Outcome::Names(names.iter().map(|&name| name.into()).collect())))
}

#[test]
fn two_exclusive_creates_cannot_both_succeed() {
    let first = make(ROOT, "a", Kind::File, 2);
    assert!(passes(&[first.clone(), (first.0.clone(), Some(Outcome::Failed(libc::EEXIST)))]));
    assert!(!passes(&[first, make(ROOT, "a", Kind::File, 3)]));
}

#[test]
fn an_inode_number_that_is_used_twice_fails() {
    assert!(!passes(&[make(ROOT, "a", Kind::File, 2), make(ROOT, "b", Kind::File, 2)]));
}

#[test]
fn a_rename_that_makes_a_loop_fails() {
    let ending_in = |outcome| {
        passes(&[
            make(ROOT, "p", Kind::Directory, 2),
            make(ROOT, "q", Kind::Directory, 3),
            rename((ROOT, "p"), (3, "p"), Some(Outcome::Done)),
            rename((ROOT, "q"), (2, "q"), Some(outcome)),
        ])
    };
    assert!(ending_in(Outcome::Failed(libc::EINVAL)));
    assert!(!ending_in(Outcome::Done));
}

#[test]
fn half_a_rename_fails() {
    let listing = |names| {
        let unknown = rename((ROOT, "a"), (ROOT, "b"), None);
        passes(&[make(ROOT, "a", Kind::File, 2), unknown, list(ROOT, names)])
    };
    assert!(listing(&["a"]) && listing(&["b"]));
    assert!(!listing(&["a", "b"]) && !listing(&[]));
}

#[test]
fn old_bytes_after_shrinking_and_growing_fail() {
    let reading = |data: &[u8]| {
        passes(&[
            make(ROOT, "a", Kind::File, 2),
            (Op::Append { ino: 2, data: b"xy".to_vec() }, Some(Outcome::Done)),
            (Op::Truncate { ino: 2, size: 1 }, Some(Outcome::Done)),
            (Op::Write { ino: 2, offset: 2, data: b"z".to_vec() }, Some(Outcome::Done)),
            (Op::Read { ino: 2 }, Some(Outcome::Data(data.to_vec()))),
        ])
    };
    assert!(reading(b"x\0z"));
    assert!(!reading(b"xyz"));
}

#[test]
fn an_exclusive_lock_beside_another_fails() {
    let lock = |owner, exclusive| (Op::Lock { ino: 2, owner, exclusive }, Some(Outcome::Done));
    let file = make(ROOT, "a", Kind::File, 2);
    assert!(passes(&[file.clone(), lock(1, false), lock(2, false)]));
    assert!(!passes(&[file, lock(1, false), lock(2, true)]));
}

/// Whether these calls pass on the file `/a`, which is inode 2.
fn pass_on_a_file(calls: &[Recorded]) -> bool {
    passes(&[&[make(ROOT, "a", Kind::File, 2)], calls].concat())
}

fn done(op: Op) -> Recorded {
    (op, Some(Outcome::Done))
}

fn refused((op, _): Recorded, errno: i32) -> Recorded {
    (op, Some(Outcome::Failed(errno)))
}

fn unlink() -> Recorded {
    done(Op::Unlink { parent: ROOT, name: "a".into() })
}

fn shows_times(ino: u64, [accessed, modified, changed]: [i64; 3]) -> Recorded {
    let kind = if ino == ROOT { Kind::Directory } else { Kind::File };
    let times = Some(Times { accessed, modified, changed });
    (Op::Stat { ino }, Some(Outcome::Found(Stat { times, ..Stat::identity(ino, kind) })))
}

/// Whether a file whose times were all 10 may show `after`.
fn may_move_times(call: &Recorded, after: [i64; 3]) -> bool {
    pass_on_a_file(&[shows_times(2, [10; 3]), call.clone(), shows_times(2, after)])
}

#[test]
fn a_read_moves_no_time() {
    let read = (Op::Read { ino: 2 }, Some(Outcome::Data(Vec::new())));
    assert!(may_move_times(&read, [10, 10, 10]));
    for moved in [[11, 10, 10], [10, 11, 10], [10, 10, 11]] {
        assert!(!may_move_times(&read, moved));
    }
}

#[test]
fn a_write_moves_the_modification_time_and_advances_the_change_time() {
    let (ino, data) = (2, vec![1]);
    let writes = [
        Op::Write { ino, offset: 0, data: data.clone() },
        Op::Append { ino, data },
        Op::Truncate { ino, size: 1 },
    ];
    for write in writes.map(done) {
        assert!(may_move_times(&write, [10, 11, 11]) && may_move_times(&write, [10, 3, 11]));
        for wrong in [[10, 10, 11], [10, 11, 10], [10, 3, 3], [11, 11, 11]] {
            assert!(!may_move_times(&write, wrong));
        }
    }
}

#[test]
fn a_change_of_mode_or_names_advances_only_the_change_time() {
    for change in [
        done(Op::Chmod { ino: 2, mode: 0 }),
        done(Op::Link { ino: 2, parent: ROOT, name: "b".into() }),
        rename((ROOT, "a"), (ROOT, "b"), Some(Outcome::Done)),
        unlink(),
    ] {
        assert!(may_move_times(&change, [10, 10, 11]));
        assert!(!may_move_times(&change, [10, 10, 10]) && !may_move_times(&change, [10, 11, 11]));
    }
}

#[test]
fn a_time_that_was_set_shows_exactly() {
    let set = done(Op::SetTimes { ino: 2, accessed: None, modified: Some(-5) });
    assert!(may_move_times(&set, [10, -5, 11]));
    assert!(!may_move_times(&set, [10, 11, 11]) && !may_move_times(&set, [-5, -5, 11]));
}

#[test]
fn a_change_of_entries_that_leaves_the_time_of_the_directory_fails() {
    let renamed = rename((ROOT, "a"), (ROOT, "b"), Some(Outcome::Done));
    for change in [make(ROOT, "b", Kind::File, 3), renamed, unlink()] {
        let showing = |after| {
            pass_on_a_file(&[shows_times(ROOT, [10; 3]), change.clone(), shows_times(ROOT, after)])
        };
        assert!(showing([10, 11, 11]) && !showing([10, 10, 11]));
    }
}

fn claim(exclusive: bool, first: u64, last: u64) -> Claim {
    Claim { exclusive, span: Span { first, last } }
}

fn lock(owner: u64, claim: Claim) -> Recorded {
    done(Op::LockRange { ino: 2, owner, claim, wait: false })
}

#[test]
fn ranges_conflict_exactly_where_they_overlap() {
    let held = lock(1, claim(true, 2, 4));
    for (wanted, is_free) in [((0, 1), true), ((5, 7), true), ((0, 2), false), ((4, 7), false)] {
        let granted = lock(2, claim(false, wanted.0, wanted.1));
        assert_eq!(pass_on_a_file(&[held.clone(), granted.clone()]), is_free);
        assert_eq!(pass_on_a_file(&[held.clone(), refused(granted, libc::EAGAIN)]), !is_free);
    }
}

#[test]
fn unlocking_or_sharing_the_middle_of_a_range_keeps_its_ends() {
    let unlock = done(Op::Unlock { ino: 2, owner: 1, span: Span { first: 3, last: 3 } });
    for middle in [unlock, lock(1, claim(false, 3, 3))] {
        let sharing = |byte| {
            let (held, other) = (lock(1, claim(true, 2, 4)), lock(2, claim(false, byte, byte)));
            pass_on_a_file(&[held, middle.clone(), other])
        };
        assert_eq!([2, 3, 4].map(sharing), [false, true, false]);
    }
}

#[test]
fn a_wait_ends_neither_in_a_refusal_nor_beside_the_holder() {
    let held = lock(1, Claim::whole(true));
    let wait = done(Op::LockRange { ino: 2, owner: 2, claim: Claim::whole(true), wait: true });
    assert!(!pass_on_a_file(&[held.clone(), wait.clone()]));
    assert!(!pass_on_a_file(&[held.clone(), refused(wait.clone(), libc::EAGAIN)]));
    let unlock = done(Op::Unlock { ino: 2, owner: 1, span: Span::WHOLE });
    assert!(pass_on_a_file(&[held, unlock, wait]));
}

#[test]
fn a_test_names_the_whole_of_a_lock_that_is_in_the_way() {
    let answering = |owner, told| {
        let test = Op::TestLock { ino: 2, owner, claim: claim(false, 2, 2) };
        let held = [lock(1, claim(true, 1, 2)), lock(1, claim(true, 3, 4))];
        pass_on_a_file(&[&held[..], &[(test, Some(Outcome::Obstacle(told)))]].concat())
    };
    assert!(answering(2, Some(claim(true, 1, 4))) && answering(1, None));
    for wrong in [None, Some(claim(true, 1, 2)), Some(claim(false, 1, 4))] {
        assert!(!answering(2, wrong));
    }
}

#[test]
fn a_removed_file_that_vanishes_before_its_last_close_fails() {
    let [open_1, open_2] = [1, 2].map(|descriptor| done(Op::Open { ino: 2, descriptor }));
    let [close_1, close_2] = [1, 2].map(|descriptor| done(Op::Close { ino: 2, descriptor }));
    let gone = refused(done(Op::Read { ino: 2 }), libc::ESTALE);
    let one_left = [open_1, open_2, unlink(), close_1];
    assert!(!pass_on_a_file(&[&one_left[..], std::slice::from_ref(&gone)].concat()));
    assert!(pass_on_a_file(&[&one_left[..], &[close_2, gone]].concat()));
}

#[test]
fn a_close_ends_its_own_locks_and_no_others() {
    let after_closing = |descriptor, then: Recorded| {
        let close = done(Op::Close { ino: 2, descriptor });
        pass_on_a_file(&[lock(1, Claim::whole(true)), close, then])
    };
    let granted = lock(3, Claim::whole(true));
    assert!(after_closing(1, granted.clone()) && !after_closing(2, granted.clone()));
    assert!(!after_closing(1, refused(granted, libc::EAGAIN)));
}

#[test]
fn many_unknown_writes_to_one_file_are_settled_however_late_one_takes_effect() {
    let append = |byte| (Op::Append { ino: 2, data: vec![byte] }, None);
    let read = |data: &[u8]| (Op::Read { ino: 2 }, Some(Outcome::Data(data.into())));
    let chmod = |mode| (Op::Chmod { ino: 2, mode }, Some(Outcome::Done));
    let history = |unknown: u8, last_read: &[u8]| {
        let mut calls = vec![make(ROOT, "a", Kind::File, 2)];
        for byte in 0..unknown {
            calls.push(append(byte));
            calls.extend((0..40).flat_map(|mode| [chmod(mode), read(&[])]));
        }
        calls.push(read(last_read));
        calls
    };
    assert!(passes(&history(10, &[])));
    assert!(passes(&history(4, &[0])));
    assert!(!passes(&history(4, &[0, 0])));
}

#[test]
fn many_unknown_writes_that_are_open_together_are_settled_however_many_take_effect() {
    let history = |unknown: u8, last_read: &[u8]| {
        let mut calls = vec![make(ROOT, "a", Kind::File, 2)];
        calls.extend((0..unknown).map(|byte| (Op::Append { ino: 2, data: vec![byte] }, None)));
        calls.push((Op::Chmod { ino: 2, mode: 0 }, Some(Outcome::Done)));
        calls.push((Op::Read { ino: 2 }, Some(Outcome::Data(last_read.into()))));
        calls
    };
    assert!(passes(&history(14, &[13, 7])));
    assert!(passes(&history(5, &[4, 3, 2, 1])));
    assert!(!passes(&history(5, &[4, 4])));
}

/// Whether it may show `reads`, if it is taken while `during` goes on, after `/p/a` and `/q` were made
/// as the inodes 2 to 4.
fn snapshot_may_show(during: &[Recorded], later: &[Recorded], reads: &[Recorded]) -> bool {
    let before = [
        make(ROOT, "p", Kind::Directory, 2),
        make(ROOT, "q", Kind::Directory, 3),
        make(2, "a", Kind::File, 4),
    ];
    let reads = reads.iter().cloned().map(|(read, answer)| (read, answer.unwrap()));
    let snapshot = (Op::Snapshot("s".into()), Outcome::Together(reads.collect()));
    crate::check::snapshot_passes::<Tree>([&before, during, later], snapshot)
}

#[test]
fn a_snapshot_with_half_a_rename_fails() {
    for outcome in [None, Some(Outcome::Done)] {
        let moving = [rename((2, "a"), (3, "a"), outcome)];
        let may_show = |p, q| snapshot_may_show(&moving, &[], &[list(2, p), list(3, q)]);
        assert!(may_show(&["a"], &[]) && may_show(&[], &["a"]));
        assert!(!may_show(&["a"], &["a"]) && !may_show(&[], &[]));
    }
}

#[test]
fn a_snapshot_with_the_second_call_and_without_the_first_fails() {
    let calls = [done(Op::Append { ino: 4, data: b"x".to_vec() }), make(3, "b", Kind::File, 5)];
    let may_show = |data: &[u8], names| {
        let read = (Op::Read { ino: 4 }, Some(Outcome::Data(data.to_vec())));
        snapshot_may_show(&calls, &[], &[read, list(3, names)])
    };
    assert!(may_show(b"", &[]) && may_show(b"x", &[]) && may_show(b"x", &["b"]));
    assert!(!may_show(b"", &["b"]));
}

#[test]
fn a_snapshot_that_shows_a_later_change_fails() {
    let later = [make(3, "b", Kind::File, 5)];
    assert!(snapshot_may_show(&[], &later, &[list(3, &[])]));
    assert!(!snapshot_may_show(&[], &later, &[list(3, &["b"])]));
}
