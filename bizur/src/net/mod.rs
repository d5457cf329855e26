//! Messages over QUIC, between holders of the cluster's secret.
//!
//! The [`Endpoint`] drives quinn's state machines itself and never waits. So its owner can take a
//! request off the socket, handle it and put the answer on the socket, all on one thread. Delivery
//! is best effort: when a queue is full or a connection breaks, messages are dropped, and the
//! protocol sends them again.

mod admission;
#[cfg(test)]
mod bad_input;
mod budget;
mod client;
mod config;
mod dial;
mod endpoint;
pub mod frame;
mod link;
mod outbox;
mod redundancy;
mod runtime;
mod socket;
#[cfg(test)]
mod tests;
mod tls;

pub(crate) use endpoint::{Endpoint, Event, Traffic};
pub(crate) use socket::Socket;
