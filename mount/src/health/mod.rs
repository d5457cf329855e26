//! The state of a cluster and its mounts, in the words of the commands for operators.

pub mod diagnosis;
pub mod mount_list;
pub mod report;
pub mod snapshots;
