//! The paths of recently used files, for the log. A failure leaves no way to ask the cluster.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use fsmeta::Ino;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

const NAMES_PER_GENERATION: usize = 1 << 14;
/// Names of different ages can form a loop.
const DEEPEST: usize = 256;

/// What a request is about: a node, or a name in it.
#[derive(Clone, PartialEq)]
pub struct Subject {
    pub node: u64,
    pub name: Option<Arc<[u8]>>,
}

impl Subject {
    pub fn node(node: u64) -> Self {
        Self { node, name: None }
    }
}

pub struct KnownPaths {
    mount_point: PathBuf,
    /// Where each node was last seen: lately, and before that.
    generations: Mutex<[FxHashMap<u64, Subject>; 2]>,
}

impl KnownPaths {
    pub fn new(mount_point: PathBuf) -> Self {
        Self { mount_point, generations: Mutex::default() }
    }

    pub fn note(&self, node: u64, place: Subject) {
        let [young, old] = &mut *self.generations.lock();
        if young.len() == NAMES_PER_GENERATION {
            std::mem::swap(young, old);
            young.clear();
        }
        young.insert(node, place);
    }

    /// A quoted path, which starts at an inode if the rest is forgotten.
    pub fn describe(&self, subject: &Subject) -> String {
        let generations = self.generations.lock();
        let (mut node, mut names) = (subject.node, Vec::from_iter(&subject.name));
        while node != Ino::ROOT.0
            && names.len() < DEEPEST
            && let Some(place) = generations.iter().find_map(|known| known.get(&node))
        {
            names.extend(&place.name);
            node = place.node;
        }
        let start = (node != Ino::ROOT.0).then(|| format!("inode {node}").into());
        let mut path: PathBuf = start.unwrap_or_else(|| self.mount_point.clone());
        path.extend(names.iter().rev().map(|name| OsStr::from_bytes(name)));
        format!("{path:?}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_told_as_far_as_it_is_remembered() {
        let paths = KnownPaths::new("/mnt".into());
        let name = |node, name: &str| Subject { node, name: Some(name.as_bytes().into()) };
        paths.note(2, name(1, "a"));
        paths.note(3, name(2, "b\n"));
        assert_eq!(paths.describe(&name(3, "c")), r#""/mnt/a/b\n/c""#);
        for node in 4..3 * NAMES_PER_GENERATION as u64 {
            paths.note(node, name(1, "other"));
            paths.note(3, name(2, "b"));
        }
        assert_eq!(paths.describe(&Subject::node(3)), r#""inode 2/b""#);
    }
}
