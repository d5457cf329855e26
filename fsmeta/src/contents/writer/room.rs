//! Refusing a write that its quota has no room for, before it is buffered.

use std::sync::Arc;

use bizur::Client;

use crate::contents::{StoredContents, WriteBack};
use crate::layout::Usage;
use crate::open_files::{Growth, OpenFile, Placement};
use crate::quota_account::QuotaClaim;
use crate::quotas::Quotas;
use crate::{Result, Seek, records};

pub struct WriteRoom {
    pub client: Client,
    pub quotas: Arc<Quotas>,
    pub stored: Arc<StoredContents>,
    pub write_back: Arc<WriteBack>,
}

impl WriteRoom {
    pub async fn claim(
        &self,
        file: &OpenFile,
        placement: Placement,
        len: usize,
    ) -> Result<QuotaClaim> {
        let growth = || file.state.lock().growth(placement, len as u64).filter(|it| it.bytes > 0);
        let Some(Growth { project, bytes, uncounted_bytes }) = growth() else {
            return Ok(QuotaClaim::default());
        };
        let at_once = |bytes| self.quotas.claim_at_once(project, Usage::of_bytes(bytes));
        if let Some(_uncounted) = at_once(uncounted_bytes)
            && let Some(claim) = at_once(bytes)
        {
            return Ok(claim);
        }
        // What follows is rare, and would make the future of every write much larger.
        Box::pin(async {
            // A refusal must not rest on estimates.
            self.write_back.flush_file(file).await?;
            let inode = records::read_inode(&self.client, file.ino).await?;
            self.quotas.note_inode(file.ino, &inode);
            let Some(Growth { project, bytes, uncounted_bytes }) = growth() else {
                return Ok(QuotaClaim::default());
            };
            if let Placement::At(offset) = placement
                && offset + len as u64 <= inode.size
                && offset + len as u64 <= self.stored.seek(file.ino, offset, Seek::Hole).await?
            {
                return Ok(QuotaClaim::default());
            }
            let claim = |bytes| self.quotas.claim(Some(project), Usage::of_bytes(bytes));
            let _uncounted = claim(uncounted_bytes).await?;
            claim(bytes).await
        })
        .await
    }
}
