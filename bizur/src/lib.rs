//! A replicated key-value store on the Bizur consensus algorithm.

mod address;
mod secret;
mod storage;

pub use address::{Address, AddressError};
pub use secret::{Secret, SecretError};
