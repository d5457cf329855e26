//! Tests of the `bizurfs` command, on real processes and real mounts.

mod administration;
mod allocator;
mod backups;
mod commands;
mod differing_replicas;
mod disks;
mod end_to_end;
mod errors;
mod formats;
mod harness;
mod healing;
mod load;
mod membership;
mod mounting;
mod networks;
mod object_store;
mod recipes;
mod release;
mod salvage;
mod sharing;
mod snapshots;
mod traffic;
mod tree;
