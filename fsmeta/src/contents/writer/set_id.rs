//! A change of a program's contents takes its set-id bits away.

use bizur::Transaction;

use super::FileWriter;
use crate::layout::Inode;
use crate::records::{self, Steps};
use crate::retry::ConflictBackoff;
use crate::{Ino, Result};

impl FileWriter {
    pub async fn clear_set_id(
        &self,
        ino: Ino,
        is_member: impl Fn(u32) -> bool + Send,
    ) -> Result<bool> {
        let client = &self.client;
        let mut backoff = ConflictBackoff::new(client);
        loop {
            let old = records::read_inode(client, ino).await?;
            let mode = old.mode_after_change_by(&is_member);
            if mode == old.mode {
                if self.files.get_dirty(ino).is_none() {
                    // Saves the commit of the write that follows its own read.
                    self.guesses.note(ino, old);
                }
                return Ok(false);
            }
            let new = Inode { mode, ..old.changed_at(records::now(&self.client)) };
            let clear = Transaction::new().update(ino, &old, &new).even_when_full();
            if records::try_commit(client, clear).await?.is_some() {
                return Ok(true);
            }
            backoff.wait().await;
        }
    }
}
