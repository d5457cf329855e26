//! Kills a mount while it does nothing but move a directory between two parents.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use bizurfs_tests::wait_until;

use crate::rig::Scene;

const CARGO: &str = "what the moving directory holds";

pub fn kill_mount(scene: &mut Scene) {
    let home = format!("shuttle-{:x}", scene.random.u64(..));
    let stops = ["left", "right"].map(|side| format!("{home}/{side}/shuttle"));
    let seen = stops.clone().map(|stop| scene.bystander.join(stop));
    let moved = stops.map(|stop| scene.exposed.join(stop));
    fs::create_dir_all(&seen[0]).unwrap();
    fs::create_dir(seen[1].parent().unwrap()).unwrap();
    fs::write(seen[0].join("cargo"), CARGO).unwrap();

    let trips = AtomicUsize::new(0);
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let mut at = 0;
            while fs::rename(&moved[at], &moved[1 - at]).is_ok() {
                at = 1 - at;
                trips.fetch_add(1, Ordering::SeqCst);
            }
        });
        wait_until("a few renames", || trips.load(Ordering::SeqCst) > 4 || mover.is_finished());
        scene.linger(50);
        let failed_early = mover.is_finished();
        scene.callers.excuse_errors();
        scene.exposed.kill();
        assert!(!failed_early, "a rename failed before its mount was killed");
    });

    // The last rename may still land, but only once: so if `left` did not change while we looked
    // at `right`, both were seen at one instant.
    let [left, right, left_again] = [0, 1, 0].map(|stop| seen[stop].try_exists().unwrap());
    assert!(left != left_again || left != right, "half a rename: left {left}, right {right}");
    let cargo =
        [0, 1, 0].iter().find_map(|&stop| fs::read_to_string(seen[stop].join("cargo")).ok());
    assert_eq!(cargo.as_deref(), Some(CARGO));

    scene.callers.advance();
    scene.require_status("is silent");
    scene.exposed.remount();
}
