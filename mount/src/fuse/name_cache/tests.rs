//! The rules whose races a test cannot force on a real kernel.

use super::*;
use crate::fuse::requested_name::RequestedName;

const HERE: u64 = 7;
const THERE: u64 = 8;
const FILE: Option<Ino> = Some(Ino(100));
const OTHER: Option<Ino> = Some(Ino(101));
const FIRST: Edition = Edition { tenure: Some(1), stamp: None };
const LATER: Edition = Edition { tenure: Some(2), stamp: None };
const CHANGER: u32 = 5;
const READER: u32 = 6;

fn name(parent: u64, text: &str) -> RequestedName {
    RequestedName::new(Ino(parent), parent, text.as_bytes())
}

fn lend_at(
    cache: &NameCache,
    name: &RequestedName,
    target: Option<Ino>,
    asked: Instant,
) -> Duration {
    let (parent, name) = (name.place.parent, &name.bytes);
    cache.lend(Finding { parent, name, target, tenure: 1, asked, recalled_at: None }, asked)
}

fn lend(cache: &NameCache, name: &RequestedName, target: Option<Ino>) -> bool {
    !lend_at(cache, name, target, Instant::now() + RETENTION).is_zero()
}

/// Passes the gate of a directory whose every name is `truth`. Returns the names that it dropped.
fn pass(cache: &NameCache, node: u64, edition: Edition, truth: Option<Ino>) -> Vec<String> {
    cache.end_repair(node, cache.begin_repair(node));
    if let Some(audit) = cache.begin_audit(node, edition) {
        let truth = vec![truth; audit.loans.len()];
        assert!(cache.end_audit(node, audit, &truth));
    }
    let repair = cache.begin_repair(node);
    let dropped = repair.wrong.iter().map(|(name, _)| name.escape_ascii().to_string()).collect();
    cache.end_repair(node, repair);
    dropped
}

#[test]
fn a_new_tenure_shuts_the_gate_and_only_wrong_names_are_dropped() {
    let cache = NameCache::default();
    assert!(lend(&cache, &name(HERE, "right"), FILE) && lend(&cache, &name(HERE, "wrong"), None));
    assert!(cache.is_open(HERE, FIRST));
    assert!(!cache.is_open(HERE, LATER) && !cache.is_open(HERE, Edition::default()));
    assert_eq!(pass(&cache, HERE, LATER, FILE), ["wrong"]);
    assert!(cache.is_open(HERE, LATER));
}

#[test]
fn a_loan_is_not_replaced_by_one_of_another_inode() {
    let (cache, name) = (NameCache::default(), name(HERE, "name"));
    assert!(lend(&cache, &name, FILE) && !lend(&cache, &name, OTHER));
    assert_eq!(pass(&cache, HERE, LATER, OTHER), ["name"]);
    assert!(lend(&cache, &name, OTHER));
}

#[test]
fn nothing_is_lent_during_a_change_or_from_a_read_that_it_overtook() {
    let (cache, name, asked) = (NameCache::default(), name(HERE, "name"), Instant::now());
    let change = cache.begin_change(&[&name], CHANGER);
    assert!(!lend(&cache, &name, FILE));
    change.succeed(LoanFate::Renew);
    assert_eq!(lend_at(&cache, &name, FILE, asked), Duration::ZERO);
    assert_eq!(lend_at(&cache, &name, None, asked + RETENTION), LONGEST_LOAN);
}

#[test]
fn others_wait_until_the_kernel_has_taken_in_a_change_to_a_lent_name() {
    let (cache, name) = (NameCache::default(), name(HERE, "name"));
    lend(&cache, &name, FILE);
    let change = cache.begin_change(&[&name], CHANGER);
    assert!(change.gates().eq([HERE]));
    assert!(cache.due_repair(HERE, READER).unwrap().answered.is_none());
    assert!(cache.change_under_way(HERE).is_some());
    change.succeed(LoanFate::Renew);
    assert!(
        cache.due_repair(HERE, READER).unwrap().answered.is_some() && !cache.is_open(HERE, FIRST)
    );
    assert!(cache.begin_repair(HERE).needs_only_the_lock());
    assert!(cache.due_repair(HERE, CHANGER).is_none() && cache.is_open(HERE, FIRST));
}

#[test]
fn an_unknown_caller_passes_an_unsettled_change_only_when_its_loans_have_run_out() {
    let (cache, name, asked) = (NameCache::default(), name(HERE, "name"), Instant::now());
    let lent_until = asked + lend_at(&cache, &name, FILE, asked);
    cache.begin_change(&[&name], CHANGER).succeed(LoanFate::Renew);
    let due = cache.due_repair(HERE, READER).unwrap();
    assert!(due.end_of_wait(None) > lent_until && due.end_of_wait(Some(true)) > lent_until);
}

#[test]
fn a_rename_carries_its_loan_along_even_if_that_was_wrong() {
    for (truth, dropped) in [(FILE, &[][..]), (OTHER, &["to"])] {
        let (cache, from, to) = (NameCache::default(), name(HERE, "from"), name(THERE, "to"));
        lend(&cache, &from, FILE);
        lend(&cache, &to, None);
        cache.begin_change(&[&from, &to], CHANGER).succeed(LoanFate::Move);
        assert!(!cache.is_lent_elsewhere(FILE.unwrap(), THERE, b"to"));
        assert_eq!(pass(&cache, THERE, FIRST, truth), dropped);
    }
}

#[test]
fn a_change_that_the_kernel_never_hears_of_is_repaired_like_another_mounts() {
    let (cache, name) = (NameCache::default(), name(HERE, "name"));
    lend(&cache, &name, None);
    let change = cache.begin_change(&[&name], CHANGER);
    cache.abandon(CHANGER);
    assert!(pass(&cache, HERE, FIRST, None).is_empty() && !cache.is_open(HERE, FIRST));
    change.succeed(LoanFate::Renew);
    assert_eq!(pass(&cache, HERE, FIRST, FILE), ["name"]);
}

#[test]
fn a_change_through_an_alias_is_repaired_in_the_original() {
    let (cache, original) = (NameCache::default(), name(HERE, "name"));
    let aliased = RequestedName { parent: Ino(HERE), ..name(1 << 63, "name") };
    lend(&cache, &original, FILE);
    cache.begin_change(&[&aliased], CHANGER).succeed(LoanFate::Renew);
    assert_eq!(pass(&cache, HERE, FIRST, None), ["name"]);
}

#[test]
fn an_audit_that_a_change_has_overtaken_proves_nothing() {
    let (cache, name) = (NameCache::default(), name(HERE, "name"));
    lend(&cache, &name, FILE);
    let audit = cache.begin_audit(HERE, LATER).unwrap();
    drop(cache.begin_change(&[&name], CHANGER));
    assert!(!cache.end_audit(HERE, audit, &[FILE]));
}

#[test]
fn a_directory_that_is_found_under_a_new_name_is_recorded_there() {
    let (cache, new) = (NameCache::default(), name(HERE, "new"));
    lend(&cache, &name(HERE, "old"), FILE);
    assert_eq!(pass(&cache, HERE, LATER, None), ["old"]);
    cache.note_move(HERE, &new.bytes, FILE.unwrap(), Instant::now());
    assert_eq!(pass(&cache, HERE, LATER, None), ["new"]);
}

#[test]
fn attributes_that_an_invalidation_missed_are_taken_back_at_the_gate() {
    let cache = NameCache::default();
    lend(&cache, &name(HERE, "name"), FILE);
    assert!(!cache.note_missed(HERE, OTHER.unwrap(), Instant::now()));
    assert!(cache.note_missed(HERE, FILE.unwrap(), Instant::now()) && !cache.is_open(HERE, FIRST));
    let repair = cache.begin_repair(HERE);
    assert!(repair.needs_only_the_lock() && repair.missed == [FILE.unwrap()]);
}

#[test]
fn the_table_is_bounded_and_keeps_a_loan_well_past_its_end() {
    let (cache, now) = (NameCache::default(), Instant::now());
    let lent_in = |parent| {
        let names = (0..=MOST_LOANS_PER_DIRECTORY).map(|number| name(parent, &number.to_string()));
        names.filter(|name| !lend_at(&cache, name, FILE, now).is_zero()).count()
    };
    assert_eq!(lent_in(0), MOST_LOANS_PER_DIRECTORY);
    assert_eq!((1..20).map(lent_in).sum::<usize>(), MOST_LOANS - MOST_LOANS_PER_DIRECTORY);
    cache.sweep(now + RETENTION);
    assert_eq!(cache.0.lock().counts.total, MOST_LOANS);
    cache.sweep(now + RETENTION + LONGEST_LOAN);
    let NameLoans { directories, counts } = &*cache.0.lock();
    assert!(directories.is_empty() && counts.by_target.is_empty() && counts.total == 0);
}
