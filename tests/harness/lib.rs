//! A harness for tests on real `bizurfs` processes and real mounts.
//!
//! A [`Sandbox`] owns everything that a test starts, and a [`Cluster`] is a sandbox with nodes in
//! it. Every call blocks until its effect is visible and panics on failure.

mod cluster;
mod environment;
mod files;
mod janitor;
mod metrics;
mod mount;
mod network;
mod outcome;
mod process;
mod random;
mod sandbox;
mod wait;

pub use cluster::{Cluster, ClusterBuilder};
pub use environment::{binary, can_mount, full_size, installed, keep_descriptors_private, skip};
pub use files::{files_under, with_checksums};
pub use metrics::{http_get, metric};
pub use mount::{Mount, is_mounted};
pub use network::Network;
pub use outcome::{Outcome, refused, run};
pub use process::Process;
pub use random::random_bytes;
pub use sandbox::Sandbox;
pub use wait::{PATIENCE, wait_for, wait_until};
