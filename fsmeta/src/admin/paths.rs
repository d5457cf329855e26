//! Finds the path of an inode, for operators. Nothing is indexed that way, so it takes a search.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Client, Entry, Key};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};

use crate::layout::{EntryTarget, Inode, keys};
use crate::{Error, Ino, Result, records};

/// Concurrent renames can make a chain of parents look endless.
const DEEPEST: usize = 4096;

/// The directory and the name of some inodes.
type KnownNames = BTreeMap<Ino, (Ino, Bytes)>;

/// One path from the root for each of these files that has any.
pub async fn paths_of(client: &Client, files: BTreeSet<Ino>) -> Result<BTreeMap<Ino, Vec<u8>>> {
    let (mut names, mut wanted) = (KnownNames::new(), files.clone());
    // A file is made in the bucket of its directory, and most stay there.
    for bucket in BTreeSet::from_iter(files.iter().map(|ino| ino.bucket())) {
        let entries = records::scan_all(client, Key::new(bucket, &[keys::ENTRY][..]));
        search(entries, &mut wanted, &mut names).await?;
    }
    search(client.entries(&[keys::ENTRY]).map_err(Error::from), &mut wanted, &mut names).await?;

    let mut paths = BTreeMap::new();
    for file in files {
        paths.extend(climb(client, file, &mut names).await?.map(|path| (file, path)));
    }
    Ok(paths)
}

async fn climb(client: &Client, mut ino: Ino, names: &mut KnownNames) -> Result<Option<Vec<u8>>> {
    let mut path = Vec::new();
    for _ in 0..DEEPEST {
        if ino == Ino::ROOT {
            return Ok(Some(path));
        }
        if ino.is_directory()
            && !names.contains_key(&ino)
            && let Some(inode) = records::read::<Inode>(client, &keys::inode(ino)).await?
            && let Some(parent) = inode.parent
        {
            let siblings = records::scan_all(client, keys::entries(parent));
            search(siblings, &mut BTreeSet::from([ino]), names).await?;
        }
        let Some((parent, name)) = names.get(&ino) else { break };
        (ino, path) = (*parent, [b"/", &name[..], &path].concat());
    }
    Ok(None)
}

/// Moves what it finds from `wanted` to `names`.
async fn search(
    mut entries: impl Stream<Item = Result<Entry>> + Unpin,
    wanted: &mut BTreeSet<Ino>,
    names: &mut KnownNames,
) -> Result<()> {
    while !wanted.is_empty()
        && let Some(entry) = entries.try_next().await?
    {
        let EntryTarget { ino, .. } = EntryTarget::decode(&entry.record.value)?;
        if wanted.remove(&ino) {
            names.insert(ino, (keys::ino_of(&entry.key)?, keys::name_of(&entry.key)));
        }
    }
    Ok(())
}
