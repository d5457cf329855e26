//! Messages over QUIC, between holders of the cluster's secret.
//!
//! The [`Endpoint`] drives quinn's state machines itself and never waits. So its owner can take a
//! request off the socket, handle it and put the answer on the socket, all on one thread. Delivery
//! is best effort: when a queue is full or a connection breaks, messages are dropped, and the
//! protocol sends them again.

mod admission;
mod budget;
mod config;
mod dial;
mod endpoint;
pub mod frame;
mod link;
mod outbox;
mod redundancy;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

#[cfg(any(test, feature = "internals"))]
pub(crate) use budget::Budget;
#[cfg(test)]
pub(crate) use endpoint::BUFFER_BYTES;
pub(crate) use endpoint::{Endpoint, Event, Traffic};
pub(crate) use socket::Socket;
