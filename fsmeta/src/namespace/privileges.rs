//! What a change of contents takes from a program: its set-id bits and its capabilities.

use bizur::Transaction;

use crate::filesystem::Mount;
use crate::layout::{Inode, keys};
use crate::records::{self, Steps};
use crate::retry::ConflictBackoff;
use crate::{Filesystem, Ino, Result};

pub const CAPABILITIES: &[u8] = b"security.capability";

impl Filesystem {
    /// Clears set-id bits as a change by an unprivileged caller does, and says whether it cleared
    /// any. Beyond [`SetAttr::clear_set_id`](crate::SetAttr::clear_set_id), set-group-id also goes
    /// if the caller is not a member of the file's group.
    pub async fn clear_set_id(
        &self,
        ino: Ino,
        is_member: impl Fn(u32) -> bool + Send,
    ) -> Result<bool> {
        let (mount, client) = (&self.mount, self.client());
        let mut backoff = ConflictBackoff::new(client);
        loop {
            let old = records::read_inode(client, ino).await?;
            let mode = old.mode_after_change_by(&is_member);
            if mode == old.mode {
                if mount.files.get_dirty(ino).is_none() {
                    // Saves the commit of the write that follows its own read.
                    mount.guesses.note(ino, old);
                }
                return Ok(false);
            }
            let new = Inode { mode, ..old.changed_at(mount.timestamp()) };
            let clear = Transaction::new().update(ino, &old, &new).even_when_full();
            if records::try_commit(client, clear).await?.is_some() {
                return Ok(true);
            }
            backoff.wait().await;
        }
    }
}

impl Mount {
    /// The step that removes an inode's capabilities, for the transaction that changes its contents.
    pub(crate) async fn without_capabilities(
        &self,
        ino: Ino,
        inode: &mut Inode,
        transaction: Transaction,
    ) -> Result<Transaction> {
        let key = keys::xattr(ino, CAPABILITIES);
        if inode.xattr_list_bytes == 0 || records::version_of(&self.client, &key).await?.is_none() {
            return Ok(transaction);
        }
        inode.xattr_list_bytes =
            inode.xattr_list_bytes.saturating_sub(CAPABILITIES.len() as u32 + 1);
        Ok(transaction.delete(key))
    }
}
