//! One thread, which takes all packets that are waiting, syncs once, and answers.

use std::fs::{self, File};
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::{CALL, COPY, HEADER_BYTES, SPARE, SYNCED};

const JOURNAL_BYTES: usize = 8 << 20;
const BLOCK_BYTES: usize = 4096;
const PACKET_BYTES: usize = 65_000;
/// As in bizurfs.
const SPARE_DELAY: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Args {
    index: usize,
    journal: PathBuf,
}

pub fn run(nodes: &[SocketAddrV4], Args { index, journal }: &Args) -> Result<()> {
    ensure!(nodes.len() == 3 && *index < 3, "give three nodes, and an index from 0 to 2");
    let [own, follower, spare] = [0, 1, 2].map(|step| nodes[(index + step) % 3]);
    fs::write(journal, vec![0; JOURNAL_BYTES])?;
    let journal = File::options().write(true).custom_flags(libc::O_DIRECT).open(journal)?;
    journal.sync_all()?;
    let memory = vec![1; JOURNAL_BYTES + BLOCK_BYTES];
    let blocks = &memory[memory.as_ptr().align_offset(BLOCK_BYTES)..];

    let (socket, mut buffer) = (UdpSocket::bind(own)?, vec![0; PACKET_BYTES]);
    let (mut offset, mut spare_bytes, mut spared_at) = (0, 0, Instant::now());
    println!("ready");
    loop {
        let (mut unsynced_bytes, mut acknowledgements) = (0, Vec::new());
        let mut received = Some(socket.recv_from(&mut buffer)?);
        socket.set_nonblocking(true)?;
        while let Some((length @ HEADER_BYTES.., SocketAddr::V4(from))) = received {
            let packet = &mut buffer[..length];
            unsynced_bytes += length - HEADER_BYTES;
            match packet[0] {
                CALL => {
                    packet[0] = COPY;
                    packet[2..6].copy_from_slice(&from.ip().octets());
                    packet[6..8].copy_from_slice(&from.port().to_be_bytes());
                    socket.send_to(packet, follower)?;
                    spare_bytes += length - HEADER_BYTES;
                }
                COPY => acknowledgements.push(([&[SYNCED], &packet[1..8]].concat(), from)),
                // Our own sync ended with an earlier turn, unless this one has outlasted theirs.
                SYNCED => _ = socket.send_to(packet, client_in(packet)?)?,
                SPARE => {}
                kind => bail!("a packet of the unknown kind {kind}"),
            }
            received = socket.recv_from(&mut buffer).ok();
        }
        socket.set_nonblocking(false)?;
        if spare_bytes > PACKET_BYTES / 2 || (spare_bytes > 0 && spared_at.elapsed() >= SPARE_DELAY)
        {
            socket.send_to(&vec![SPARE; HEADER_BYTES + spare_bytes], spare)?;
            (spare_bytes, spared_at) = (0, Instant::now());
        }
        if unsynced_bytes > 0 {
            let bytes = unsynced_bytes.next_multiple_of(BLOCK_BYTES).min(JOURNAL_BYTES);
            offset = if offset + bytes > JOURNAL_BYTES { 0 } else { offset };
            journal.write_all_at(&blocks[..bytes], offset as u64)?;
            journal.sync_data()?;
            offset += bytes;
        }
        for (packet, to) in acknowledgements {
            socket.send_to(&packet, to)?;
        }
    }
}

fn client_in(packet: &[u8]) -> Result<SocketAddrV4> {
    let address: [u8; 4] = packet[2..6].try_into()?;
    Ok(SocketAddrV4::new(address.into(), u16::from_be_bytes(packet[6..8].try_into()?)))
}
