//! A passport as one line of text.

use xxhash_rust::xxh3::xxh3_64;

use crate::codec::{decode_record, encode_record, from_hex, to_hex};
use crate::passport::Passport;

pub const PREFIX: &str = "bizur-credential:";

pub fn to_text(passport: &Passport) -> String {
    let record = encode_record(passport);
    format!("{PREFIX}{}{}", to_hex(&record), to_hex(&xxh3_64(&record).to_be_bytes()))
}

pub fn from_text(text: &str) -> Option<Passport> {
    let bytes = from_hex(text.strip_prefix(PREFIX)?)?;
    let (record, checksum) = bytes.split_last_chunk()?;
    (xxh3_64(record).to_be_bytes() == *checksum).then(|| decode_record(record).ok())?
}
