//! Checks on names, link counts and the shape of the tree.

use std::collections::BTreeSet;

use bizur::{Scan, Transaction};
use futures_util::TryStreamExt;

use super::lost_and_found::RESCUED;
use super::survey::{InodeCounts, Summary, Survey, SurveyedName};
use super::{Check, ProblemKind};
use crate::layout::{EntryTarget, Inode, Value, decode_counter, keys};
use crate::records::{self, Seen, Steps};
use crate::{Ino, Kind, Result};

impl Check<'_> {
    pub async fn namespace(&mut self, survey: &Survey) -> Result<()> {
        let legible = |ino: &Ino| !survey.illegible.contains(ino);
        // First, so that an entry is not dropped for want of an inode that can be restored.
        for (&ino, found) in survey.ownerless.iter().filter(|(ino, _)| legible(ino)) {
            self.ownerless(ino, found).await?;
        }
        for (name, target) in survey.odd_entries.iter().filter(|(_, target)| legible(&target.ino)) {
            self.odd_entry(name, *target).await?;
        }
        let mut advance = self.begin("tree", Some(survey.inodes.len() as u64));
        for (&ino, inode) in &survey.inodes {
            if ino != Ino::ROOT {
                self.names(survey, ino, inode).await?;
            }
            if inode.claimed.subdirectories != inode.found.subdirectories && legible(&ino) {
                self.subdirectories(ino).await?;
            }
            advance();
        }
        for cycle in cycles(survey) {
            self.cycle(survey, &cycle).await?;
        }
        Ok(())
    }

    /// The inode, if it is as the survey saw it.
    pub async fn steady(&self, ino: Ino, seen: &Summary) -> Result<Option<Seen<Inode>>> {
        let record = self.client.get(&keys::inode(ino)).await?;
        Seen::decode_optional(record.filter(|record| record.version == seen.version).as_ref())
    }

    async fn ownerless(&mut self, ino: Ino, found: &InodeCounts) -> Result<()> {
        // In this order: the mark of an inode that is being destroyed outlasts all else.
        let owner =
            records::read_together(self.client, [keys::inode(ino), keys::mark(ino)]).await?;
        let held = if ino.is_directory() { keys::entries(ino) } else { keys::chunks(ino) };
        if owner.records.iter().any(Option::is_some)
            || self.client.scan(&Scan::prefix(held).limit(1)).await?.entries.is_empty()
        {
            return Ok(());
        }
        let kind = if ino.is_directory() { Kind::Directory } else { Kind::File };
        let InodeCounts { data_bytes, blobs, end: size, .. } = *found;
        let blank = Inode::new(kind, RESCUED, Ino::ROOT, records::now(self.client));
        let restore = Transaction::new()
            .require_absent(keys::inode(ino))
            .put(keys::inode(ino), Inode { size, data_bytes, blobs, ..blank }.encode());
        let description = format!("inode {ino} is missing, but what it held is still there");
        self.mend(ProblemKind::MissingInode, description, restore).await
    }

    async fn odd_entry(
        &mut self,
        name: &SurveyedName,
        EntryTarget { ino, kind }: EntryTarget,
    ) -> Result<()> {
        let inode = records::read::<Inode>(self.client, &keys::inode(ino)).await?;
        if inode.is_some_and(|inode| inode.kind == kind)
            || records::version_of(self.client, &name.key).await? != Some(name.version)
        {
            return Ok(());
        }
        let unchanged = Transaction::new().require_version(name.key.clone(), name.version);
        let Some(inode) = inode else {
            let now = records::now(self.client);
            let drop = unchanged.delete(name.key.clone()).entries_changed(name.directory, 0, now);
            let description = format!("{name} names inode {ino}, which does not exist");
            return self.mend(ProblemKind::DanglingEntry, description, drop).await;
        };
        let retype =
            unchanged.put(name.key.clone(), EntryTarget { ino, kind: inode.kind }.encode());
        // Backups and caches look at a directory's entries only when its time has moved.
        let retype = retype.entries_changed(name.directory, 0, records::now(self.client));
        let description = format!("{name} is listed as {kind:?}, but is {:?}", inode.kind);
        self.mend(ProblemKind::WrongKind, description, retype).await
    }

    async fn names(&mut self, survey: &Survey, ino: Ino, seen: &Summary) -> Result<()> {
        let (claimed, found) = (seen.claimed.links, seen.found.links);
        let names = survey.directory_names.get(&ino).map_or(&[][..], Vec::as_slice);
        let home = names.iter().find(|name| Some(name.directory) == seen.parent).or(names.first());
        let parent = home.map(|name| name.directory).or(seen.parent);
        let sound = claimed == found && parent == seen.parent && names.len() <= 1;
        if sound && (found > 0 || survey.marks.contains(&ino)) {
            return Ok(());
        }
        let Some(old) = self.steady(ino, seen).await? else { return Ok(()) };
        if found == 0 {
            let description = format!("no entry names inode {ino}");
            return self.rescue(ProblemKind::Unreachable, description, ino, &old, None).await;
        }
        let links = if ino.is_directory() { 1 } else { found };
        let mut remedy =
            Transaction::new().update(ino, &old, &Inode { links, parent, ..old.value });
        // One at a time, since each may lie in another bucket.
        let is_home = |name: &&SurveyedName| home.is_some_and(|home| home.key == name.key);
        if let Some(spare) = names.iter().find(|name| !is_home(name)) {
            remedy = self.dropping(remedy, spare);
        }
        if parent != seen.parent {
            remedy = remedy.put(keys::moves(), ().encode());
        }
        let (kind, description) = match home {
            Some(name) if parent != seen.parent => {
                (ProblemKind::WrongParent, format!("{name} has another directory as its parent"))
            }
            _ => {
                let description = format!("inode {ino} counts {claimed} names, but has {found}");
                (ProblemKind::WrongLinkCount, description)
            }
        };
        self.mend(kind, description, remedy).await
    }

    /// Adds the removal of a directory's name.
    pub fn dropping(&self, transaction: Transaction, name: &SurveyedName) -> Transaction {
        transaction
            .require_version(name.key.clone(), name.version)
            .delete(name.key.clone())
            .entries_changed(name.directory, -1, records::now(self.client))
    }

    /// Entries change without their directory's inode, so this counts them afresh.
    async fn subdirectories(&mut self, ino: Ino) -> Result<()> {
        let wanted = [keys::subdirectories(ino), keys::entries_changed(ino), keys::inode(ino)];
        let versions = |records: &[Option<bizur::Record>]| -> Vec<_> {
            records.iter().map(|record| record.as_ref().map(|record| record.version)).collect()
        };
        let before = records::read_together(self.client, wanted.clone()).await?.records;
        let mut found = 0;
        let mut entries = records::scan_all(self.client, keys::entries(ino));
        while let Some(entry) = entries.try_next().await? {
            found += i64::from(EntryTarget::decode(&entry.record.value)?.ino.is_directory());
        }
        let after = records::read_together(self.client, wanted.clone()).await?.records;
        let counter = before.first().and_then(Option::as_ref);
        let claimed = counter.map_or(Ok(0), |counter| decode_counter(&counter.value))?;
        if claimed == found || versions(&before) != versions(&after) {
            return Ok(());
        }
        let [counter, ..] = wanted;
        let recount = Transaction::new()
            .require_unchanged(counter.clone(), versions(&before)[0])
            .add(counter, found.wrapping_sub(claimed));
        let description =
            format!("directory {ino} counts {claimed} subdirectories, but has {found}");
        self.mend(ProblemKind::WrongLinkCount, description, recount).await
    }

    async fn cycle(&mut self, survey: &Survey, cycle: &[Ino]) -> Result<()> {
        let mut first = None;
        for ino in cycle {
            let Some(seen) = survey.inodes.get(ino) else { return Ok(()) };
            let Some(inode) = self.steady(*ino, seen).await? else { return Ok(()) };
            first.get_or_insert((*ino, inode));
        }
        let Some((ino, inode)) = first else { return Ok(()) };
        let name = &survey.directory_names[&ino][0];
        let description = format!("{name} is inside itself, in a loop of {}", cycle.len());
        self.rescue(ProblemKind::Loop, description, ino, &inode, Some(name)).await
    }
}

/// The loops among directories that have exactly one name.
fn cycles(survey: &Survey) -> Vec<Vec<Ino>> {
    let holder = |ino: Ino| match survey.directory_names.get(&ino)?.as_slice() {
        [only] if ino != Ino::ROOT => Some(only.directory),
        _ => None,
    };
    let mut visited = BTreeSet::new();
    let mut cycles = Vec::new();
    for &start in survey.directory_names.keys() {
        let (mut path, mut next) = (Vec::new(), Some(start));
        while let Some(ino) = next.filter(|&ino| visited.insert(ino)) {
            path.push(ino);
            next = holder(ino);
        }
        if let Some(position) = path.iter().position(|&ino| Some(ino) == next) {
            cycles.push(path.split_off(position));
        }
    }
    cycles
}
