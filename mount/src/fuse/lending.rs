//! Decides for how long the kernel may keep a name or attributes, and records the loan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bizur::Client;
use fsmeta::{Attr, Ino, Kind, Result, Stat};
use futures_util::future::{OptionFuture, join};

use super::attribute_cache::{AttributeCache, LeasedRead};
use super::caller::Caller;
use super::dentries::TimedAttr;
use super::directories::Directories;
use super::name_cache::{Finding, NameCache, NameGates, OwnChange};
use super::options::Timeouts;
use super::requested_name::RequestedName;

/// The lease on a directory, as it was before one of its names was read.
#[derive(Clone, Copy)]
pub struct NameLease {
    tenure: u64,
    read: LeasedRead,
}

pub struct Lender {
    client: Client,
    timeouts: Timeouts,
    lends_names: bool,
    attributes: Arc<AttributeCache>,
    names: Arc<NameCache>,
    gates: Arc<NameGates>,
    directories: Arc<Directories>,
}

impl Lender {
    pub fn new(
        client: Client,
        timeouts: Timeouts,
        lends_names: bool,
        attributes: Arc<AttributeCache>,
        names: Arc<NameCache>,
        gates: Arc<NameGates>,
        directories: Arc<Directories>,
    ) -> Self {
        Self { client, timeouts, lends_names, attributes, names, gates, directories }
    }

    pub fn lends_names(&self) -> bool {
        self.lends_names
    }

    /// Takes loans back, or forgets them, as they end.
    pub async fn sweep_forever(&self) {
        let names = OptionFuture::from(self.lends_names.then(|| self.names.sweep_forever()));
        join(self.attributes.sweep_forever(), names).await;
    }

    /// For a change of our own that the kernel believes has failed, but that may still apply.
    pub fn recall_attributes(&self) {
        self.attributes.recall_all(Instant::now());
    }

    /// The kernel is about to be told that this thread's request failed, whatever becomes of it.
    pub fn abandon(&self, thread: u32) {
        self.recall_attributes();
        self.names.abandon(thread);
    }

    pub fn is_lent_as_missing(&self, name: &RequestedName) -> bool {
        self.names.is_lent_as_missing(name.place.parent, &name.bytes)
    }

    pub fn is_lent_elsewhere(&self, ino: Ino, name: &RequestedName) -> bool {
        self.names.is_lent_elsewhere(ino, name.place.parent, &name.bytes)
    }

    /// Call it before a change of our own is committed.
    pub fn begin_change<'a>(&'a self, names: &[&'a RequestedName], by: Caller) -> OwnChange<'a> {
        let own_change = self.names.begin_change(names, by.thread);
        own_change.gates().for_each(|node| self.gates.shut(node));
        own_change
    }

    /// A lookup has found a directory that the kernel knows under another name.
    pub fn note_move(&self, moved: Ino, to: &RequestedName) {
        if self.lends_names {
            self.names.note_move(to.place.parent, &to.bytes, moved, Instant::now());
            self.gates.shut(to.place.parent);
        }
    }

    /// Whether the kernel may hold names on the strength of this node's attributes.
    pub fn has_gate(&self, node: u64) -> bool {
        self.lends_names && self.directories.knows(node)
    }

    /// A directory's attributes, once the kernel has no wrong name in it.
    pub async fn pass_gate(&self, node: u64, by: Caller, asked: Instant) -> Result<TimedAttr> {
        let (stat, is_open) = self.gates.pass(node, by).await?;
        Ok(if is_open { self.leased(stat, None, asked) } else { self.unleased(stat.attr) })
    }

    /// Whether attributes may go along with a name that is lent for `timeout`.
    pub fn may_lend_attributes(&self, attr: &Attr, timeout: Duration) -> bool {
        match attr.kind {
            Kind::Directory => !self.lends_names || self.gates.is_open(attr.ino.0),
            // A missed invalidation is made good at the gate of one directory only.
            _ => attr.nlink == 1 || timeout.is_zero(),
        }
    }

    pub fn lease_on_names(&self, name: &RequestedName, asked: Instant) -> Option<NameLease> {
        if !self.lends_names || self.directories.has_alias(name.parent) {
            return None;
        }
        let (client, bucket) = (&self.client, name.parent.bucket());
        let tenure = client.tenure(bucket)?;
        Some(NameLease { tenure, read: LeasedRead { asked, fresh_for: client.fresh_for(bucket) } })
    }

    /// With both names of a moved inode lent, a rename could get past its guard before Linux 6.2.
    pub fn lend_found(
        &self,
        name: &RequestedName,
        attr: &Attr,
        lease: Option<NameLease>,
    ) -> Duration {
        let has_one_name = attr.nlink == 1 || attr.kind == Kind::Directory;
        let has_moved = || has_one_name && self.is_lent_elsewhere(attr.ino, name);
        self.lend_name(name, Some(attr.ino), lease.filter(|_| !has_moved()))
    }

    pub fn lend_name(
        &self,
        name: &RequestedName,
        target: Option<Ino>,
        lease: Option<NameLease>,
    ) -> Duration {
        let Some(NameLease { tenure, read }) = lease else { return Duration::ZERO };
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

    pub fn leased(&self, stat: Stat, found_in: Option<u64>, asked: Instant) -> TimedAttr {
        let Stat { attr, fresh_for } = stat;
        // What the kernel changes through one node of a directory, it does not expect in another.
        let has_alias = attr.kind == Kind::Directory && self.directories.has_alias(attr.ino);
        if has_alias || self.timeouts.attributes > Duration::ZERO {
            return self.unleased(attr);
        }
        let read = LeasedRead { asked, fresh_for };
        TimedAttr { attr, timeout: self.attributes.lend(attr.ino, found_in, read, Instant::now()) }
    }

    /// False if the kernel must not keep an ACL that was read under this lease.
    pub fn lend_acl(&self, ino: Ino, read: LeasedRead) -> bool {
        self.timeouts.attributes > Duration::ZERO
            || (!self.directories.has_alias(ino)
                && self.attributes.guard(ino, read, Instant::now()))
    }

    pub fn unleased(&self, attr: Attr) -> TimedAttr {
        TimedAttr::unleased(attr, self.timeouts)
    }
}
