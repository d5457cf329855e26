//! Giving a name in `/lost+found` to what cannot be reached.

use bizur::Transaction;

use super::survey::SurveyedName;
use super::{Check, ProblemKind};
use crate::layout::{EntryTarget, Inode, Value, keys};
use crate::records::{self, Seen, Steps};
use crate::{Ino, Kind, NewInode, Result, registry};

/// For root alone: nobody knows any more who was allowed to see it.
pub const RESCUED: NewInode = NewInode { mode: 0o700, uid: 0, gid: 0 };

const NAME: &[u8] = b"lost+found";

impl Check<'_> {
    /// Reports a problem whose repair is to name the inode `#NUMBER`, in place of `old_name`.
    pub async fn rescue(
        &mut self,
        kind: ProblemKind,
        description: String,
        ino: Ino,
        old: &Seen<Inode>,
        old_name: Option<&SurveyedName>,
    ) -> Result<()> {
        let home = if self.repair { self.lost_and_found().await? } else { None };
        let Some((home, directory)) = home else {
            self.report(kind, description, false);
            return Ok(());
        };
        let entry = keys::entry(home, format!("#{ino}").as_bytes());
        let new =
            Inode { links: 1, parent: old.parent.map(|_| home), linkable: false, ..old.value };
        let mut rescue = Transaction::new()
            .require_version(keys::inode(home), directory.version)
            .require_absent(entry.clone())
            .put(entry, EntryTarget { ino, kind: old.kind }.encode())
            .entries_changed(home, ino.is_directory().into(), records::now(self.client))
            .update(ino, old, &new);
        if ino.is_directory() {
            rescue = rescue.put(keys::moves(), ().encode());
        }
        if let Some(name) = old_name {
            rescue = self.dropping(rescue, name);
        }
        self.mend(kind, description, rescue).await
    }

    /// Finds or makes the directory. `None` if something else has its name.
    async fn lost_and_found(&self) -> Result<Option<(Ino, Seen<Inode>)>> {
        let entry = keys::entry(Ino::ROOT, NAME);
        loop {
            if let Some(record) = self.client.get(&entry).await? {
                let EntryTarget { ino, .. } = EntryTarget::decode(&record.value)?;
                let inode = records::read::<Inode>(self.client, &keys::inode(ino)).await?;
                let usable = inode.filter(|inode| ino.is_directory() && inode.links > 0);
                return Ok(usable.map(|inode| (ino, inode)));
            }
            let serial = registry::inode_serials(registry::reserve(self.client).await?).start;
            let (kind, now) = (Kind::Directory, records::now(self.client));
            let ino = Ino::new(serial, kind, Ino::ROOT.bucket());
            let root = records::read_inode(self.client, Ino::ROOT).await?;
            let create = Transaction::new()
                .require_version(keys::inode(Ino::ROOT), root.version)
                .require_absent(entry.clone())
                .put(entry.clone(), EntryTarget { ino, kind }.encode())
                .insert(ino, &Inode::new(kind, RESCUED, Ino::ROOT, now).in_project(root.project()))
                .entries_changed(Ino::ROOT, 1, now)
                .even_when_full();
            records::try_commit(self.client, create).await?;
        }
    }
}
