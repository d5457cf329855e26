//! QUIC's settings, tuned for short round trips.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::congestion::CubicConfig;
use quinn::{
    AckFrequencyConfig, ClientConfig, EndpointConfig, MtuDiscoveryConfig, ServerConfig,
    TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;

use super::send_queues::STREAMS;
use super::tls::Tls;
use crate::Secret;
use crate::timers::{ACK_DELAY, IDLE_TIMEOUT, KEEP_ALIVE};

const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const INITIAL_WINDOW_BYTES: u64 = 256 << 10;
/// Two of these fit one system call.
const LOOPBACK_PACKET_BYTES: u16 = 32_000;
/// What a 9000-byte jumbo frame holds over IPv6.
const NETWORK_PACKET_BYTES: u16 = 8952;

/// The settings of connections, by how far away the peer is.
pub(super) struct QuicSettings {
    loopback: Sides,
    network: Sides,
}

pub(super) struct Sides {
    pub(super) client: ClientConfig,
    pub(super) server: Arc<ServerConfig>,
}

impl QuicSettings {
    pub(super) fn new(tls: &Tls) -> Self {
        let server = ServerConfig::with_crypto(tls.server.clone());
        let sides = |is_loopback| {
            let transport = Arc::new(transport(is_loopback));
            let mut client = ClientConfig::new(tls.client.clone());
            client.transport_config(transport.clone());
            let mut server = server.clone();
            server.transport_config(transport);
            Sides { client, server: Arc::new(server) }
        };
        Self { loopback: sides(true), network: sides(false) }
    }

    pub(super) fn towards(&self, peer: SocketAddr) -> &Sides {
        if peer.ip().to_canonical().is_loopback() { &self.loopback } else { &self.network }
    }

    /// What an endpoint checks first packets with. All server sides share their keys.
    pub(super) fn listener(&self) -> Arc<ServerConfig> {
        self.network.server.clone()
    }
}

/// A restarted node derives the same keys, so it can tell its predecessor's peers at their first
/// packet that their connections are gone.
pub(super) fn endpoint(secret: &Secret, local: SocketAddr) -> EndpointConfig {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let derive = |purpose| secret.derive(&format!("{purpose} {} {local}", host.display()));
    let mut config =
        EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &derive("reset"))));
    let id_key = xxhash_rust::xxh3::xxh3_64(&derive("connection ids"));
    config
        .cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)))
        .min_reset_interval(Duration::from_micros(100))
        .max_udp_payload_size(LOOPBACK_PACKET_BYTES)
        .expect("the size is one that UDP allows");
    config
}

fn transport(is_loopback: bool) -> TransportConfig {
    // A gap shows a loss, and is reported at once.
    let mut acks = AckFrequencyConfig::default();
    acks.max_ack_delay(Some(ACK_DELAY))
        .ack_eliciting_threshold(VarInt::from_u32(7))
        .reordering_threshold(VarInt::from_u32(1));
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_WINDOW_BYTES);
    // Random loss can pass for a path that drops large packets, so look again soon.
    let mut discovery = MtuDiscoveryConfig::default();
    discovery
        .upper_bound(if is_loopback { LOOPBACK_PACKET_BYTES } else { NETWORK_PACKET_BYTES })
        .black_hole_cooldown(Duration::from_secs(2));

    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(VarInt::from_u32(0))
        .max_concurrent_uni_streams(VarInt::from_u32(STREAMS as u32))
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        // Never the limit, or file contents could leave no room for a heartbeat.
        .send_window(2 * STREAMS as u64 * u64::from(STREAM_WINDOW_BYTES))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT.as_millis() as u32).into()))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .initial_rtt(Duration::from_millis(5))
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(congestion))
        .mtu_discovery_config(Some(discovery));
    if is_loopback {
        config.initial_mtu(LOOPBACK_PACKET_BYTES);
    }
    config
}
