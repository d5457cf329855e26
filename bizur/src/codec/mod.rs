//! The one place that knows bincode.

mod sharing;

use std::io;

use bincode::config::{Config, standard};
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

pub(crate) use self::sharing::{decode_sharing, encode_sharing, shared, shared_values};
use crate::limits::FRAME_BYTES;

/// The first byte of every stored record.
pub(crate) const RECORD_FORMAT: u8 = 1;

/// Bytes that are not what they should be.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(String);

/// Without a limit, a false length prefix would be allocated. Bincode charges an integer at its
/// full width, hence the slack.
fn config() -> impl Config {
    standard().with_limit::<{ 2 * FRAME_BYTES }>()
}

/// The encoding of `value`.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Appends the encoding of `value` to something in memory.
pub fn encode_into<T: Serialize>(value: &T, bytes: &mut impl io::Write) {
    bincode::serde::encode_into_std_write(value, bytes, config())
        .expect("our types always encode, and memory takes every write");
}

/// The value that `bytes` encode, with nothing left over.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    // The borrowing decoder checks a length against the input before anything is allocated.
    match bincode::serde::borrow_decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(DecodeError(format!("{} stray bytes at the end", bytes.len() - used))),
        Err(error) => Err(DecodeError(error.to_string())),
    }
}

pub(crate) fn encode_record<T: Serialize>(value: &T) -> Bytes {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(RECORD_FORMAT);
    encode_into(value, &mut bytes);
    bytes.into()
}

pub(crate) fn decode_record<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match bytes.split_first() {
        Some((&RECORD_FORMAT, rest)) => decode(rest),
        Some((format, _)) => Err(DecodeError(format!("unknown record format {format}"))),
        None => Err(DecodeError("an empty record".into())),
    }
}

pub(crate) fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn from_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, []) = text.as_bytes().as_chunks::<2>() else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((16 * digit(high)? + digit(low)?) as u8)).collect()
}
