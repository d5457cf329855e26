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
