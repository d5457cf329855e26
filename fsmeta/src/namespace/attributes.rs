//! Reading and changing attributes.

use std::time::Duration;

use bizur::{Committed, Transaction};
use futures_util::future::{OptionFuture, join};

use crate::filesystem::Mount;
use crate::layout::{Inode, decode_counter, keys};
use crate::records::{self, Seen, Steps};
use crate::retry::ConflictBackoff;
use crate::{Attr, Error, Filesystem, Ino, Kind, Result, SetAttr, SetTime, Stamp, Stat, Timestamp};

/// A local filesystem's clock ticks about this often, so programs expect no finer change times.
const CLOCK_TICK: Duration = Duration::from_millis(4);

/// An inode, and the attributes that it and a directory's other records add up to.
struct Described {
    inode: Seen<Inode>,
    stat: Stat,
    stamp: Stamp,
}

impl Filesystem {
    /// An inode's attributes.
    pub async fn getattr(&self, ino: Ino) -> Result<Stat> {
        Ok(self.getattr_with_stamp(ino).await?.0)
    }

    /// An inode's attributes and its stamp, as of one instant.
    pub async fn getattr_with_stamp(&self, ino: Ino) -> Result<(Stat, Stamp)> {
        self.mount.commit_gathered(ino).await;
        let buffered = self.mount.buffered(ino);
        let Described { mut stat, stamp, .. } = self.mount.describe(ino).await?;
        buffered.apply_to(&mut stat.attr);
        if !buffered.is_empty() {
            // Their commit may fail, and no recall would tell.
            stat.fresh_for = Duration::ZERO;
        }
        Ok((stat, stamp))
    }

    /// Changes attributes atomically, after any buffered writes.
    pub async fn setattr(&self, ino: Ino, change: SetAttr) -> Result<Attr> {
        let times = [change.atime, change.mtime];
        if times.iter().any(|time| matches!(time, Some(SetTime::At(time)) if !time.is_valid())) {
            return Err(Error::Invalid);
        }
        let mount = &self.mount;
        let mut attr = if let Some(size) = change.size {
            mount.truncate(&mount.files.pin(ino), size, change).await?.attr(ino)
        } else if let Some(inode) = mount.flush_with_attributes(ino, change).await? {
            inode.attr(ino)
        } else {
            mount.change_attributes(ino, &change).await?
        };
        mount.buffered(ino).apply_to(&mut attr);
        Ok(attr)
    }
}

impl Mount {
    async fn describe(&self, ino: Ino) -> Result<Described> {
        let directory_keys =
            ino.is_directory().then(|| [keys::entries_changed(ino), keys::subdirectories(ino)]);
        let wanted = [keys::inode(ino)].into_iter().chain(directory_keys.into_iter().flatten());
        // Whoever looks at a directory is likely to look into it next.
        let is_new = ino.is_directory() && self.client.is_worth_prefetching(ino.bucket());
        let entries = OptionFuture::from(is_new.then(|| Box::pin(self.prefetch_entries(ino))));
        let snapshot = join(records::read_together(&self.client, wanted), entries).await.0?;
        let record = |index: usize| snapshot.records.get(index).and_then(Option::as_ref);

        let inode = Seen::<Inode>::decode(record(0).ok_or(Error::Stale)?)?;
        if inode.links > 0 && snapshot.fresh_for.is_zero() {
            self.guesses.note(ino, inode);
        }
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

    async fn change_attributes(&self, ino: Ino, change: &SetAttr) -> Result<Attr> {
        let mut backoff = ConflictBackoff::new(&self.client);
        // A directory's attributes are more than its inode.
        let guess = (!ino.is_directory()).then(|| self.guesses.take(&self.client, ino)).flatten();
        let mut guess = guess.filter(|guess| !self.is_redundant(ino, guess, change));
        loop {
            let (old, before) = match guess.take() {
                Some(guess) => (guess, guess.attr(ino)),
                None => self.describe(ino).await.map(|it| (it.inode, it.stat.attr))?,
            };
            if self.is_redundant(ino, &old, change) {
                return Ok(before);
            }
            // A directory's change time may be that of its entries, by a clock that is ahead.
            let mut new = Inode { ctime: before.ctime, ..old.value };
            new.set(change, self.timestamp());
            let mut after = Attr { nlink: before.nlink, ..new.attr(ino) };
            let mut transaction = Transaction::new().update(ino, &old, &new).even_when_full();
            if change.mtime.is_none() {
                after.mtime = before.mtime;
            } else if ino.is_directory() {
                transaction = transaction.delete(keys::entries_changed(ino));
            }
            if let Some(committed) = records::try_commit(&self.client, transaction).await? {
                self.note_own_change(ino, new, &committed);
                return Ok(after);
            }
            backoff.wait().await;
        }
    }

    /// Whether `change` repeats an open file's mode or owner, as `tar` and `cp -p` do, so soon after
    /// this mount's last change of it that the change time need not move either.
    fn is_redundant(&self, ino: Ino, old: &Seen<Inode>, change: &SetAttr) -> bool {
        let mut new = old.value;
        new.set(change, old.ctime);
        let own_change = || self.files.get(ino)?.state.lock().own_change;
        (change.mode.is_some() || change.uid.is_some() || change.gid.is_some())
            && change.atime.or(change.mtime).is_none()
            && (Inode { ctime: old.ctime, ..new }) == old.value
            && own_change().is_some_and(|(version, at)| {
                version == old.version && self.uptime() < at + CLOCK_TICK
            })
    }

    /// Lets the next operation on a file build on what this mount has just made of it.
    pub(crate) fn note_own_change(&self, ino: Ino, inode: Inode, committed: &Committed) {
        let Some(version) = committed.version(ino.bucket()).filter(|_| inode.kind == Kind::File)
        else {
            return;
        };
        self.guesses.note(ino, Seen { version, value: inode });
        if let Some(file) = self.files.get(ino) {
            file.state.lock().own_change = Some((version, self.uptime()));
        }
    }
}
