//! The UDP socket, which never blocks.

use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use bytes::BytesMut;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage, sockopt};
use quinn::udp::{self, RecvMeta, UdpSocketState};
use quinn_proto::Transmit;

const KERNEL_BUFFER_BYTES: usize = 8 << 20;
/// The most that one system call sends, or that the kernel joins into one received buffer.
const BURST_BYTES: usize = 65_000;
const SLOT_BYTES: usize = 1 << 16;
const SLOTS: usize = 16;

pub(crate) struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
    local: SocketAddr,
    slots: Box<[u8]>,
}

impl Socket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let fd = socket::socket(family, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        if address.is_ipv6() {
            socket::setsockopt(&fd, sockopt::Ipv6V6Only, &false)?;
        }
        // Only root may exceed the system's limits; others get as much as those allow.
        socket::setsockopt(&fd, sockopt::RcvBufForce, &KERNEL_BUFFER_BYTES)
            .or_else(|_| socket::setsockopt(&fd, sockopt::RcvBuf, &KERNEL_BUFFER_BYTES))?;
        socket::setsockopt(&fd, sockopt::SndBufForce, &KERNEL_BUFFER_BYTES)
            .or_else(|_| socket::setsockopt(&fd, sockopt::SndBuf, &KERNEL_BUFFER_BYTES))?;
        socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(address))?;

        let socket = UdpSocket::from(fd);
        let state = UdpSocketState::new((&socket).into())?;
        let slots = vec![0; SLOTS * SLOT_BYTES].into();
        Ok(Self { local: socket.local_addr()?, socket, state, slots })
    }

    /// Binds all interfaces, for IPv6 too if the machine has it.
    pub(crate) fn bind_any(port: u16) -> io::Result<Self> {
        Self::bind((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| Self::bind((Ipv4Addr::UNSPECIFIED, port).into()))
    }

    /// What to tell an operator if the system has granted smaller buffers than were asked for.
    pub(crate) fn shortfall(&self) -> Option<String> {
        // Linux reports twice what it has granted.
        let granted = socket::getsockopt(&self.socket, sockopt::RcvBuf).ok()? / 2;
        (granted < KERNEL_BUFFER_BYTES).then(|| {
            format!(
                "the UDP buffers hold only {} KiB, which slows large files; as root, run: sysctl \
                 net.core.rmem_max={KERNEL_BUFFER_BYTES} net.core.wmem_max={KERNEL_BUFFER_BYTES}",
                granted >> 10
            )
        })
    }

    pub(crate) fn local(&self) -> SocketAddr {
        self.local
    }

    /// `peer` as this socket must spell it, if it can reach that kind of address at all.
    pub(super) fn spell(&self, peer: SocketAddr) -> Option<SocketAddr> {
        match (self.local, peer) {
            (SocketAddr::V6(local), SocketAddr::V4(peer)) if local.ip().is_unspecified() => {
                Some((peer.ip().to_ipv6_mapped(), peer.port()).into())
            }
            _ => (self.local.is_ipv4() == peer.is_ipv4()).then_some(peer),
        }
    }

    /// How many packets of this size one `send` takes.
    pub(super) fn packets_per_send(&self, packet_bytes: u16) -> usize {
        self.state.max_gso_segments().min(BURST_BYTES / usize::from(packet_bytes)).max(1)
    }

    /// A packet that cannot be sent counts as lost: QUIC slows down and sends it again.
    pub(super) fn send(&self, transmit: &Transmit, buffer: &[u8]) {
        let transmit = udp::Transmit {
            destination: transmit.destination,
            ecn: transmit.ecn.and_then(|ecn| udp::EcnCodepoint::from_bits(ecn as u8)),
            contents: &buffer[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        if let Err(error) = self.state.try_send((&self.socket).into(), &transmit) {
            tracing::trace!(%error, to = %transmit.destination, "a packet was not sent");
        }
    }

    /// Appends waiting packets, with one system call. Returns whether more may be waiting.
    pub(super) fn receive(&mut self, packets: &mut Vec<(RecvMeta, BytesMut)>) -> bool {
        let mut slots = self.slots.chunks_mut(SLOT_BYTES).map(IoSliceMut::new);
        let mut slots: [_; SLOTS] = std::array::from_fn(|_| slots.next().expect("sized to fit"));
        let mut metas = [RecvMeta::default(); SLOTS];
        // An unconnected socket has no lasting errors: anything but data means "nothing now".
        let filled = self.state.recv((&self.socket).into(), &mut slots, &mut metas).unwrap_or(0);
        for (meta, slot) in metas.iter().zip(&slots).take(filled) {
            let joined = slot[..meta.len].chunks(meta.stride.max(1));
            packets.extend(joined.map(|packet| (*meta, BytesMut::from(packet))));
        }
        filled == SLOTS
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
