//! The deterministic simulator and the history checkers.
//!
//! A [`world::World`] runs the shipped nodes, clients and `fsmeta` in virtual time. [`run::run`]
//! puts one under a [`load`] and a storm of faults drawn from a seed. [`check`] judges what the
//! callers saw, here and in the chaos tests on real processes.

mod chance;
pub mod check;
pub mod load;
pub mod run;
pub mod scaling;
pub mod world;
