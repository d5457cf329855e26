//! Messages between a client and a node that reach each other only through another node.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Channel, Message, Route};
use crate::codec::{decode, encode};
use crate::ids::{ClientId, NodeId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Relayed {
    pub client: ClientId,
    pub node: NodeId,
    pub leg: Leg,
    /// Each leg takes the inner message's, so that what is ordered stays so.
    pub channel: Channel,
    /// Encoded, so that messages cannot be nested without bound.
    pub inner: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Leg {
    ToRelay,
    /// It is not passed on again, even if it has reached the wrong node.
    ToNode,
    /// Both legs of the way back.
    ToClient,
}

impl Relayed {
    pub fn wrap(client: ClientId, node: NodeId, leg: Leg, message: &Message) -> Message {
        let (channel, inner) = (message.channel(), encode(message).into());
        Message::Relayed(Self { client, node, leg, channel, inner })
    }

    pub fn unwrap(&self) -> Option<Message> {
        let is_plain = |inner: &_| !matches!(inner, Message::Relayed(_) | Message::Peer { .. });
        decode(&self.inner).ok().filter(is_plain)
    }
}

impl Route {
    /// For a route through another node: the connection to take, and what to send on it.
    pub fn detour(&self, message: &Message) -> Option<(Self, Message)> {
        let &Self::Relayed { connection, client, node } = self else { return None };
        Some((Self::Accepted(connection), Relayed::wrap(client, node, Leg::ToClient, message)))
    }
}
