//! The inodes of snapshots that the kernel holds, and the numbers under which it knows them.
//!
//! A node id is also the inode number that programs see. It is computed, not handed out, so it is
//! the same after the kernel has forgotten it, and on every mount.

use bizur::SnapshotId;
use fsmeta::{Attr, Error, Ino, ReadOnlyView, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fuse::directories::DentryPlace;

/// The node of `/.snapshots`, and the first of a range that ends where aliases begin. Inode numbers
/// would get here after 2^45 files.
pub const ENTRANCE: u64 = 1 << 62;

pub fn is_in_snapshots(number: u64) -> bool {
    number / ENTRANCE == 1
}

/// Differs for any two inodes of one snapshot, and for one inode in any two snapshots. Other pairs
/// meet only by chance, in 62 bits.
pub fn number_of(snapshot: SnapshotId, ino: Ino) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    in_range(snapshot.get().wrapping_mul(ODD) ^ ino.0)
}

fn in_range(number: u64) -> u64 {
    ENTRANCE + number % ENTRANCE
}

/// The inode that a node stands for.
#[derive(Clone)]
pub struct NodeOrigin {
    pub snapshot: SnapshotId,
    pub view: ReadOnlyView,
    pub ino: Ino,
}

/// Exactly what is in the kernel's cache, so the kernel bounds it.
#[derive(Default)]
pub struct SnapshotNodes(Mutex<NodeTable>);

#[derive(Default)]
struct NodeTable {
    nodes: FxHashMap<u64, SnapshotNode>,
    /// The places of the entrance and of the snapshots' roots, which the kernel keeps asking about.
    tops: FxHashMap<u64, DentryPlace>,
}

struct SnapshotNode {
    /// The entrance has none.
    origin: Option<NodeOrigin>,
    /// As the kernel sees them, with node ids for inode numbers.
    attr: Attr,
    /// The replies that named it, less those that the kernel has forgotten.
    lookups: u64,
}

impl SnapshotNodes {
    /// Counts a reply that names an inode at `place`, and returns the attributes for it.
    pub fn hand_over(&self, origin: Option<NodeOrigin>, attr: Attr, place: DentryPlace) -> Attr {
        let mut table = self.0.lock();
        let id = origin.as_ref().map_or(ENTRANCE, |origin| table.id_for(origin));
        if id == ENTRANCE || place.parent == ENTRANCE {
            table.tops.insert(id, place);
        }
        let attr = Attr { ino: Ino(id), parent: attr.parent.and(Some(Ino(place.parent))), ..attr };
        let node = table.nodes.entry(id).or_insert(SnapshotNode { origin, attr, lookups: 0 });
        node.lookups += 1;
        node.attr
    }

    pub fn forget(&self, id: u64, lookups: u64) {
        let mut table = self.0.lock();
        let Some(node) = table.nodes.get_mut(&id) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            table.nodes.remove(&id);
            table.tops.remove(&id);
        }
    }

    pub fn attr(&self, id: u64) -> Result<Attr> {
        self.0.lock().nodes.get(&id).map(|node| node.attr).ok_or(Error::Stale)
    }

    pub fn origin(&self, id: u64) -> Result<NodeOrigin> {
        self.0.lock().nodes.get(&id).and_then(|node| node.origin.clone()).ok_or(Error::Stale)
    }

    /// The attributes of an inode that the kernel holds already.
    pub fn held_attr(&self, origin: &NodeOrigin) -> Option<Attr> {
        let table = self.0.lock();
        table.nodes.get(&table.id_for(origin)).map(|node| node.attr)
    }

    pub fn has_top(&self, place: DentryPlace) -> bool {
        self.0.lock().tops.values().any(|top| *top == place)
    }
}

impl NodeTable {
    /// If its own number is taken, an inode gets the next that is not.
    fn id_for(&self, wanted: &NodeOrigin) -> u64 {
        let is_wanted = |it: &NodeOrigin| (it.snapshot, it.ino) == (wanted.snapshot, wanted.ino);
        let is_another = |node: &SnapshotNode| !node.origin.as_ref().is_some_and(is_wanted);
        let mut id = number_of(wanted.snapshot, wanted.ino);
        while id == ENTRANCE || self.nodes.get(&id).is_some_and(is_another) {
            id = in_range(id + 1);
        }
        id
    }
}

#[cfg(test)]
mod tests {
    use bizur::{Client, ClientOptions, Secret, Server, ServerOptions};
    use fsmeta::Filesystem;

    use super::*;

    #[tokio::test]
    async fn inodes_whose_numbers_meet_stay_apart_until_they_are_forgotten() {
        let (secret, mut options) = (Secret::generate(), ClientOptions::default());
        options.keyspace = fsmeta::KEYSPACE;
        let server =
            Server::start(ServerOptions::new("127.0.0.1:0".parse().unwrap(), secret.clone()));
        let server = server.unwrap();
        let client = Client::connect(&[server.address()], &secret, options).await.unwrap();
        let filesystem = Filesystem::mount(client, fsmeta::Options::default()).await.unwrap();
        let attr = filesystem.getattr(Ino::ROOT).await.unwrap().attr;

        let (nodes, place) = (SnapshotNodes::default(), DentryPlace::new(ENTRANCE, b"name"));
        let hand_over = |snapshot, ino| {
            let origin = NodeOrigin { snapshot, view: filesystem.snapshot(snapshot), ino };
            nodes.hand_over(Some(origin), attr, place).ino.0
        };
        let [one, other] = [1, 2].map(SnapshotId::new);
        let first = hand_over(one, Ino::ROOT);
        let rival = Ino(first ^ number_of(other, Ino(0)));
        assert_eq!(number_of(other, rival), first);
        let second = hand_over(other, rival);
        assert!(second != first && hand_over(other, rival) == second);
        assert_eq!([first, second].map(|id| nodes.origin(id).unwrap().ino), [Ino::ROOT, rival]);

        nodes.forget(first, 1);
        nodes.forget(second, 1);
        assert!(nodes.attr(first).is_err() && nodes.has_top(place));
        nodes.forget(second, 1);
        assert!(nodes.0.lock().nodes.is_empty() && !nodes.has_top(place));
    }
}
