//! The numbers that a mount gives to its new inodes and blobs.

use std::collections::BTreeSet;
use std::ops::Range;

use bizur::{Client, Transaction};

use crate::layout::{decode_counter, keys};
use crate::{Error, Result};

pub const SERIALS_PER_RESERVATION: u64 = 1 << 16;

/// A number that nobody else has or will get. It is a mount id, and names a range of inode serials.
pub async fn reserve(client: &Client) -> Result<u64> {
    let key = keys::reservations();
    let committed = client.commit(Transaction::new().add(key.clone(), 1).even_when_full()).await?;
    // Inode numbers have 47 bits for the serial.
    let number = committed.sum(&key).filter(|number| (1..1 << 31).contains(number));
    number.map(i64::unsigned_abs).ok_or(Error::Corrupt("inode numbers have run out".into()))
}

pub async fn is_reserved(client: &Client, number: u64) -> Result<bool> {
    let counter = client.get(&keys::reservations()).await?;
    let last = counter.map_or(Ok(0), |counter| decode_counter(&counter.value))?;
    Ok(number <= last.unsigned_abs())
}

pub fn inode_serials(reservation: u64) -> Range<u64> {
    reservation * SERIALS_PER_RESERVATION..(reservation + 1) * SERIALS_PER_RESERVATION
}

/// What is left of the latest reservation.
#[derive(Default)]
pub struct InodeSerials(tokio::sync::Mutex<Range<u64>>);

impl InodeSerials {
    pub async fn start_with(&self, reservation: u64) {
        *self.0.lock().await = inode_serials(reservation);
    }

    pub async fn next(&self, client: &Client) -> Result<u64> {
        let mut serials = self.0.lock().await;
        loop {
            if let Some(serial) = serials.next() {
                return Ok(serial);
            }
            *serials = inode_serials(reserve(client).await?);
        }
    }
}

#[derive(Default)]
pub struct BlobSerials {
    next: u64,
    /// Blobs that may exist without a file that owns them.
    unsettled: BTreeSet<u64>,
}

impl BlobSerials {
    pub fn start(&mut self) -> u64 {
        let serial = self.next;
        self.next += 1;
        self.unsettled.insert(serial);
        serial
    }

    pub fn settle(&mut self, serial: u64) {
        self.unsettled.remove(&serial);
    }

    pub fn first_unsettled(&self) -> Option<u64> {
        self.unsettled.first().copied()
    }

    /// All serials below this one are settled.
    pub fn settled(&self) -> u64 {
        self.first_unsettled().unwrap_or(self.next)
    }
}
