//! Reading and changing attributes.

mod acls;
mod description;
mod xattrs;

use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Scan, Transaction};
use futures_util::future::{OptionFuture, join};

pub use self::acls::inherit_acls;
use self::description::Described;
pub use self::description::describe;
pub use self::xattrs::{get_xattr, list_xattrs};
use crate::contents::{FileWriter, WriteBack};
use crate::guesses::Guesses;
use crate::layout::{Inode, keys};
use crate::open_files::OpenFiles;
use crate::quotas::Quotas;
use crate::records::{self, Seen, Steps};
use crate::retry::ConflictBackoff;
use crate::{Attr, Error, Ino, Result, SetAttr, SetTime, Stamp, Stat};

/// A local filesystem's clock ticks about this often, so programs expect no finer change times.
const CLOCK_TICK: Duration = Duration::from_millis(4);

/// Enough for most directories, and little to waste on those that are only looked at.
const FIRST_ENTRIES: usize = 32;

/// Shows and changes attributes as if this mount's buffered writes were committed.
pub struct InodeAttributes {
    client: Client,
    files: Arc<OpenFiles>,
    guesses: Arc<Guesses>,
    write_back: Arc<WriteBack>,
    writer: Arc<FileWriter>,
    quotas: Arc<Quotas>,
}

impl InodeAttributes {
    pub fn new(
        client: Client,
        files: Arc<OpenFiles>,
        guesses: Arc<Guesses>,
        write_back: Arc<WriteBack>,
        writer: Arc<FileWriter>,
        quotas: Arc<Quotas>,
    ) -> Self {
        Self { client, files, guesses, write_back, writer, quotas }
    }

    pub async fn getattr(&self, ino: Ino) -> Result<Stat> {
        Ok(self.getattr_with_stamp(ino).await?.0)
    }

    pub async fn getattr_with_stamp(&self, ino: Ino) -> Result<(Stat, Stamp)> {
        if let Some(file) = self.files.get(ino) {
            self.write_back.commit_gathered(&file).await;
        }
        let buffered = self.files.buffered(ino);
        let Described { mut stat, stamp, .. } = self.describe(ino).await?;
        buffered.apply_to(&mut stat.attr);
        if !buffered.is_empty() {
            // Their commit may fail, and no recall would tell.
            stat.fresh_for = Duration::ZERO;
        }
        Ok((stat, stamp))
    }

    pub async fn setattr(&self, ino: Ino, change: SetAttr) -> Result<Attr> {
        let times = [change.atime, change.mtime];
        if times.iter().any(|time| matches!(time, Some(SetTime::At(time)) if !time.is_valid())) {
            return Err(Error::Invalid);
        }
        let mut attr = if let Some(size) = change.size {
            self.writer.truncate(&self.files.pin(ino), size, change).await?.attr(ino)
        } else if let Some(inode) = self.change_with_writes(ino, change).await? {
            inode.attr(ino)
        } else {
            self.change_attributes(ino, &change).await?
        };
        self.files.buffered(ino).apply_to(&mut attr);
        Ok(attr)
    }

    async fn describe(&self, ino: Ino) -> Result<Described> {
        // Whoever looks at a directory is likely to look into it next.
        let is_new = ino.is_directory() && self.client.is_worth_prefetching(ino.bucket());
        let entries = OptionFuture::from(is_new.then(|| Box::pin(self.prefetch_entries(ino))));
        let described = join(describe(&self.client, ino), entries).await.0?;
        if described.inode.links > 0 && described.stat.fresh_for.is_zero() {
            self.guesses.note(ino, described.inode);
        }
        if described.inode.project().is_some() {
            self.quotas.note_inode(ino, &described.inode);
        }
        Ok(described)
    }

    /// Leaves a directory's first entries in the client's cache. A failure is left to whoever needs them.
    async fn prefetch_entries(&self, ino: Ino) {
        let scan =
            Scan::prefix(keys::entries(ino)).limit(FIRST_ENTRIES).link(keys::entry_to_inode());
        self.client.scan(&scan).await.ok();
    }

    /// `None` if no writes were buffered, and so nothing was changed.
    async fn change_with_writes(&self, ino: Ino, change: SetAttr) -> Result<Option<Inode>> {
        let Some(file) = self.files.get_dirty(ino) else { return Ok(None) };
        self.write_back.flush_with_attributes(&file, change).await
    }

    async fn change_attributes(&self, ino: Ino, change: &SetAttr) -> Result<Attr> {
        let mut backoff = ConflictBackoff::new(&self.client);
        // A directory's attributes are more than its inode.
        let guess = (!ino.is_directory()).then(|| self.guesses.take(ino)).flatten();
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
            new.set(change, records::now(&self.client));
            let mut after = Attr { nlink: before.nlink, ..new.attr(ino) };
            let mut transaction = Transaction::new().update(ino, &old, &new).even_when_full();
            if change.mtime.is_none() {
                after.mtime = before.mtime;
            } else if ino.is_directory() {
                transaction = transaction.delete(keys::entries_changed(ino));
            }
            if let Some(committed) = records::try_commit(&self.client, transaction).await? {
                self.guesses.note_own_change(ino, new, &committed);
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
        let own_change = || self.files.get(ino)?.state.lock().own_change();
        (change.mode.is_some() || change.uid.is_some() || change.gid.is_some())
            && change.atime.or(change.mtime).is_none()
            && (Inode { ctime: old.ctime, ..new }) == old.value
            && own_change().is_some_and(|(version, at)| {
                version == old.version && self.client.runtime().now() < at + CLOCK_TICK
            })
    }
}
