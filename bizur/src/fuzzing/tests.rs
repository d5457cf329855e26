//! A seeded slice of fuzzing, in a process with little memory.

use std::cell::Cell;
use std::process::Command;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde::de::DeserializeOwned;

use crate::codec::decode;
use crate::limits::FRAME_BYTES;
use crate::net::{BUFFER_BYTES, MemoryQuota, frame};
use crate::wire::{Message, Operation};

const MEMORY_CAP_KIB: usize = 256 << 10;
const IS_CAPPED: &str = "BIZUR_TEST_IS_CAPPED";

/// Runs the calling test again in a process that cannot get more than the cap.
fn under_a_memory_cap(test: impl FnOnce()) {
    if std::env::var_os(IS_CAPPED).is_some() {
        return test();
    }
    let output = Command::new("sh")
        .args(["-c", &format!(r#"ulimit -d {MEMORY_CAP_KIB} && exec "$0" --exact "$1""#)])
        .arg(std::env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(IS_CAPPED, "1")
        .env("RUST_BACKTRACE", "0")
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    let report = stdout.unwrap() + &stderr.unwrap();
    assert!(report.contains("ok. 1 passed"), "{report}");
}

/// Also fails if nearly all inputs were refused at the door.
fn check<S: Strategy>(cases: u32, inputs: S, property: impl Fn(S::Value) -> usize) {
    under_a_memory_cap(|| {
        let rng_seed = RngSeed::Fixed(1);
        let config = Config { rng_seed, failure_persistence: None, ..Config::with_cases(cases) };
        let valid = Cell::new(0);
        let case = |input| {
            valid.set(valid.get() + property(input));
            Ok(())
        };
        TestRunner::new(config).run(&inputs, case).unwrap();
        assert!(valid.get() > cases as usize / 20, "only {} were valid", valid.get());
    });
}

/// Mostly small numbers, which pass for tags and lengths, and now and then a huge one.
fn fields(most: usize) -> impl Strategy<Value = Vec<u8>> {
    let field = prop_oneof![
        24 => (0..2u8).prop_map(|number| vec![number]),
        10 => (0..14u8).prop_map(|number| vec![number]),
        2 => any::<u8>().prop_map(|byte| vec![byte]),
        1 => any::<u32>().prop_map(|length| [&[252][..], &length.to_le_bytes()].concat()),
        1 => Just([&[253][..], &u64::MAX.to_le_bytes()].concat()),
    ];
    vec(field, 0..most).prop_map(|fields| fields.concat())
}

/// Bytes cut to the length at which they are a `T`, if there is one.
fn plausible<T: DeserializeOwned>(variants: u8) -> impl Strategy<Value = Vec<u8>> {
    (0..variants, fields(60)).prop_map(|(variant, mut bytes)| {
        bytes.insert(0, variant);
        let end = (1..bytes.len()).find(|end| decode::<T>(&bytes[..*end]).is_ok());
        bytes.truncate(end.unwrap_or(usize::MAX));
        bytes
    })
}

#[test]
fn addresses() {
    let texts = r"[a-fA0-2.:,% \[\]-]{0,12}|[\[]?[0f:]{2,9}(1\.2\.3\.4)?[\]]?(:7)?|.{0,9}";
    check(5000, texts, |text| super::addresses(&text));
}

#[test]
fn frames() {
    let frame = |body: Vec<u8>| [&(body.len() as u32).to_be_bytes(), &body[..]].concat();
    let piece = prop_oneof![9 => plausible::<Message>(15).prop_map(frame), 1 => fields(9)];
    check(5000, (vec(piece, 0..4), 0..20u8), |(pieces, cut)| super::frames(&pieces.concat(), cut));
}

#[test]
fn records() {
    let damage = vec((any::<u8>(), any::<u8>(), fields(4)), 1..3);
    check(2000, damage, |damage| super::records(&damage));
}

#[test]
fn requests() {
    let encoded = prop_oneof![3 => plausible::<Operation>(5), 1 => plausible::<Message>(15)];
    check(1000, vec((0..16u8, encoded), 0..12), |requests| super::requests(&requests));
}

#[test]
fn a_thousand_unfinished_frames_of_the_largest_size_stay_within_the_budget() {
    under_a_memory_cap(|| {
        let quota = MemoryQuota::new(BUFFER_BYTES);
        let mut readers: Vec<frame::Reader> = (0..1000).map(|_| Default::default()).collect();
        let most_of_the_body = vec![0; FRAME_BYTES - 1];
        for reader in &mut readers {
            for piece in [&(FRAME_BYTES as u32).to_be_bytes()[..], &most_of_the_body] {
                reader.feed(piece, &quota, &mut |_| panic!("no frame is whole")).unwrap();
            }
        }
        assert!(quota.take(1).is_none());
        drop(readers);
        assert!(quota.take(BUFFER_BYTES).is_some());
    });
}
