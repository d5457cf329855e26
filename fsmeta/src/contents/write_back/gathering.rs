//! Appends that are buffered. They get their offsets only when they are committed, all together.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::WriteBack;
use crate::Ino;
use crate::contents::commit::ContentsChange;
use crate::open_files::{Appending, OpenFile};

impl WriteBack {
    /// Call it before looking at a file: only their commit tells where such appends are. If that
    /// fails, they are lost like any buffered write, and their writers hear of it.
    pub async fn commit_gathered(self: &Arc<Self>, file: &Arc<OpenFile>) {
        if file.state.lock().buffers().any(|buffer| buffer.is_gathered) {
            self.commit_and_wait(file).await;
        }
    }

    /// Other writes can be committed again if a caller is dropped half way. Appends cannot.
    pub(super) fn start_appending(&self, ino: Ino, change: ContentsChange) -> Appending {
        let ((sender, outcome), committer) = (oneshot::channel(), self.committer.clone());
        self.tasks.spawn(async move {
            let change = ContentsChange { at_end: true, ..change };
            let uploads = committer.start_uploads(ino);
            drop(sender.send(committer.commit(change, &uploads).await));
        });
        outcome.map(|sent| sent.unwrap_or(Err(bizur::Error::Unknown.into()))).boxed().shared()
    }
}
