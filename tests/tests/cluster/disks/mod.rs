//! Power cuts, full disks and corrupt files, under real nodes.

mod corrupt;
mod files;
mod full;
mod image;
mod power_cuts;
