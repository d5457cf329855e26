//! Random runs, and the scaling model.

use std::ops::Range;

use bizurfs_sim::run::run;
use bizurfs_sim::scaling;

/// The first 200, unless `BIZURFS_SEEDS` gives a range, as it does for the planted bugs.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("BIZURFS_SEEDS") else { return 0..200 };
    let range =
        text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    range.unwrap_or_else(|| panic!("BIZURFS_SEEDS must be like 0..200, not {text:?}"))
}

fn pass(parity: u64) {
    for seed in seeds().filter(|seed| seed % 2 == parity) {
        if let Err(failure) = run(seed, false).result {
            panic!("seed {seed}: {failure}\nReplay it with: scripts/sim {seed}");
        }
    }
}

#[test]
fn the_store_keeps_its_promises_under_random_faults() {
    pass(0);
}

#[test]
fn the_filesystem_keeps_its_promises_under_random_faults() {
    pass(1);
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let report = run(seed, false);
        (report.fingerprint, report.history)
    };
    let traces: Vec<_> = (0..20).map(trace).collect();
    // Another thread has other hash keys and other addresses.
    let replayed = std::thread::spawn(move || (0..20).map(trace).collect::<Vec<_>>());
    for (seed, (first, second)) in traces.iter().zip(replayed.join().unwrap()).enumerate() {
        assert!(*first == second, "seed {seed} went another way the second time");
    }
    assert_ne!(traces[0].0, traces[2].0);
}

#[test]
fn work_spreads_evenly_over_48_nodes_and_idle_nodes_stay_quiet() {
    let measured = scaling::measure(48);
    assert!(measured.linearity() >= 0.8, "{measured:?}");
    assert!(measured.idle_bytes_per_second < 200_000.0, "{measured:?}");
}
