//! Lookups and `getattr`, and the timeouts that their replies may carry.

use std::mem::replace;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fsmeta::{Attr, Error, Handle, Ino, Kind, Result, Stat};
use fuser::INodeNo;
use futures_util::FutureExt;

use super::Mount;
use super::attribute_cache::Read;
use super::caller::Caller;
use super::name_cache::Finding;
use super::reply::{Attributes, Entry, Found};
use super::requested_name::Name;

/// The lease on a directory, as it was before one of its names was read.
#[derive(Clone, Copy)]
struct Lease {
    tenure: u64,
    read: Read,
}

impl Mount {
    pub async fn lookup(&self, name: Name, caller: Caller) -> Result<Found> {
        let asked = Instant::now();
        let (lease, parent) = (self.lease_on_names(&name, asked), name.place.parent);
        let stat = match self.find(&name).await {
            Err(Error::NotFound) => {
                self.rename_guard.end_retry(caller.thread);
                return Ok(Found::Nothing { timeout: self.lend_name(&name, None, lease) });
            }
            found => found?,
        };
        let (attr, ino) = (stat.attr, stat.attr.ino);
        let is_lent_elsewhere = self.names.is_lent_elsewhere(ino, parent, &name.bytes)
            // An error for a directory that the kernel has here would detach the mounts beneath it.
            && !self.directories.has(name.place);
        if self.rename_guard.refuses(caller, &attr, name.place, is_lent_elsewhere).await {
            return Err(Error::Stale);
        }
        // An invalidation misses an inode that the kernel has yet to create from this reply.
        let is_held = self.inodes.hand_over(ino);
        let has_moved =
            attr.kind == Kind::Directory && self.directories.is_elsewhere(ino.0, name.place);
        let mut entry = self.entry(attr, &name);
        if entry.attributes.attr.ino != ino {
            return Ok(Found::Entry(entry));
        }
        if has_moved && self.lends_names {
            self.names.note_move(parent, &name.bytes, ino, Instant::now());
            self.shut_gate(parent);
        }
        let timeout = self.lend_found(&name, &attr, lease);
        entry.timeout = entry.timeout.max(timeout);
        if is_held && self.may_lend_attributes(&attr, timeout) {
            entry.attributes = self.leased(stat, Some(parent), asked);
        }
        Ok(Found::Entry(entry))
    }

    /// A lookup for a listing, if that costs no request and the name may be lent. The listing's page
    /// may be old, so it only says which names to try.
    pub fn lend_if_cached(&self, name: &Name, listed: Ino) -> Option<Entry> {
        let asked = Instant::now();
        let lease = self.lease_on_names(name, asked)?;
        let stat = self.filesystem.lookup(name.parent, &name.bytes).now_or_never()?.ok()?;
        let attr = Some(stat.attr).filter(|attr| attr.ino == listed)?;
        let timeout = self.lend_found(name, &attr, Some(lease));
        if timeout.is_zero() {
            return None;
        }
        let is_held = self.inodes.hand_over(listed);
        let mut entry = Entry { timeout, ..self.entry(attr, name) };
        if is_held && self.may_lend_attributes(&attr, timeout) {
            entry.attributes = self.leased(stat, Some(name.place.parent), asked);
        }
        Some(entry)
    }

    /// Whether they may go along with a name that is lent for `timeout`.
    fn may_lend_attributes(&self, attr: &Attr, timeout: Duration) -> bool {
        match attr.kind {
            Kind::Directory => !self.lends_names || self.is_gate_open(attr.ino.0),
            // A missed invalidation is made good at the gate of one directory only.
            _ => attr.nlink == 1 || timeout.is_zero(),
        }
    }

    /// Looks a name up, and tells the listings under way if it is missing.
    pub async fn find(&self, name: &Name) -> Result<Stat> {
        // Before the read: only what is missing after a listing began may be left out of it.
        let listings = self.listings.under_way(name.parent);
        let found = self.filesystem.lookup(name.parent, &name.bytes).await;
        if matches!(found, Err(Error::NotFound)) {
            listings.iter().for_each(|missing| missing.insert(&name.bytes));
        }
        found
    }

    /// With a handle, the kernel is checking its pages before a read.
    pub async fn getattr(
        self: &Arc<Self>,
        node: INodeNo,
        reader: Option<Handle>,
        caller: Caller,
    ) -> Result<Attributes> {
        let asked = Instant::now();
        if self.lends_names && self.directories.knows(node.0) {
            let (stat, is_open) = self.pass_gate(node.0, caller).await?;
            return Ok(if is_open {
                self.leased(stat, None, asked)
            } else {
                self.unleased(stat.attr)
            });
        }
        let creation = self.files.take_creation(self.ino(node), caller);
        let stat = match (self.filesystem.getattr(self.ino(node)).await, creation) {
            // An evicted mount's new file may be gone already. On ESTALE the kernel would repeat
            // the `open`, and make the file a second time.
            (Err(Error::Stale), Some(attr)) => return Ok(self.unleased(attr)),
            (stat, _) => stat?,
        };
        let (ctime, reader) = (stat.attr.ctime, reader.and_then(|it| self.files.get(it).ok()));
        // A recall would void this reply, and the read would use pages from before both changes.
        if reader.is_some_and(|file| replace(&mut *file.ctime_at_read.lock(), ctime) != ctime) {
            return Ok(self.unleased(stat.attr));
        }
        Ok(self.leased(stat, None, asked))
    }

    fn lease_on_names(&self, name: &Name, asked: Instant) -> Option<Lease> {
        if !self.lends_names || self.directories.has_alias(name.parent) {
            return None;
        }
        let (client, bucket) = (self.filesystem.client(), name.parent.bucket());
        let tenure = client.tenure(bucket)?;
        Some(Lease { tenure, read: Read { asked, fresh_for: client.fresh_for(bucket) } })
    }

    /// With both names of a moved inode lent, a rename could get past its guard before Linux 6.2.
    fn lend_found(&self, name: &Name, attr: &Attr, lease: Option<Lease>) -> Duration {
        let has_one_name = attr.nlink == 1 || attr.kind == Kind::Directory;
        let has_moved = || {
            has_one_name && self.names.is_lent_elsewhere(attr.ino, name.place.parent, &name.bytes)
        };
        self.lend_name(name, Some(attr.ino), lease.filter(|_| !has_moved()))
    }

    fn lend_name(&self, name: &Name, target: Option<Ino>, lease: Option<Lease>) -> Duration {
        let Some(Lease { tenure, read }) = lease else { return Duration::ZERO };
        let (parent, asked) = (name.place.parent, read.asked);
        let recalled_at = self.attributes.recalled_at(name.parent.bucket());
        let finding = Finding { parent, name: &name.bytes, target, tenure, asked, recalled_at };
        let timeout = self.names.lend(finding, Instant::now());
        // After the loan is recorded: a recall then either refuses it here, or leads to its audit.
        match !timeout.is_zero() && self.attributes.guard(name.parent, read, Instant::now()) {
            true => timeout,
            false => Duration::ZERO,
        }
    }

    fn leased(&self, stat: Stat, found_in: Option<u64>, asked: Instant) -> Attributes {
        let Stat { attr, fresh_for } = stat;
        // What the kernel changes through one node of a directory, it does not expect in another.
        let has_alias = attr.kind == Kind::Directory && self.directories.has_alias(attr.ino);
        if has_alias || self.timeouts.attributes > Duration::ZERO {
            return self.unleased(attr);
        }
        let read = Read { asked, fresh_for };
        Attributes { attr, timeout: self.attributes.lend(attr.ino, found_in, read, Instant::now()) }
    }
}
