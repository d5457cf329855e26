//! Large byte strings that share memory with their encoding, so that neither encoding nor decoding
//! copies a blob.

use std::cell::RefCell;
use std::io;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use super::{DecodeError, decode, encode_into};

/// What is shared keeps its whole encoding in memory, which may be only this many times as large.
const MOST_RETAINED: usize = 4;

thread_local! {
    /// What [`decode_sharing`] is reading. serde has no way to hand it to a field.
    static SOURCE: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// The encoding of `value` in pieces, among which those of its byte strings that are in `shared`.
/// `size_hint` is of the whole.
pub(crate) fn encode_sharing<T: Serialize>(
    value: &T,
    shared: &[&Bytes],
    size_hint: usize,
) -> Vec<Bytes> {
    let copied_bytes = size_hint.saturating_sub(shared.iter().map(|bytes| bytes.len()).sum());
    let mut pieces = Pieces { shared, closed: Vec::new(), open: Vec::with_capacity(copied_bytes) };
    encode_into(value, &mut pieces);
    pieces.close();
    pieces.closed
}

struct Pieces<'a> {
    shared: &'a [&'a Bytes],
    closed: Vec<Bytes>,
    open: Vec<u8>,
}

impl Pieces<'_> {
    fn close(&mut self) {
        if !self.open.is_empty() {
            // The spare capacity would stay with the piece, and nobody would count it.
            self.closed.push(std::mem::take(&mut self.open).into_boxed_slice().into());
        }
    }
}

impl io::Write for Pieces<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.shared.iter().find(|shared| std::ptr::eq(&shared[..], bytes)) {
            Some(&shared) => {
                self.close();
                self.closed.push(shared.clone());
            }
            None => self.open.extend_from_slice(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// [`decode`], with slices of `bytes` in the fields that use [`shared`] or [`shared_values`].
pub(crate) fn decode_sharing<T: DeserializeOwned>(bytes: Bytes) -> Result<T, DecodeError> {
    SOURCE.set(bytes.clone());
    let value = decode(&bytes);
    SOURCE.take();
    value
}

/// For `#[serde(deserialize_with)]`.
pub(crate) fn shared<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Bytes>, D::Error> {
    Ok(Option::deserialize(from)?.map(share))
}

/// Likewise.
pub(crate) fn shared_values<'de, D: Deserializer<'de>, K: Deserialize<'de>>(
    from: D,
) -> Result<Vec<(K, Bytes)>, D::Error> {
    let pairs = Vec::<(K, &[u8])>::deserialize(from)?;
    Ok(pairs.into_iter().map(|(key, value)| (key, share(value))).collect())
}

fn share(field: &[u8]) -> Bytes {
    SOURCE.with_borrow(|source| {
        let is_within = source.as_ptr_range().contains(&field.as_ptr());
        if is_within && source.len() <= MOST_RETAINED * field.len() {
            source.slice_ref(field)
        } else {
            Bytes::copy_from_slice(field)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::encode;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Parcel {
        #[serde(deserialize_with = "shared")]
        one: Option<Bytes>,
        #[serde(deserialize_with = "shared_values")]
        many: Vec<(u8, Bytes)>,
    }

    fn parcel() -> Parcel {
        let many = vec![(1, Bytes::new()), (2, vec![2; 900].into()), (3, vec![3; 9].into())];
        Parcel { one: Some(vec![1; 1000].into()), many }
    }

    #[test]
    fn pieces_make_the_usual_encoding_and_copy_nothing_that_is_shared() {
        let parcel = parcel();
        let shared = [&parcel.many[0].1, &parcel.many[1].1];
        let pieces = encode_sharing(&parcel, &shared, 0);
        assert_eq!(pieces.concat(), encode(&parcel));
        assert_eq!(pieces.len(), 3);
        assert_eq!(pieces[1].as_ptr(), shared[1].as_ptr());
    }

    #[test]
    fn only_a_large_field_keeps_its_encoding_in_memory() {
        let encoding = Bytes::from(encode(&parcel()));
        let is_slice = |field: &Bytes| encoding.as_ptr_range().contains(&field.as_ptr());
        let decoded: Parcel = decode_sharing(encoding.clone()).unwrap();
        assert_eq!(decoded, parcel());
        assert!(is_slice(decoded.one.as_ref().unwrap()) && is_slice(&decoded.many[1].1));
        assert!(!is_slice(&decoded.many[2].1));
        drop(decoded);

        let copied: Parcel = decode(&encoding).unwrap();
        assert!(copied == parcel() && encoding.is_unique());
    }
}
