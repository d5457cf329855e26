//! What mounting asks of the operating system, apart from FUSE itself.

pub mod background;
pub mod helper;
pub mod mount_point;
mod mount_table;
