//! One module for each command.

pub mod access;
pub mod backup;
pub mod bench;
pub mod cluster;
pub mod contents;
pub mod demo;
pub mod evict;
pub mod fsck;
pub mod kv;
pub mod locks;
pub mod manual;
pub mod mount;
pub mod node;
pub mod quota;
pub mod restore;
pub mod salvage;
pub mod secret;
pub mod snapshot;
pub mod status;
pub mod top;
pub mod umount;
pub mod volume;
