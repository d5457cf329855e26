//! What an inode's stored records add up to.

use bizur::Client;

use crate::layout::{Inode, decode_counter, keys};
use crate::records::{self, Seen};
use crate::{Error, Ino, Result, Stamp, Stat, Timestamp};

/// An inode, and the attributes that it and a directory's other records add up to.
pub struct Described {
    pub inode: Seen<Inode>,
    pub stat: Stat,
    pub stamp: Stamp,
}

pub async fn describe(client: &Client, ino: Ino) -> Result<Described> {
    let directory_keys =
        ino.is_directory().then(|| [keys::entries_changed(ino), keys::subdirectories(ino)]);
    let wanted = [keys::inode(ino)].into_iter().chain(directory_keys.into_iter().flatten());
    let snapshot = records::read_together(client, wanted).await?;
    let record = |index: usize| snapshot.records.get(index).and_then(Option::as_ref);

    let inode = Seen::<Inode>::decode(record(0).ok_or(Error::Stale)?)?;
    let mut attr = inode.attr(ino);
    if let Some(changed) = Seen::<Timestamp>::decode_optional(record(1))? {
        attr.mtime = changed.value;
        attr.ctime = attr.ctime.max(changed.value);
    }
    if let Some(counter) = record(2).filter(|_| inode.links > 0) {
        let subdirectories = decode_counter(&counter.value)?.clamp(0, i32::MAX.into());
        attr.nlink = attr.nlink.saturating_add(subdirectories as u32);
    }
    let stamp = Stamp([0, 1].map(|index| record(index).map(|record| record.version)));
    Ok(Described { inode, stat: Stat { attr, fresh_for: snapshot.fresh_for }, stamp })
}
