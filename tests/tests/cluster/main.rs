//! Tests of the `bizurfs` command, on real processes and real mounts.

mod disks;
mod harness;
mod object_store;
