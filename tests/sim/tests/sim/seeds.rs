//! Random runs, and the scaling model.

use bizurfs_sim::run::run;
use bizurfs_sim::scaling;

const SEEDS: u64 = 200;

fn pass(seeds: impl Iterator<Item = u64>) {
    for seed in seeds {
        if let Err(failure) = run(seed, false).result {
            panic!("seed {seed}: {failure}\nReplay it with: scripts/sim {seed}");
        }
    }
}

#[test]
fn the_store_keeps_its_promises_under_random_faults() {
    pass((0..SEEDS).step_by(2));
}

#[test]
fn the_filesystem_keeps_its_promises_under_random_faults() {
    pass((1..SEEDS).step_by(2));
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
