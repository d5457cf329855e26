//! The check behind the fuzz target for stored values.

use super::*;

/// Any bytes are refused, or are a value that encodes to bytes which mean the same.
pub fn fuzz_values(bytes: &[u8]) {
    fn check<T: Value>(bytes: &[u8]) {
        if let Ok(encoded) = T::decode(bytes).map(|value| value.encode()) {
            assert_eq!(T::decode(&encoded).ok().map(|value| value.encode()), Some(encoded));
        }
    }
    check::<Bytes>(bytes);
    check::<Extents>(bytes);
    check::<Garbage>(bytes);
    check::<Held>(bytes);
    check::<Inode>(bytes);
    check::<Kind>(bytes);
    check::<LockTable>(bytes);
    check::<MountNote>(bytes);
    check::<MountRecord>(bytes);
    check::<OpenSet>(bytes);
    check::<RestoreBar>(bytes);
    check::<Superblock>(bytes);
    check::<Timestamp>(bytes);
    check::<Waiter>(bytes);
    if let Ok(Some(acl)) = Acl::parse(bytes) {
        assert_eq!(Acl::parse(&acl.to_bytes()).ok().flatten(), Some(acl));
    }
    if let Ok(target) = EntryTarget::decode(bytes) {
        let encoded = target.encode();
        // bincode also reads a kind that is written longer than it need be. Nodes read the number.
        let is_padded = encoded.len() < bytes.len() && encoded[..8] == bytes[..8];
        assert!(encoded == bytes || is_padded);
        assert_eq!(EntryTarget::decode(&encoded).ok(), Some(target));
    }
}
