//! Frames that wait for one peer, sorted into streams.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use quinn_proto::{Connection, Dir, StreamId, WriteError};

use super::frame;
use super::quota::{MemoryQuota, Share};
use crate::wire::{Channel, Message};

/// Streams in each direction of a connection.
pub(super) const STREAMS: usize = BULK.streams.end;

/// Smaller frames are gathered into pieces of about this size; larger ones are not copied.
const PIECE_BYTES: usize = 16 << 10;

/// The streams of one kind of [`Channel`].
struct Class {
    streams: Range<usize>,
    priority: i32,
    /// Once this much waits on all of its streams, further messages are dropped.
    queue_bytes: usize,
}

const CONTROL: Class = Class { streams: 0..1, priority: 2, queue_bytes: 1 << 20 };
/// Several, so that a lost packet holds up only some buckets.
const SMALL: Class = Class { streams: 1..9, priority: 1, queue_bytes: 16 << 20 };
const BULK: Class = Class { streams: 9..11, priority: 0, queue_bytes: 64 << 20 };

pub(super) struct SendQueues {
    queues: [StreamQueue; STREAMS],
    quota: MemoryQuota,
}

#[derive(Default)]
struct StreamQueue {
    stream: Option<StreamId>,
    priority: i32,
    /// A frame's share of the quota goes with its last piece.
    pieces: VecDeque<(Bytes, Option<Share>)>,
    /// The frames after those in `pieces`.
    gathered: Vec<u8>,
    bytes: usize,
}

impl SendQueues {
    pub(super) fn new(quota: MemoryQuota) -> Self {
        Self { queues: Default::default(), quota }
    }

    /// Queues `message`, unless too much is waiting already.
    pub(super) fn push(&mut self, message: &Message) -> bool {
        let (class, number) = match message.channel() {
            Channel::Control => (CONTROL, 0),
            Channel::Small(number) => (SMALL, number),
            Channel::Bulk(number) => (BULK, number),
        };
        let queues = &mut self.queues[class.streams];
        let waiting: usize = queues.iter().map(|queue| queue.bytes).sum();
        if waiting >= class.queue_bytes {
            return false;
        }
        // Numbers that share a factor, as one leader's shards do, must still spread.
        let spread = (number.wrapping_mul(0x9e37_79b9) >> 16) as usize;
        let queue = &mut queues[spread % queues.len()];
        queue.priority = class.priority;

        let size = message.size_hint();
        if size < PIECE_BYTES && queue.gathered.len() < PIECE_BYTES {
            let before = queue.gathered.len();
            frame::append(message, &mut queue.gathered);
            queue.bytes += queue.gathered.len() - before;
            return true;
        }
        let Some(share) = self.quota.take(size + queue.gathered.len()) else { return false };
        queue.close_piece();
        let (mut pieces, mut share) = (frame::pieces(message).into_iter().peekable(), Some(share));
        while let Some(piece) = pieces.next() {
            queue.bytes += piece.len();
            queue.pieces.push_back((piece, share.take_if(|_| pieces.peek().is_none())));
        }
        true
    }

    /// Hands the connection as much as its flow control allows.
    pub(super) fn write_to(&mut self, connection: &mut Connection) -> Result<(), WriteError> {
        let mut waiting = self.queues.iter_mut().filter(|queue| queue.bytes > 0);
        waiting.try_for_each(|queue| match queue.write_to(connection) {
            Err(WriteError::Blocked) => Ok(()),
            other => other,
        })
    }
}

impl StreamQueue {
    fn close_piece(&mut self) {
        if !self.gathered.is_empty() {
            self.pieces.push_back((Bytes::copy_from_slice(&self.gathered), None));
            self.gathered.clear();
            self.gathered.shrink_to(2 * PIECE_BYTES);
        }
    }

    fn write_to(&mut self, connection: &mut Connection) -> Result<(), WriteError> {
        let id = match self.stream {
            Some(id) => id,
            None => {
                let id = connection.streams().open(Dir::Uni).ok_or(WriteError::Blocked)?;
                let mut stream = connection.send_stream(id);
                stream.set_priority(self.priority).map_err(|_| WriteError::ClosedStream)?;
                *self.stream.insert(id)
            }
        };
        while self.bytes > 0 {
            if self.pieces.is_empty() {
                self.close_piece();
            }
            let Some((piece, _)) = self.pieces.front_mut() else { break };
            let written = connection.send_stream(id).write_chunks(std::slice::from_mut(piece))?;
            self.bytes -= written.bytes;
            if piece.is_empty() {
                self.pieces.pop_front();
            }
        }
        Ok(())
    }
}
