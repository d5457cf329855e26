//! What must hold for any input. Each check panics if it does not, and returns how much of the
//! input was valid. The fuzz targets and the seeded tests both run these.

#[cfg(test)]
mod guests;
mod lone_node;
#[cfg(test)]
mod tests;

use bytes::Bytes;

use self::lone_node::LoneNode;
use crate::Address;
use crate::codec::{decode, encode};
use crate::net::{MemoryQuota, frame};
use crate::wire::Message;

/// A text is refused in one line, or is a list of peers that reads the same when written again.
pub fn addresses(text: &str) -> usize {
    let peers = match Address::parse_list(text) {
        Ok(peers) => peers,
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control));
            return 0;
        }
    };
    let spelt: Vec<_> = peers.iter().map(Address::as_str).collect();
    assert_eq!(Address::parse_list(&spelt.join(",")).as_ref(), Ok(&peers));
    assert_eq!(decode::<Vec<Address>>(&encode(&peers)).ok().as_ref(), Some(&peers));
    peers.len()
}

/// A stream means the same however it is cut, and writing its messages again changes nothing.
pub fn frames(stream: &[u8], piece_bytes: u8) -> usize {
    let reread = |stream: &[u8], piece_bytes| {
        let (mut reader, quota) = (frame::Reader::default(), MemoryQuota::new(1 << 20));
        let mut again = Vec::new();
        let mut write = |message| frame::append(&message, &mut again);
        let mut pieces = stream.chunks(piece_bytes);
        let is_valid = pieces.all(|piece| reader.feed(piece, &quota, &mut write).is_ok());
        (again, is_valid)
    };
    let whole = reread(stream, usize::MAX);
    assert_eq!(reread(stream, 1 + usize::from(piece_bytes)), whole);
    assert_eq!(reread(&whole.0, usize::MAX), (whole.0.clone(), true));
    usize::from(!whole.0.is_empty())
}

/// A node whose stored records were overwritten from an offset on stops with an error, or runs.
pub fn records(damage: &[(u8, u8, Vec<u8>)]) -> usize {
    let storage = LoneNode::with_records().storage;
    let mut records = Vec::new();
    let mut collect = |key, value| {
        records.push((key, value));
        true
    };
    storage.scan(&[], &[u8::MAX], &mut collect).expect("memory does not fail");
    for (which, offset, patch) in damage {
        let (key, value): &(Bytes, Bytes) = &records[usize::from(*which) % records.len()];
        let start = usize::from(*offset) % (value.len() + 1);
        let rest = value.get(start + patch.len()..).filter(|_| !patch.is_empty());
        let damaged = [&value[..start], patch, rest.unwrap_or_default()].concat();
        storage.commit(&[(key.clone(), Some(damaged.into()))]).expect("memory does not fail");
    }
    let Ok(mut node) = LoneNode::open(storage) else { return 0 };
    node.use_records();
    usize::from(node.fault.is_none())
}

/// No request stops a node, or leaves it with records that it cannot start from.
pub fn requests(encoded: &[(u8, Vec<u8>)]) -> usize {
    let mut node = LoneNode::with_records();
    let mut valid = 0;
    for (bucket, bytes) in encoded {
        if let Ok(operation) = decode(bytes) {
            node.request(*bucket, operation);
            valid += 1;
        } else if let Ok(message) = decode::<Message>(bytes) {
            node.deliver(message);
            valid += 1;
        }
    }
    node.pass_time();
    assert!(node.fault.is_none(), "{:?}", node.fault);
    let mut node = LoneNode::open(node.storage).expect("the node starts again");
    node.use_records();
    assert!(node.fault.is_none(), "{:?}", node.fault);
    valid
}
