//! What the clients of a run do, and how it is judged afterwards.

mod blobs;
mod crew;
mod files;
mod fs_caller;
mod kernel;
mod open_file;
mod program;
mod quotas;
mod records;
mod snapshot_files;
mod snapshots;
mod tenancy;

use std::time::Duration;

pub(crate) use crew::Crew;
pub(crate) use files::Files;
pub use files::{assert_nothing_lasts, miniature};
pub use fs_caller::{FsCaller, Sighting};
pub(crate) use records::Records;
pub use snapshots::SnapshotHabits;
pub(crate) use snapshots::start_keeper;
pub(crate) use tenancy::Tenancy;

use crate::check::Verdict;
use crate::world::{Caller, World};

/// A run with fewer answered calls than this has shown nothing.
pub(crate) const LEAST_ANSWERED: usize = 25;

pub(crate) trait Load {
    /// Puts a new client to work.
    fn start(&mut self, caller: &Caller, crew: &mut Crew);

    /// Judges the run, on a healthy cluster of `nodes` on which the work has stopped.
    fn audit(&mut self, world: &mut World, auditor: &Caller, nodes: &[usize]) -> Verdict;

    /// The calls of the history.
    fn lines(&self) -> Vec<(Duration, String)>;

    /// When snapshots were created and deleted.
    fn snapshot_lines(&self) -> Vec<(Duration, String)>;
}
