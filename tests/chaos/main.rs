//! Real nodes and mounts, each on a host of its own, under load while things go wrong.
//!
//! A run is a series of episodes: load starts, one fault strikes and ends, load stops, and the
//! histories are checked. `BIZURFS_CHAOS_SECONDS` sets the length, and `BIZURFS_CHAOS_SEED`
//! repeats a run's choices, though not its timing. A failed episode leaves its histories and the
//! logs under `target/tmp`.

mod callers;
mod descriptors;
mod evidence;
mod faults;
mod ledger;
mod names;
mod old_versions;
mod programs;
mod recorder;
mod relay;
mod reshaping;
mod rig;
mod shuttle;
mod snapshots;
mod upgrade;

use std::thread;
use std::time::{Duration, Instant};

use bizurfs_tests::{full_size, require_mounts};

use faults::{BORNE_BY_THE_RELEASE, FAULTS};
use rig::{Rig, Versions};

const SOAK_SECONDS: u64 = 1800;
/// Moving every shard keeps both cores busy, so a long run does it only now and then.
const SECONDS_PER_RESHAPING: u64 = 300;

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// How long to go on after everything has been tried once.
fn length() -> Duration {
    let default = if full_size() { SOAK_SECONDS } else { 0 };
    Duration::from_secs(variable("BIZURFS_CHAOS_SECONDS").unwrap_or(default))
}

fn seed() -> u64 {
    let seed = variable("BIZURFS_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("BIZURFS_CHAOS_SEED={seed}");
    seed
}

#[test]
fn histories_are_linearizable_and_calls_succeed_through_faults() {
    require_mounts!();
    strike_every_fault(Versions::Current);
}

#[test]
fn the_logs_and_status_name_each_fault() {
    require_mounts!();
    let mut seeds = fastrand::Rng::with_seed(seed());
    for (name, fault) in FAULTS {
        on_a_new_cluster(seeds.u64(..), Versions::Current, |rig| {
            rig.requires_signs = true;
            rig.episode(name, fault);
        });
    }
}

#[test]
fn three_nodes_become_nine_and_then_three_others_while_nodes_are_killed() {
    require_mounts!();
    reshape(Versions::Current);
}

#[test]
#[ignore = "needs the release: run scripts/mixed"]
fn a_mixed_cluster_keeps_its_promises_through_faults() {
    require_mounts!();
    strike_every_fault(Versions::Mixed);
}

#[test]
#[ignore = "needs the release: run scripts/mixed"]
fn new_nodes_replace_those_of_a_mixed_cluster() {
    require_mounts!();
    reshape(Versions::Mixed);
}

#[test]
#[ignore = "needs the release: run scripts/mixed"]
fn a_cluster_of_the_release_upgrades_under_load_with_its_mounts_attached() {
    require_mounts!();
    upgrade::upgrade_under_load();
}

#[test]
#[ignore = "needs the release: run scripts/mixed"]
fn a_snapshot_waits_for_old_nodes_and_shuts_out_old_mounts_only_by_force() {
    require_mounts!();
    old_versions::meet_a_snapshot();
}

#[test]
#[ignore = "needs the release: run scripts/mixed"]
fn an_old_mount_cannot_use_what_has_an_acl_or_a_quota() {
    require_mounts!();
    old_versions::meet_acls_and_quotas();
}

fn strike_every_fault(versions: Versions) {
    let mut rig = Rig::start(seed(), length(), versions);
    let end = Instant::now() + length();
    let faults =
        if versions == Versions::Mixed { &FAULTS[..BORNE_BY_THE_RELEASE] } else { &FAULTS };
    for (name, fault) in faults {
        rig.episode(name, fault);
    }
    while Instant::now() < end {
        let (name, fault) = faults[rig.random.usize(..faults.len())];
        if rig.random.u8(..4) == 0 {
            rig.episode(&format!("{name}, with 5% loss"), |scene| {
                scene.cluster.network().lose_packets(5);
                fault(scene);
            });
        } else {
            rig.episode(name, fault);
        }
    }
    rig.finish();
}

fn reshape(versions: Versions) {
    let mut seeds = fastrand::Rng::with_seed(seed());
    for _ in 0..(length().as_secs() / SECONDS_PER_RESHAPING).max(1) {
        on_a_new_cluster(seeds.u64(..), versions, reshaping::replace_every_node);
    }
}

/// A cluster leaves its thread in namespaces that the next one cannot use.
fn on_a_new_cluster(seed: u64, versions: Versions, work: impl FnOnce(&mut Rig) + Send) {
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut rig = Rig::start(seed, Duration::ZERO, versions);
            work(&mut rig);
            rig.finish();
        });
    });
}
