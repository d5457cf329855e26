//! What a rename or a link does to the quotas of the inodes that it moves.

use std::collections::BTreeMap;

use super::{NamedInode, Namespace};
use crate::layout::{Inode, Usage, changes_of_usage};
use crate::quota_account::QuotaClaim;
use crate::{Error, Ino, Result};

pub(super) struct InodeChange {
    pub ino: Ino,
    pub old: Option<Inode>,
    pub new: Inode,
}

impl InodeChange {
    pub fn usage(&self) -> impl Iterator<Item = (Ino, Usage)> + use<> {
        changes_of_usage(self.ino, self.old.as_ref(), &self.new)
    }
}

/// The project of an inode that moves from a directory in project `from` to one in project `to`.
///
/// An inode's project differs from its directory's if it has a quota itself, if it has another name
/// elsewhere, and while a quota is being set or removed.
pub(super) fn project_after_move(
    inode: &Inode,
    from: Option<Ino>,
    to: Option<Ino>,
) -> Result<Option<Ino>> {
    let (own, is_directory) = (inode.project(), inode.parent.is_some());
    match own {
        _ if own == to => Ok(own),
        _ if !is_directory && inode.links == 1 => Ok(to),
        _ if from != to => Err(Error::CrossesQuota),
        // It could slip behind the walk that is yet to give it, and all beneath it, a project.
        None if is_directory => Err(Error::CrossesQuota),
        _ => Ok(own.or(to)),
    }
}

impl Namespace {
    /// For a new link of a file in project `own`, in a directory of another. A file with a name
    /// outside can outlive the directory of its quota.
    pub(super) async fn require_no_quota(&self, own: Option<Ino>, to: Option<Ino>) -> Result<()> {
        let (Some(own), None) = (own, to) else { return Err(Error::CrossesQuota) };
        match self.live_directory(own).await {
            Ok(_) => Err(Error::CrossesQuota),
            Err(Error::NotFound | Error::Stale) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Sets aside what the `moved` inodes add to each quota, less what a `replaced` one gives back.
    pub(super) async fn claim_for_moves(
        &self,
        moved: &[InodeChange],
        replaced: Option<&NamedInode>,
    ) -> Result<Vec<QuotaClaim>> {
        let last_name = replaced.filter(|victim| victim.inode.links == 1);
        let freed = last_name.and_then(|victim| Usage::of(victim.ino, &victim.inode));
        let freed = freed.map(|(project, usage)| (project, -usage));
        let (mut sums, mut claims) = (BTreeMap::<_, Usage>::new(), Vec::new());
        for (project, change) in moved.iter().flat_map(InodeChange::usage).chain(freed) {
            let sum = sums.entry(project).or_default();
            *sum = *sum + change;
        }
        for (project, sum) in sums {
            claims.push(self.quotas.claim(Some(project), sum).await?);
        }
        Ok(claims)
    }
}
