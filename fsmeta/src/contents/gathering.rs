//! Appends that are buffered. They get their offsets only when they are committed, all together.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::sync::oneshot;

use super::buffer::Placement;
use super::commit::ContentsChange;
use super::uploads::Uploads;
use crate::filesystem::Mount;
use crate::layout::Inode;
use crate::{Error, Filesystem, Handle, Ino, Result, limits};

/// The outcome of a commit that goes on whether or not anybody waits for it.
pub type Appending = Shared<BoxFuture<'static, Result<Inode>>>;

impl Filesystem {
    /// Appends `data` in one piece, but is buffered like a plain write. Other mounts' appends may
    /// therefore come before it although they began later. This mount sees it at once.
    pub async fn append_buffered(&self, handle: Handle, data: Bytes) -> Result<()> {
        let handle = self.mount.files.handle(handle)?;
        match data.len() {
            _ if handle.file.ino.is_directory() => Err(Error::IsADirectory),
            0 => Ok(()),
            len if len > limits::WRITE_BYTES => Err(Error::Invalid),
            _ => self.mount.buffer_write(&handle, Placement::AtEnd, data).await,
        }
    }
}

impl Mount {
    /// Call it before looking at a file: only their commit tells where such appends are. If that
    /// fails, they are lost like any buffered write, and their writers hear of it.
    pub async fn commit_gathered(self: &Arc<Self>, ino: Ino) {
        let Some(file) = self.files.get(ino) else { return };
        if file.state.lock().buffers().any(|buffer| buffer.is_gathered) {
            self.commit_and_wait(file).await;
        }
    }

    /// Other writes can be committed again if a caller is dropped half way. Appends cannot.
    pub(super) fn start_appending(self: &Arc<Self>, ino: Ino, change: ContentsChange) -> Appending {
        let ((sender, outcome), mount) = (oneshot::channel(), self.clone());
        self.spawn(async move {
            let (change, uploads) =
                (ContentsChange { at_end: true, ..change }, Uploads::new(&mount, ino));
            drop(sender.send(mount.commit_change(ino, change, &uploads).await));
        });
        outcome.map(|sent| sent.unwrap_or(Err(bizur::Error::Unknown.into()))).boxed().shared()
    }
}
