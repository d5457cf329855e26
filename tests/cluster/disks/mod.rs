//! Power cuts, full disks and corrupt files, under real nodes.

mod corrupt;
mod files;
mod full;
pub mod image;
mod many_files;
mod power_cuts;
mod stalled;
mod starting;
