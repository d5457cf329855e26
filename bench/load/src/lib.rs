//! The load that the benchmark puts on every system alike, and the report of it.
//!
//! `bizurfs bench kv` and the driver of the peers both link this crate, so one generator drives all
//! that we compare. It must not depend on any of them.

pub mod file_names;
pub mod key_value;
pub mod report;
