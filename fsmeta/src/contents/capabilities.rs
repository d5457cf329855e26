//! A change of a program's contents takes its capabilities away.

use bizur::{Client, Transaction};

use crate::layout::{Inode, keys};
use crate::{Ino, Result, records};

pub const CAPABILITIES: &[u8] = b"security.capability";

/// The step that removes an inode's capabilities, for the transaction that changes its contents.
pub async fn without_capabilities(
    client: &Client,
    ino: Ino,
    inode: &mut Inode,
    transaction: Transaction,
) -> Result<Transaction> {
    let key = keys::xattr(ino, CAPABILITIES);
    if inode.xattr_list_bytes == 0 || records::version_of(client, &key).await?.is_none() {
        return Ok(transaction);
    }
    inode.xattr_list_bytes = inode.xattr_list_bytes.saturating_sub(CAPABILITIES.len() as u32 + 1);
    Ok(transaction.delete(key))
}
