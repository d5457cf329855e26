//! The public API, against servers in this process that talk over loopback.

mod blobs;
mod cluster;
mod faults;
mod limits;
#[path = "../../examples/lock_manager.rs"]
mod lock_manager;
mod records;
mod refusals;
#[path = "../../examples/service_locator.rs"]
mod service_locator;
mod snapshots;
mod volumes;

#[test]
fn the_lock_manager_example_runs() {
    lock_manager::main().unwrap();
}

#[test]
fn the_service_locator_example_runs() {
    service_locator::main().unwrap();
}
