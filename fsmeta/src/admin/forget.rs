//! Dropping an object store that no file needs.

use std::collections::BTreeSet;

use bizur::Client;
use futures_util::TryStreamExt;

use crate::layout::{Extents, Inode, OpenSet, Superblock, Value, keys};
use crate::records::{self, Seen};
use crate::registry::notes;
use crate::{Error, Ino, Result};

const FILES_NAMED: usize = 5;
const SNAPSHOTS_NAMED: usize = 5;
/// The first may have been drawn up before the store ceased to be current.
const BEATS_AWAITED: u64 = 2;

/// Ends all listing and deleting in the store at `url`, which may then be removed, or be gone
/// already. It is refused while new contents go there, or a file has some there, even
/// in a snapshot.
///
/// Nothing in the store is touched, and choosing it again brings it back.
pub async fn forget_store(client: &Client, url: &str) -> Result<()> {
    let refusal = |why| Error::ObjectStore(format!("cannot forget {}: {why}", url.escape_debug()));
    loop {
        let old = records::read_superblock(client).await?;
        let stores = old.as_ref().map(|old| old.positions_of(url)).unwrap_or_default();
        let Some(old) = old.as_ref().filter(|_| !stores.is_empty()) else {
            return Err(refusal(unknown(old.as_deref())));
        };
        if stores.contains(&old.current_store) {
            let remedy = "First choose another place, as with `bizurfs contents cluster`.";
            return Err(refusal(format!("new contents go there\n{remedy}")));
        }
        if let Some(need) = need_for(client, &stores).await? {
            return Err(refusal(need));
        }
        // Afterwards: a snapshot that is taken from now on needs no more than the live files do.
        if let Some(need) = need_of_snapshots(client, &stores).await? {
            return Err(refusal(need));
        }
        let mut new = old.value.clone();
        stores.into_iter().for_each(|store| new.forget_store(store));
        if records::try_commit(client, old.replace_with(&new)).await?.is_some() {
            return Ok(());
        }
    }
}

fn unknown(superblock: Option<&Superblock>) -> String {
    let stores = superblock.into_iter().flat_map(Superblock::stores_in_use);
    match &Vec::from_iter(stores.map(|(_, url)| url.escape_debug().to_string()))[..] {
        [] => "this filesystem uses no object store".into(),
        known => format!("this filesystem does not use it\nIt uses {}.", known.join(", ")),
    }
}

/// Who still needs the stores, and what to do about it. Writers are asked first: when they have
/// finished, their blobs are in the files.
async fn need_for(client: &Client, stores: &[u16]) -> Result<Option<String>> {
    let mut open_sets = Vec::new();
    for mount in notes::read_afresh(client, BEATS_AWAITED, |_| true).await? {
        let (host, path) = (&mount.record.host, &mount.record.mount_point);
        if mount.note.writing_to.iter().any(|store| stores.contains(store)) {
            return Ok(Some(format!(
                "the mount on {path:?} of {host:?} is still writing to it\n\
                 Try again when it has finished, or another mount has evicted it."
            )));
        }
        open_sets.extend(records::read::<OpenSet>(client, &keys::open_set(mount.id)).await?);
    }

    let needy = needy_files(client, stores, &open_sets, FILES_NAMED + 1).await?;
    Ok(needy.first().map(|first| {
        let named = Vec::from_iter(needy.iter().take(FILES_NAMED).map(Ino::to_string)).join(", ");
        let more = if needy.len() > FILES_NAMED { " and more" } else { "" };
        format!(
            "files still have contents there: inode {named}{more}\n\
             Replace each with a copy of itself, or remove and close it. \
             `find MOUNT -inum {first}` shows its name."
        )
    }))
}

async fn need_of_snapshots(client: &Client, stores: &[u16]) -> Result<Option<String>> {
    let mut names = Vec::new();
    for snapshot in client.snapshots().await?.snapshots() {
        match needy_files(&client.at(snapshot.id), stores, &[], 1).await {
            Ok(needy) => names.extend(needy.first().map(|_| format!("{:?}", snapshot.name))),
            Err(Error::Cluster(bizur::Error::NoSuchSnapshot)) => {}
            Err(error) => return Err(error),
        }
    }
    let Some(last) = names.last() else { return Ok(None) };
    let named = match names.split_at_checked(SNAPSHOTS_NAMED) {
        Some((first, rest @ [_, _, ..])) => {
            format!("{} and {} more, up to {last}", first.join(", "), rest.len())
        }
        _ => names.join(", "),
    };
    Ok(Some(format!(
        "snapshots still have contents there: {named}\n\
         Delete them with `bizurfs snapshot delete`, or wait until the schedule has."
    )))
}

/// At most `enough` files that have a name or may be open, and have contents in the stores.
async fn needy_files(
    client: &Client,
    stores: &[u16],
    open_sets: &[Seen<OpenSet>],
    enough: usize,
) -> Result<BTreeSet<Ino>> {
    let mut needy = BTreeSet::new();
    let mut chunks = client.entries(&[keys::CHUNK]);
    while needy.len() < enough
        && let Some(entry) = chunks.try_next().await?
    {
        let (ino, chunk) = (keys::ino_of(&entry.key)?, Extents::decode(&entry.record.value)?);
        if needy.contains(&ino) || !chunk.blobs().iter().any(|blob| stores.contains(&blob.store)) {
            continue;
        }
        if let Some(inode) = records::read::<Inode>(client, &keys::inode(ino)).await?
            && chunk.span().start < inode.size
            && (inode.links > 0 || open_sets.iter().any(|open| open.may_contain(ino)))
        {
            needy.insert(ino);
        }
    }
    Ok(needy)
}
