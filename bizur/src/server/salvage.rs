//! The data of a lone node that serves what stopped nodes' directories still hold.

use std::io;
use std::path::{Path, PathBuf};

use super::ServerError;
use super::options::SHARDS;
use crate::Address;
use crate::protocol::merge::{self, Coverage, Survivor};
use crate::storage::{NodeData, StorageError};

/// The data, and a sentence on each thing that it may lack.
pub(super) fn open(
    directories: &[PathBuf],
    address: &Address,
) -> Result<(NodeData, Vec<String>), ServerError> {
    let (mut parts, mut survivors, mut gaps) = (Vec::new(), Vec::new(), Vec::new());
    for path in directories {
        let (data, losses) =
            NodeData::open_for_salvage(path).map_err(|error| advise(path, error))?;
        let survivor = Survivor::new(data.records.clone(), !losses.is_empty());
        survivors.push(survivor.map_err(|cause| data.failure(&cause))?);
        parts.push(data);
        gaps.extend(losses.iter().map(|loss| format!("{path:?} is damaged: {loss}")));
        let unnamed =
            NodeData::set_aside_in(path).into_iter().filter(|it| !directories.contains(it));
        gaps.extend(unnamed.map(|kept| format!("{kept:?} has earlier files; name it too")));
    }
    require_one_cluster(directories, &survivors)?;

    let failed = |cause: io::Error| StorageError::Unreadable(cause.to_string());
    let Coverage { absent, uncertain } = merge::coverage(&survivors, SHARDS).map_err(failed)?;
    if absent > 0 {
        gaps.push(format!("{absent} of the {SHARDS} shards were only on other nodes"));
    }
    if uncertain > 0 {
        gaps.push(format!(
            "for {uncertain} of the {SHARDS} shards these are no whole majority of the copies, so \
             the last changes, and those made while these nodes were away, may be missing"
        ));
    }
    let records = merge::merge(&survivors, SHARDS, address).map_err(failed)?;
    Ok((NodeData::joining(records, parts), gaps))
}

fn advise(path: &Path, error: StorageError) -> ServerError {
    let StorageError::NotADataDirectory(_) = error else { return error.into() };
    let advice = match NodeData::set_aside_in(path).last() {
        Some(kept) => format!("but {kept:?} has its earlier files"),
        None => "which has a file `FORMAT` or `journal-a`".into(),
    };
    ServerError::Stopped(format!("{path:?} is not a node's data directory, {advice}"))
}

fn require_one_cluster(directories: &[PathBuf], survivors: &[Survivor]) -> Result<(), ServerError> {
    let mut named =
        directories.iter().zip(survivors).filter_map(|(path, it)| Some((path, it.cluster()?)));
    let first = named.next();
    match first.and_then(|first| Some((first, named.find(|other| other.1 != first.1)?))) {
        None => Ok(()),
        Some(((one, ours), (other, theirs))) => Err(ServerError::Stopped(format!(
            "{one:?} is of cluster {ours:016x}, but {other:?} is of cluster {theirs:016x}; name \
             the directories of only one"
        ))),
    }
}
