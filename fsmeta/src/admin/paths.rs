//! From paths to inodes and back, for operators. Nothing is indexed by inode, so that takes a search.

use std::collections::{BTreeMap, BTreeSet};

use bizur::{Client, Entry, Key};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};

use crate::layout::{EntryTarget, Inode, keys};
use crate::{Error, Ino, Result, namespace, records};

/// Concurrent renames can make a chain of parents look endless.
const DEEPEST: usize = 4096;

/// The directory and the name of some inodes.
type KnownNames = BTreeMap<Ino, (Ino, Bytes)>;

/// The directory at a path from the root. It follows no symbolic links, and no `..`.
pub async fn find_directory(client: &Client, path: &[u8]) -> Result<Ino> {
    let mut ino = Ino::ROOT;
    for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")) {
        namespace::check_name(ino, name)?;
        ino = namespace::find(client, ino, name, None).await?.ok_or(Error::NotFound)?.ino;
    }
    if ino.is_directory() { Ok(ino) } else { Err(Error::NotADirectory) }
}

/// One path from the root for each of these inodes that has any. That of the root is empty.
pub async fn paths_of(client: &Client, files: BTreeSet<Ino>) -> Result<BTreeMap<Ino, Vec<u8>>> {
    let (mut names, mut wanted) = (KnownNames::new(), files.clone());
    wanted.retain(|ino| !ino.is_directory());
    // A file is made in the bucket of its directory, and most stay there.
    for bucket in BTreeSet::from_iter(wanted.iter().map(|ino| ino.bucket())) {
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
