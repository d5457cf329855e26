//! The file `CLUSTER`: how a node finds its cluster when its records cannot be read.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use crate::Address;
use crate::map::ClusterMap;

const NAME: &str = "CLUSTER";
const DRAFT_NAME: &str = "CLUSTER.new";
const MOST_BYTES: u64 = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct ClusterFile {
    pub(super) cluster: u64,
    pub(super) copies: usize,
    pub(super) peers: Vec<Address>,
}

impl ClusterFile {
    pub(super) fn of(map: &ClusterMap) -> Option<Self> {
        let nodes = map.plan.nodes.iter().filter(|node| !node.leaving);
        let peers = nodes.map(|node| node.address.clone()).collect();
        map.is_founded().then(|| Self { cluster: map.cluster, copies: map.plan.copies(), peers })
    }

    /// `None` if it is missing or damaged.
    pub(super) fn read(directory: &Path) -> Option<Self> {
        let mut text = String::new();
        File::open(directory.join(NAME)).ok()?.take(MOST_BYTES).read_to_string(&mut text).ok()?;
        let values = |name| text.lines().filter_map(move |line| line.strip_prefix(name));
        let file = Self {
            cluster: u64::from_str_radix(values("cluster ").next()?, 16).ok()?,
            copies: values("copies ").next()?.parse().ok()?,
            peers: values("peer ").map(|peer| peer.parse().ok()).collect::<Option<_>>()?,
        };
        (file.text() == text).then_some(file)
    }

    pub(super) fn write(&self, directory: &Path) -> io::Result<()> {
        let mut draft = File::create(directory.join(DRAFT_NAME))?;
        draft.write_all(self.text().as_bytes())?;
        draft.sync_data()?;
        fs::rename(directory.join(DRAFT_NAME), directory.join(NAME))?;
        File::open(directory)?.sync_all()
    }

    /// The checksum keeps a flipped bit from sending handshakes to some other host.
    fn text(&self) -> String {
        let mut text = format!("cluster {:016x}\ncopies {}\n", self.cluster, self.copies);
        self.peers.iter().for_each(|peer| _ = writeln!(text, "peer {peer}"));
        format!("{text}checksum {:016x}\n", xxh3_64(text.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_pinned_and_no_damaged_form_is_read() {
        let directory = tempfile::tempdir().unwrap();
        let peers = Address::parse_list("a,[::1]:2").unwrap();
        let file = ClusterFile { cluster: 255, copies: 2, peers };
        file.write(directory.path()).unwrap();
        assert_eq!(ClusterFile::read(directory.path()), Some(file));

        let whole = fs::read(directory.path().join(NAME)).unwrap();
        assert!(whole.starts_with(
            b"cluster 00000000000000ff\ncopies 2\npeer [::1]:2\npeer a:7411\nchecksum "
        ));
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped[..], &whole[..at]] {
                fs::write(directory.path().join(NAME), damaged).unwrap();
                assert_eq!(ClusterFile::read(directory.path()), None, "byte {at}");
            }
        }
    }
}
