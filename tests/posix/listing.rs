//! Listings of directories that change meanwhile.

use std::fs::{self, File};

use bizurfs_tests::require_mounts;

use crate::pair::Pair;

#[test]
fn unlinking_while_listing_skips_no_entry() {
    const ENTRIES: usize = 20_000;
    require_mounts!();
    let pair = Pair::start();
    let [on_a, on_b] = pair.paths("big");
    fs::create_dir(&on_a).unwrap();
    for number in 0..ENTRIES {
        File::create_new(on_a.join(number.to_string())).unwrap();
    }
    let listing = fs::read_dir(&on_b).unwrap();
    let removed = listing.map(|entry| fs::remove_file(entry.unwrap().path()).unwrap()).count();
    assert_eq!(removed, ENTRIES);
    fs::remove_dir(on_a).unwrap();
}

#[test]
fn a_listing_can_go_back_to_any_position_and_start_afresh() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("cd a; seq 2500 | xargs touch");
    let mut listing = rustix::fs::Dir::new(File::open(pair.b.path()).unwrap()).unwrap();
    let entries: Vec<_> = listing.by_ref().map(Result::unwrap).collect();
    assert_eq!(entries.len(), 2502);
    for position in [2400, 1025, 1024, 0, 2049, 7] {
        listing.seek(entries[position].offset()).unwrap();
        let next = listing.next().unwrap().unwrap();
        assert_eq!(next.file_name(), entries[position + 1].file_name());
    }
    File::create(pair.a.join("0")).unwrap();
    listing.rewind();
    assert_eq!(listing.count(), 2503);
}

#[test]
fn a_program_that_renames_or_copies_what_it_lists_meets_each_file_once() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("cd a; seq 1030 | xargs touch");
    for (prefix, is_copy) in [("new-", false), ("old-", true)] {
        let mut met = 0;
        for entry in fs::read_dir(pair.a.path()).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            assert!(!name.starts_with(prefix), "{name} was listed again");
            let new = pair.a.join(format!("{prefix}{name}"));
            if is_copy { File::create(new).map(drop) } else { fs::rename(entry.path(), new) }
                .unwrap();
            met += 1;
        }
        assert_eq!(met, 1030);
    }
    assert_eq!(fs::read_dir(pair.a.path()).unwrap().count(), 2060);
}

#[test]
fn a_name_that_is_replaced_during_a_listing_is_listed_once() {
    require_mounts!();
    let pair = Pair::start();
    pair.shell("cd a; seq 1030 | xargs touch; touch y z");
    let mut listing = fs::read_dir(pair.a.path()).unwrap();
    listing.next();
    pair.shell("mv a/1 a/y; touch b/0; mv b/0 b/z");
    let names: Vec<_> = listing.map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(names.len(), 1031);
    assert_eq!(names[1029..], ["y", "z"]);
}
