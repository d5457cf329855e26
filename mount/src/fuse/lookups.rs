//! Lookups, for the kernel and for the listings that lend their names.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fsmeta::{Error, Filesystem, Ino, Kind, Result};
use futures_util::FutureExt;

use super::caller::Caller;
use super::dentries::{Dentries, Dentry};
use super::directories::Directories;
use super::inodes::HeldInodes;
use super::lending::Lender;
use super::listing::Listings;
use super::rename_guard::RenameGuard;
use super::requested_name::RequestedName;

pub enum LookupOutcome {
    Found(Dentry),
    Missing { timeout: Duration },
}

pub struct Lookups {
    filesystem: Filesystem,
    lender: Arc<Lender>,
    dentries: Arc<Dentries>,
    directories: Arc<Directories>,
    inodes: Arc<HeldInodes>,
    listings: Arc<Listings>,
    rename_guard: Arc<RenameGuard>,
}

impl Lookups {
    pub fn new(
        filesystem: Filesystem,
        lender: Arc<Lender>,
        dentries: Arc<Dentries>,
        directories: Arc<Directories>,
        inodes: Arc<HeldInodes>,
        listings: Arc<Listings>,
        rename_guard: Arc<RenameGuard>,
    ) -> Self {
        Self { filesystem, lender, dentries, directories, inodes, listings, rename_guard }
    }

    pub async fn lookup(&self, name: RequestedName, caller: Caller) -> Result<LookupOutcome> {
        let asked = Instant::now();
        let (lease, parent) = (self.lender.lease_on_names(&name, asked), name.place.parent);
        let stat = match self.listings.find(&name).await {
            Err(Error::NotFound) => {
                self.rename_guard.end_retry(caller.thread);
                return Ok(LookupOutcome::Missing {
                    timeout: self.lender.lend_name(&name, None, lease),
                });
            }
            found => found?,
        };
        let (attr, ino) = (stat.attr, stat.attr.ino);
        let is_lent_elsewhere = self.lender.is_lent_elsewhere(ino, &name)
            // An error for a directory that the kernel has here would detach the mounts beneath it.
            && !self.directories.has(name.place);
        if self.rename_guard.refuses(caller, &attr, name.place, is_lent_elsewhere).await {
            return Err(Error::Stale);
        }
        // An invalidation misses an inode that the kernel has yet to create from this reply.
        let is_held = self.inodes.hand_over(ino);
        let has_moved =
            attr.kind == Kind::Directory && self.directories.is_elsewhere(ino.0, name.place);
        let mut entry = self.dentries.hand_over(attr, &name);
        if entry.attributes.attr.ino != ino {
            return Ok(LookupOutcome::Found(entry));
        }
        if has_moved {
            self.lender.note_move(ino, &name);
        }
        let timeout = self.lender.lend_found(&name, &attr, lease);
        entry.timeout = entry.timeout.max(timeout);
        if is_held && self.lender.may_lend_attributes(&attr, timeout) {
            entry.attributes = self.lender.leased(stat, Some(parent), asked);
        }
        Ok(LookupOutcome::Found(entry))
    }

    /// A lookup for a listing, if that costs no request and the name may be lent. The listing's page
    /// may be old, so it only says which names to try.
    pub fn lend_if_cached(&self, name: &RequestedName, listed: Ino) -> Option<Dentry> {
        let asked = Instant::now();
        let lease = self.lender.lease_on_names(name, asked)?;
        let stat = self.filesystem.lookup(name.parent, &name.bytes).now_or_never()?.ok()?;
        let attr = Some(stat.attr).filter(|attr| attr.ino == listed)?;
        let timeout = self.lender.lend_found(name, &attr, Some(lease));
        if timeout.is_zero() {
            return None;
        }
        let is_held = self.inodes.hand_over(listed);
        let mut entry = Dentry { timeout, ..self.dentries.hand_over(attr, name) };
        if is_held && self.lender.may_lend_attributes(&attr, timeout) {
            entry.attributes = self.lender.leased(stat, Some(name.place.parent), asked);
        }
        Some(entry)
    }
}
