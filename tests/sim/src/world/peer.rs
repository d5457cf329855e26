//! Who sends and receives.

use std::fmt::{self, Display};

/// A process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Node(usize),
    Client(usize),
}

impl Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Peer::Node(index) => write!(f, "node {index}"),
            Peer::Client(index) => write!(f, "client {index}"),
        }
    }
}
