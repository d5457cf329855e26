//! Messages over QUIC, between holders of the cluster's secret or of a credential.
//!
//! The [`Endpoint`] drives quinn's state machines itself and never waits. So its owner can take a
//! request off the socket, handle it and put the answer on the socket, all on one thread. Delivery
//! is best effort: when a queue is full or a connection breaks, messages are dropped, and the
//! protocol sends them again.

mod connection;
mod dial;
mod endpoint;
pub mod frame;
mod quota;
mod rations;
mod redundancy;
mod send_queues;
mod settings;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

#[cfg(test)]
pub(crate) use endpoint::BUFFER_BYTES;
pub(crate) use endpoint::{Endpoint, Event, Traffic};
#[cfg(any(test, feature = "internals"))]
pub(crate) use quota::MemoryQuota;
pub(crate) use socket::Socket;
pub(crate) use tls::LinkTerms;
