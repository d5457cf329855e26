//! Messages on a stream: each is its length, as four big-endian bytes, and then its encoding.

use bytes::Bytes;

use super::quota::{MemoryQuota, Share};
use crate::codec;
use crate::limits::FRAME_BYTES;
use crate::wire::Message;

const HEADER_BYTES: usize = 4;
/// A frame up to this size is assembled without asking the quota, so that heartbeats and small
/// requests pass however much file content is under way.
const UNCOUNTED_BYTES: usize = 4096;

/// Why a stream cannot be read any further.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    /// The header announces more than [`FRAME_BYTES`].
    #[error("a frame of {0} bytes is over the limit of {FRAME_BYTES}")]
    TooLarge(usize),
    /// The body is not a message.
    #[error("a frame holds no valid message")]
    Malformed,
}

impl From<codec::DecodeError> for FrameError {
    fn from(_: codec::DecodeError) -> Self {
        Self::Malformed
    }
}

/// Appends `message` as a frame. One over the limit is left out, as the peer would refuse it.
pub fn append(message: &Message, stream: &mut Vec<u8>) {
    let start = stream.len();
    stream.extend_from_slice(&[0; HEADER_BYTES]);
    codec::encode_into(message, stream);
    match header_for(stream.len() - start - HEADER_BYTES) {
        Some(header) => stream[start..][..HEADER_BYTES].copy_from_slice(&header),
        None => stream.truncate(start),
    }
}

/// The same bytes in pieces, without a copy of any blob.
pub(super) fn pieces(message: &Message) -> Vec<Bytes> {
    let body = codec::encode_sharing(message, &message.contents(), message.size_hint());
    let Some(header) = header_for(body.iter().map(Bytes::len).sum()) else { return Vec::new() };
    [Bytes::copy_from_slice(&header)].into_iter().chain(body).collect()
}

fn header_for(length: usize) -> Option<[u8; HEADER_BYTES]> {
    if length > FRAME_BYTES {
        tracing::error!("not sent: {}", FrameError::TooLarge(length));
        return None;
    }
    Some((length as u32).to_be_bytes())
}

/// Turns the pieces of a stream, however they were cut, back into messages.
#[derive(Default)]
pub struct Reader(FramePart);

enum FramePart {
    Header {
        bytes: [u8; HEADER_BYTES],
        filled: usize,
    },
    Body {
        bytes: Vec<u8>,
        length: usize,
        _share: Option<Share>,
    },
    /// There was no memory for this frame, so it counts as lost.
    Skipping {
        left: usize,
    },
}

impl Default for FramePart {
    fn default() -> Self {
        Self::Header { bytes: [0; HEADER_BYTES], filled: 0 }
    }
}

impl Reader {
    /// Takes the next piece of the stream, and delivers the messages that it completes.
    pub fn feed(
        &mut self,
        mut piece: &[u8],
        quota: &MemoryQuota,
        deliver: &mut impl FnMut(Message),
    ) -> Result<(), FrameError> {
        while !piece.is_empty() {
            match &mut self.0 {
                FramePart::Header { bytes, filled } => {
                    let part = take(&mut piece, HEADER_BYTES - *filled);
                    bytes[*filled..][..part.len()].copy_from_slice(part);
                    *filled += part.len();
                    if *filled < HEADER_BYTES {
                        break;
                    }
                    let length = u32::from_be_bytes(*bytes) as usize;
                    self.0 = if length > FRAME_BYTES {
                        return Err(FrameError::TooLarge(length));
                    } else if length <= piece.len() {
                        deliver(codec::decode(take(&mut piece, length))?);
                        FramePart::default()
                    } else {
                        FramePart::awaiting(length, quota)
                    };
                }
                FramePart::Body { bytes, length, .. } => {
                    bytes.extend_from_slice(take(&mut piece, *length - bytes.len()));
                    if bytes.len() == *length {
                        deliver(codec::decode_sharing(std::mem::take(bytes).into())?);
                        self.0 = FramePart::default();
                    }
                }
                FramePart::Skipping { left } => {
                    *left -= take(&mut piece, *left).len();
                    if *left == 0 {
                        self.0 = FramePart::default();
                    }
                }
            }
        }
        Ok(())
    }
}

impl FramePart {
    fn awaiting(length: usize, quota: &MemoryQuota) -> Self {
        match quota.take(length) {
            None if length > UNCOUNTED_BYTES => Self::Skipping { left: length },
            share => Self::Body { bytes: Vec::with_capacity(length), length, _share: share },
        }
    }
}

fn take<'a>(piece: &mut &'a [u8], at_most: usize) -> &'a [u8] {
    let (taken, rest) = piece.split_at(at_most.min(piece.len()));
    *piece = rest;
    taken
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BlobId;

    fn message_of(size: usize) -> Message {
        let contents = vec![7; size];
        Message::Payload { id: BlobId::of(b"", &contents), contents: Some(contents.into()) }
    }

    fn stream_of(sizes: &[usize]) -> Vec<u8> {
        let mut stream = Vec::new();
        sizes.iter().for_each(|size| append(&message_of(*size), &mut stream));
        stream
    }

    fn read(stream: &[u8], piece_bytes: usize, quota: &MemoryQuota) -> Vec<u8> {
        let (mut reader, mut again) = (Reader::default(), Vec::new());
        for piece in stream.chunks(piece_bytes) {
            reader.feed(piece, quota, &mut |message| append(&message, &mut again)).unwrap();
        }
        again
    }

    #[test]
    fn a_frame_is_pinned() {
        let mut stream = Vec::new();
        append(&Message::Ping { client: None }, &mut stream);
        assert_eq!(stream, [0, 0, 0, 2, 5, 0]);
    }

    #[test]
    fn where_a_stream_is_cut_does_not_matter() {
        let stream = stream_of(&[0, 300, 9000, 1, 9000]);
        for piece_bytes in (1..40).chain([1000, stream.len()]) {
            assert_eq!(read(&stream, piece_bytes, &MemoryQuota::new(10_000)), stream);
        }
    }

    #[test]
    fn pieces_make_the_same_frame() {
        for size in [0, 9000, FRAME_BYTES] {
            assert_eq!(pieces(&message_of(size)).concat(), stream_of(&[size]), "{size}");
        }
    }

    #[test]
    fn without_memory_large_frames_are_skipped_and_small_ones_pass() {
        assert_eq!(
            read(&stream_of(&[1, 9000, 300]), 100, &MemoryQuota::new(0)),
            stream_of(&[1, 300])
        );
    }

    #[test]
    fn a_frame_over_the_limit_is_neither_sent_nor_read() {
        assert_eq!(stream_of(&[1, FRAME_BYTES, 2]), stream_of(&[1, 2]));
        let refusal = Reader::default().feed(&[0xff; 4], &MemoryQuota::new(usize::MAX), &mut drop);
        assert_eq!(refusal, Err(FrameError::TooLarge(u32::MAX as usize)));
    }
}
