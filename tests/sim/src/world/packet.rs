//! A message on its way, as the bytes that a real network would carry.

use bizur::internals::{Message, Route, decode};

use super::Peer;

#[derive(Clone)]
pub(super) struct Packet {
    pub(super) from: Peer,
    pub(super) to: Peer,
    /// As the receiver sees it.
    pub(super) route: Route,
    pub(super) bytes: Vec<u8>,
}

impl Packet {
    pub(super) fn message(&self) -> Message {
        decode(&self.bytes).expect("what was encoded decodes")
    }
}
