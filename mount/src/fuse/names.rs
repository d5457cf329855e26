//! Requests that change names, and the entries that the kernel is given.

use std::time::Duration;

use fsmeta::{Attr, Error, Ino, Kind, RenameMode, Result};
use fuser::INodeNo;

use super::Mount;
use super::caller::Caller;
use super::name_cache::Effect;
use super::reply::{Attributes, Entry};
use super::requested_name::Name;

impl Mount {
    pub fn ino(&self, node: INodeNo) -> Ino {
        self.directories.ino(node.0)
    }

    /// Runs `change`, which makes or removes `name`.
    pub async fn change_name<T>(
        &self,
        name: &Name,
        caller: Caller,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.change_names(&[name], Effect::Renew, caller, change).await
    }

    /// Runs `make`, which gives `name` to an inode.
    pub async fn make_name(
        &self,
        name: &Name,
        caller: Caller,
        make: impl Future<Output = Result<Attr>>,
    ) -> Result<Entry> {
        Ok(self.new_entry(self.change_name(name, caller, make).await?, name))
    }

    pub async fn link(&self, ino: Ino, name: Name, caller: Caller) -> Result<Entry> {
        let link = self.filesystem.link(ino, name.parent, &name.bytes);
        self.make_name(&name, caller, link).await.inspect(|_| self.rename_guard.clear())
    }

    pub async fn rename(&self, from: Name, to: Name, mode: RenameMode, by: Caller) -> Result<()> {
        self.rename_guard.end_retry(by.thread);
        let is_exchange = matches!(mode, RenameMode::Exchange);
        let effect = if is_exchange { Effect::Exchange } else { Effect::Move };
        let rename = self.filesystem.rename(from.parent, &from.bytes, to.parent, &to.bytes, mode);
        self.change_names(&[&from, &to], effect, by, rename).await?;
        self.directories.rename(from.place, to.place, is_exchange);
        self.rename_guard.clear();
        Ok(())
    }

    async fn change_names<T>(
        &self,
        names: &[&Name],
        effect: Effect,
        caller: Caller,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.lends_names {
            return change.await;
        }
        for name in names {
            // The listings count on a lookup before each new name, which the loan has saved.
            if !self.listings.under_way(name.parent).is_empty()
                && self.names.is_lent_as_missing(name.place.parent, &name.bytes)
                && let Err(error @ Error::Cluster(_)) = self.find(name).await
            {
                return Err(error);
            }
        }
        let own_change = self.names.begin_change(names, caller.thread);
        own_change.gates().for_each(|node| self.shut_gate(node));
        change.await.inspect(|_| own_change.succeed(effect))
    }

    pub fn forget(&self, node: u64, lookups: u64) {
        self.inodes.forget(Ino(node));
        self.wal_indexes.forget(Ino(node), lookups);
        self.directories.forget(node, lookups);
    }

    /// The reply to a request that made a name.
    pub fn new_entry(&self, attr: Attr, name: &Name) -> Entry {
        self.inodes.hand_over(attr.ino);
        self.entry(attr, name)
    }

    /// For replies that the kernel installs even if an invalidation has overtaken them.
    pub fn unleased(&self, attr: Attr) -> Attributes {
        Attributes { attr, timeout: self.timeouts.attributes }
    }

    pub fn entry(&self, attr: Attr, name: &Name) -> Entry {
        self.wal_indexes.hand_over(attr.ino, &name.bytes);
        let mut attributes = self.unleased(attr);
        if attr.kind == Kind::Directory {
            let node = Ino(self.directories.hand_over(attr.ino, name.place));
            if node != attr.ino {
                // `fuser` sends one number as node id and inode number, so `stat` must ask again.
                attributes =
                    Attributes { attr: Attr { ino: node, ..attr }, timeout: Duration::ZERO };
                self.inodes.forget(attr.ino);
                self.kernel.invalidate_attributes(attr.ino);
            }
        }
        self.failure_log.paths.note(attributes.attr.ino.0, name.subject());
        Entry { attributes, timeout: self.timeouts.entry }
    }
}
