//! The node ids under which the kernel knows directories.
//!
//! The kernel allows a directory one place in its tree. If a lookup shows that another mount has
//! moved one, it tries to follow, and fails the call with `ESTALE` when the old parent is busy or
//! any rename is under way, the caller's own included. So a directory that turns up under another
//! parent gets an alias: a second node id, which the kernel takes for another directory.

use std::hash::BuildHasher;

use fsmeta::Ino;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// Any other node id of the live tree is an inode number, but for that of a mounted subdirectory.
const FIRST_ALIAS: u64 = 1 << 63;

/// A name in the kernel's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DentryPlace {
    pub parent: u64,
    name_hash: u64,
}

impl DentryPlace {
    pub fn new(parent: u64, name: &[u8]) -> DentryPlace {
        DentryPlace { parent, name_hash: FxBuildHasher.hash_one(name) }
    }
}

/// Every directory in the kernel's cache, so the kernel bounds it.
pub struct Directories {
    /// What node 1 stands for.
    top: Ino,
    tree: Mutex<DirectoryTree>,
}

#[derive(Default)]
struct DirectoryTree {
    nodes: FxHashMap<u64, DirectoryNode>,
    /// The node that was last reported at each place.
    occupants: FxHashMap<DentryPlace, u64>,
    aliases: FxHashMap<Ino, Vec<u64>>,
    aliases_made: u64,
}

struct DirectoryNode {
    ino: Ino,
    place: DentryPlace,
    /// The replies that named it, less those that the kernel has forgotten.
    lookups: u64,
}

impl Directories {
    pub fn new(top: Ino) -> Self {
        Self { top, tree: Mutex::default() }
    }

    /// The inode that a node id stands for.
    pub fn ino(&self, node: u64) -> Ino {
        if node < FIRST_ALIAS {
            return if node == Ino::ROOT.0 { self.top } else { Ino(node) };
        }
        self.tree.lock().nodes.get(&node).map_or(Ino(node), |alias| alias.ino)
    }

    /// Whether the node is a directory.
    pub fn knows(&self, node: u64) -> bool {
        node == Ino::ROOT.0 || self.tree.lock().nodes.contains_key(&node)
    }

    pub fn has(&self, place: DentryPlace) -> bool {
        self.tree.lock().occupants.contains_key(&place)
    }

    /// Whether the kernel knows this node under another name.
    pub fn is_elsewhere(&self, node: u64, place: DentryPlace) -> bool {
        self.tree.lock().nodes.get(&node).is_some_and(|node| node.place != place)
    }

    pub fn has_alias(&self, ino: Ino) -> bool {
        self.tree.lock().aliases.contains_key(&ino)
    }

    /// The node id for a reply that reports the directory `ino` at `place`.
    pub fn hand_over(&self, ino: Ino, place: DentryPlace) -> u64 {
        let mut tree = self.tree.lock();
        let id =
            tree.known_under(ino, place.parent).unwrap_or_else(|| tree.unused_id(ino, self.top));
        tree.nodes.entry(id).or_insert(DirectoryNode { ino, place, lookups: 0 }).lookups += 1;
        tree.put(id, place);
        id
    }

    /// Follows a rename of our own, after which the kernel moves whatever it had at `from`.
    pub fn rename(&self, from: DentryPlace, to: DentryPlace, is_exchange: bool) {
        let mut tree = self.tree.lock();
        let (moved, displaced) = (tree.occupants.remove(&from), tree.occupants.remove(&to));
        if let Some(id) = moved {
            tree.put(id, to);
        }
        if let Some(id) = displaced.filter(|_| is_exchange) {
            tree.put(id, from);
        }
    }

    pub fn forget(&self, id: u64, lookups: u64) {
        let mut tree = self.tree.lock();
        let Some(node) = tree.nodes.get_mut(&id) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups > 0 {
            return;
        }
        let (ino, place) = (node.ino, node.place);
        tree.nodes.remove(&id);
        tree.vacate(id, place);
        if let Some(aliases) = tree.aliases.get_mut(&ino) {
            aliases.retain(|&alias| alias != id);
            if aliases.is_empty() {
                tree.aliases.remove(&ino);
            }
        }
    }
}

impl DirectoryTree {
    fn known_under(&self, ino: Ino, parent: u64) -> Option<u64> {
        let mut ids = [&ino.0].into_iter().chain(self.aliases.get(&ino).into_iter().flatten());
        ids.find(|id| self.nodes.get(id).is_some_and(|node| node.place.parent == parent)).copied()
    }

    /// Other mounts' moves can put the `top` beneath a directory that the kernel has beneath it.
    fn unused_id(&mut self, ino: Ino, top: Ino) -> u64 {
        if ino != top && !self.nodes.contains_key(&ino.0) {
            return ino.0;
        }
        let alias = FIRST_ALIAS + self.aliases_made;
        self.aliases_made += 1;
        self.aliases.entry(ino).or_default().push(alias);
        alias
    }

    fn put(&mut self, id: u64, place: DentryPlace) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        let old = std::mem::replace(&mut node.place, place);
        if old != place {
            self.vacate(id, old);
        }
        self.occupants.insert(place, id);
    }

    fn vacate(&mut self, id: u64, place: DentryPlace) {
        if self.occupants.get(&place) == Some(&id) {
            self.occupants.remove(&place);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: Ino = Ino(0x3_0001);
    const OTHER: Ino = Ino(0x5_0002);

    #[test]
    fn a_directory_has_one_node_per_parent_until_the_kernel_forgets() {
        let directories = Directories::new(Ino::ROOT);
        assert_eq!(directories.hand_over(ONE, DentryPlace::new(7, b"old")), ONE.0);
        assert_eq!(directories.hand_over(ONE, DentryPlace::new(7, b"new")), ONE.0);
        let alias = directories.hand_over(ONE, DentryPlace::new(8, b"new"));
        assert!(alias != ONE.0 && directories.ino(alias) == ONE && directories.has_alias(ONE));
        assert_eq!(directories.hand_over(ONE, DentryPlace::new(8, b"new")), alias);
        assert_eq!(directories.hand_over(ONE, DentryPlace::new(7, b"new")), ONE.0);

        directories.forget(alias, 1);
        assert!(directories.has_alias(ONE));
        directories.forget(alias, 1);
        directories.forget(ONE.0, 3);
        let tree = directories.tree.lock();
        assert!(tree.nodes.is_empty() && tree.occupants.is_empty() && tree.aliases.is_empty());
    }

    #[test]
    fn our_own_renames_need_no_alias() {
        let directories = Directories::new(Ino::ROOT);
        let [first, second, third] = [7, 8, 9].map(|parent| DentryPlace::new(parent, b"name"));
        directories.hand_over(ONE, first);
        directories.hand_over(OTHER, third);
        directories.rename(first, second, false);
        directories.rename(second, third, true);
        assert_eq!(directories.hand_over(ONE, third), ONE.0);
        assert_eq!(directories.hand_over(OTHER, second), OTHER.0);
    }
}
