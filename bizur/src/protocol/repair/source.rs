//! The giving side of a repair. It keeps no state and no snapshot: each page comes with the writes
//! since the last one, so the staged keys are always exactly those of one version.

use bytes::Bytes;

use crate::ids::{BucketId, BucketVersion};
use crate::protocol::outbox::{Outbox, Peer};
use crate::protocol::replica::{Lane, Replica};
use crate::protocol::view::View;
use crate::wire::{
    BucketMessage, CopyPage, CopyProgress, Fetched, PAGE_BYTES, PAGE_ROWS, PeerMessage, change_size,
};

const CATCH_UP_BYTES: usize = 4 << 20;

/// Answers a fetch, or a chase of one.
pub fn answer(
    view: &View,
    replica: &Replica,
    outbox: &mut Outbox,
    to: &Peer,
    bucket: BucketId,
    answer: BucketMessage,
) {
    // The receiver of a blob bucket goes on to ask for contents, which are served from the disk.
    let point = replica.sync_point(Lane::Blobs).filter(|_| bucket.slot.holds_blobs());
    outbox.send_after(view, point, to, PeerMessage::Bucket(bucket, answer));
}

pub fn fetch(
    replica: &Replica,
    bucket: BucketId,
    have: BucketVersion,
    copy: CopyProgress,
) -> Fetched {
    let version = replica.version(bucket);
    let under_way = matches!(copy, CopyProgress::Before(_) | CopyProgress::Complete);
    if version < have || (version == have && !under_way) {
        return Fetched::NothingNewer(version);
    }
    let recent = |limit_bytes| replica.writes_since(bucket, have, limit_bytes);
    if copy == CopyProgress::Unneeded
        && let Some((writes, more)) = recent(PAGE_BYTES)
    {
        return Fetched::Writes { writes, more };
    }
    let catch_up = if !under_way {
        None
    } else if version == have {
        Some(Vec::new())
    } else {
        recent(CATCH_UP_BYTES).and_then(|(writes, more)| (!more).then_some(writes))
    };
    let from = match copy {
        _ if catch_up.is_none() => Some(Bytes::new()),
        CopyProgress::Before(key) => Some(key),
        _ => None,
    };
    let header = replica.header(bucket).to_vec().into();
    let mut page = CopyPage {
        catch_up,
        version,
        header,
        records: Vec::new(),
        progress: CopyProgress::Complete,
    };
    if let Some(from) = from {
        let mut bytes = 0;
        replica.scan_rest(bucket, &from, &mut |key, record| {
            if page.records.len() >= PAGE_ROWS || bytes >= PAGE_BYTES {
                page.progress = CopyProgress::Before(key);
                return false;
            }
            let change = (key, Some(record));
            bytes += change_size(&change);
            page.records.push(change);
            true
        });
    }
    Fetched::Page(page.into())
}
