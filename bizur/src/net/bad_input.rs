//! Whatever bytes a stream carries, reading them neither panics nor takes much memory.

use std::process::Command;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::frame::{self, Budget, Reader};
use crate::limits::FRAME_BYTES;

const MEMORY_CAP_KIB: usize = 256 << 10;
const IS_CAPPED: &str = "BIZUR_TEST_IS_CAPPED";

/// Runs the calling test again in a process that cannot get more than the cap.
fn under_a_memory_cap(test: fn()) {
    if std::env::var_os(IS_CAPPED).is_some() {
        return test();
    }
    let output = Command::new("sh")
        .args(["-c", &format!(r#"ulimit -d {MEMORY_CAP_KIB} && exec "$0" --exact "$1""#)])
        .arg(std::env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(IS_CAPPED, "1")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
}

/// Mostly small numbers, which pass for tags and lengths, and now and then a huge length.
fn plausible_body() -> impl Strategy<Value = Vec<u8>> {
    let field = prop_oneof![
        12 => (0..2u8).prop_map(|number| vec![number]),
        6 => (0..14u8).prop_map(|number| vec![number]),
        1 => any::<u8>().prop_map(|byte| vec![byte]),
        1 => any::<u32>().prop_map(|length| [&[252][..], &length.to_le_bytes()].concat()),
    ];
    (0..14u8, vec(field, 0..40)).prop_map(|(kind, fields)| [vec![kind], fields.concat()].concat())
}

/// The frames of the messages in `body`, written anew.
fn reread(body: &[u8]) -> Option<Vec<u8>> {
    let stream = [&(body.len() as u32).to_be_bytes(), body].concat();
    let mut again = Vec::new();
    let mut write = |message| frame::append(&message, &mut again);
    Reader::default().feed(&stream, &Budget::new(0), &mut write).ok()?;
    Some(again)
}

#[test]
fn a_frame_is_refused_or_means_one_message() {
    under_a_memory_cap(|| {
        let mut config = Config { rng_seed: RngSeed::Fixed(1), ..Config::with_cases(20_000) };
        config.failure_persistence = None;
        let kinds_seen = std::cell::RefCell::new(std::collections::BTreeSet::new());
        let check = |body: Vec<u8>| {
            // A message must fill its frame, so at most one of these is valid.
            let valid: Vec<_> = (0..=body.len()).filter_map(|end| reread(&body[..end])).collect();
            prop_assert!(valid.len() <= 1);
            for frame in valid {
                prop_assert_eq!(reread(&frame[4..]), Some(frame));
                kinds_seen.borrow_mut().insert(body[0]);
            }
            Ok(())
        };
        TestRunner::new(config).run(&plausible_body(), check).unwrap();
        assert!(kinds_seen.borrow().len() >= 10, "too few were valid: {kinds_seen:?}");
    });
}

#[test]
fn a_thousand_unfinished_frames_of_the_largest_size_stay_within_the_budget() {
    under_a_memory_cap(|| {
        let budget = Budget::new(super::endpoint::BUFFER_BYTES);
        let mut readers: Vec<Reader> = (0..1000).map(|_| Reader::default()).collect();
        let most_of_the_body = vec![0; FRAME_BYTES - 1];
        for reader in &mut readers {
            for piece in [&(FRAME_BYTES as u32).to_be_bytes()[..], &most_of_the_body] {
                reader.feed(piece, &budget, &mut |_| panic!("no frame is whole")).unwrap();
            }
        }
        assert!(budget.take(1).is_none());
        drop(readers);
        assert!(budget.take(super::endpoint::BUFFER_BYTES).is_some());
    });
}
