//! Requests that change names.

use std::sync::Arc;

use fsmeta::{Attr, Error, Filesystem, Ino, NewInode, RenameMode, Result};

use super::caller::Caller;
use super::dentries::{Dentries, Dentry};
use super::directories::Directories;
use super::lending::Lender;
use super::listing::Listings;
use super::name_cache::LoanFate;
use super::rename_guard::RenameGuard;
use super::requested_name::RequestedName;

pub struct NameChanges {
    filesystem: Filesystem,
    lender: Arc<Lender>,
    dentries: Arc<Dentries>,
    directories: Arc<Directories>,
    listings: Arc<Listings>,
    rename_guard: Arc<RenameGuard>,
}

impl NameChanges {
    pub fn new(
        filesystem: Filesystem,
        lender: Arc<Lender>,
        dentries: Arc<Dentries>,
        directories: Arc<Directories>,
        listings: Arc<Listings>,
        rename_guard: Arc<RenameGuard>,
    ) -> Self {
        Self { filesystem, lender, dentries, directories, listings, rename_guard }
    }

    /// Runs `change`, which makes or removes `name`.
    pub async fn change_name<T>(
        &self,
        name: &RequestedName,
        caller: Caller,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.change_names(&[name], LoanFate::Renew, caller, change).await
    }

    /// Runs `make`, which gives `name` to an inode.
    pub async fn make_name(
        &self,
        name: &RequestedName,
        caller: Caller,
        make: impl Future<Output = Result<Attr>>,
    ) -> Result<Dentry> {
        Ok(self.dentries.of_new_name(self.change_name(name, caller, make).await?, name))
    }

    pub async fn link(&self, ino: Ino, name: RequestedName, caller: Caller) -> Result<Dentry> {
        let link = self.filesystem.link(ino, name.parent, &name.bytes);
        self.make_name(&name, caller, link).await.inspect(|_| self.rename_guard.clear())
    }

    pub async fn rename(
        &self,
        from: RequestedName,
        to: RequestedName,
        mode: RenameMode,
        whiteout: Option<NewInode>,
        by: Caller,
    ) -> Result<()> {
        self.rename_guard.end_retry(by.thread);
        let is_exchange = matches!(mode, RenameMode::Exchange);
        let fate = if is_exchange { LoanFate::Exchange } else { LoanFate::Move };
        let (old, new) = ((from.parent, &*from.bytes), (to.parent, &*to.bytes));
        let rename = async {
            match whiteout {
                None => self.filesystem.rename(old.0, old.1, new.0, new.1, mode).await,
                Some(owner) => self.filesystem.rename_leaving_whiteout(old, new, mode, owner).await,
            }
        };
        self.change_names(&[&from, &to], fate, by, rename).await?;
        self.directories.rename(from.place, to.place, is_exchange);
        self.rename_guard.clear();
        Ok(())
    }

    async fn change_names<T>(
        &self,
        names: &[&RequestedName],
        fate: LoanFate,
        caller: Caller,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.lender.lends_names() {
            return change.await;
        }
        for name in names {
            // The listings count on a lookup before each new name, which the loan has saved.
            if self.listings.is_under_way(name.parent)
                && self.lender.is_lent_as_missing(name)
                && let Err(error @ Error::Cluster(_)) = self.listings.find(name).await
            {
                return Err(error);
            }
        }
        let own_change = self.lender.begin_change(names, caller);
        change.await.inspect(|_| own_change.succeed(fate))
    }
}
