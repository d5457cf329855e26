//! Endpoints that talk over loopback, all driven by the test's thread.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ConnectionError, TransportErrorCode};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{AlertDescription, DigitallySignedStruct, SignatureScheme};

use super::{Endpoint, Event, Socket, frame, tls};
use crate::limits::{BLOB_BYTES, FRAME_BYTES};
use crate::path::ConnectionFailure;
use crate::wire::{Message, PROTOCOL_VERSION, Question, Route};
use crate::{Address, BlobId, Secret};

const PATIENCE: Duration = Duration::from_secs(60);

struct Peer {
    endpoint: Endpoint,
    local: SocketAddr,
    events: Vec<Event>,
}

impl Peer {
    fn at(address: SocketAddr, secret: &Secret) -> Self {
        let socket = Socket::bind(address).unwrap();
        Self { local: socket.local(), endpoint: Endpoint::server(socket, secret), events: vec![] }
    }

    fn new(secret: &Secret) -> Self {
        Self::at(([127, 0, 0, 1], 0).into(), secret)
    }

    fn send(&mut self, to: &Peer, message: &Message) {
        self.endpoint.send(Instant::now(), &Route::Dialed(to.local.into()), message);
    }

    fn turn(&mut self) {
        let now = Instant::now();
        while self.endpoint.receive(now, &mut self.events) {}
        self.endpoint.expire(now, &mut self.events);
        self.endpoint.transmit(now);
    }

    fn messages(&self) -> impl Iterator<Item = (&Route, &Message)> {
        self.events.iter().filter_map(|event| match event {
            Event::Message(route, _, message) => Some((route, message)),
            Event::Failed(..) => None,
        })
    }

    fn has_failure(&self, is_wanted: impl Fn(&ConnectionFailure) -> bool) -> bool {
        self.events.iter().any(|event| matches!(event, Event::Failed(_, e) if is_wanted(e)))
    }
}

fn run_until(a: &mut Peer, b: &mut Peer, mut is_done: impl FnMut(&mut Peer, &mut Peer) -> bool) {
    let started = Instant::now();
    while !is_done(a, b) {
        assert!(started.elapsed() < PATIENCE, "the condition never held");
        a.turn();
        b.turn();
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Keeps sending, as the protocol does, until one more message has come through.
fn reach(from: &mut Peer, to: &mut Peer) {
    to.events.clear();
    run_until(from, to, |from, to| {
        from.send(to, &Message::GetMap);
        to.messages().next().is_some()
    });
}

fn connected_pair() -> (Peer, Peer, Secret) {
    let secret = Secret::generate();
    let (mut a, mut b) = (Peer::new(&secret), Peer::new(&secret));
    reach(&mut a, &mut b);
    (a, b, secret)
}

fn payload(size: usize) -> Message {
    let contents = Bytes::from_iter((0..size).map(|at| (at % 251) as u8));
    Message::Payload { id: BlobId::of(b"blob", &contents), contents: Some(contents) }
}

fn whole_payloads(peer: &Peer) -> usize {
    let is_whole = |message: &Message| matches!(message, Message::Payload { id, contents: Some(bytes) } if id.matches(bytes));
    peer.messages().filter(|(_, message)| is_whole(message)).count()
}

#[test]
fn messages_of_every_size_go_there_and_back() {
    let (mut a, mut b, _) = connected_pair();
    let back = b.messages().next().unwrap().0.clone();
    let sizes = [0, 1, 5000, 16_300, 16_400, 100_000, BLOB_BYTES, 7];
    for message in sizes.map(payload) {
        a.send(&b, &message);
        b.endpoint.send(Instant::now(), &back, &message);
    }
    run_until(&mut a, &mut b, |a, b| [a, b].iter().all(|p| whole_payloads(p) == sizes.len()));
}

#[test]
fn a_heartbeat_overtakes_queued_contents_and_a_full_queue_drops() {
    let (mut a, mut b, _) = connected_pair();
    let dropped_before = a.endpoint.traffic().dropped_messages;
    let blob = payload(BLOB_BYTES);
    (0..20).for_each(|_| a.send(&b, &blob));
    a.send(&b, &Message::Ping { client: None });
    assert_eq!(a.endpoint.traffic().dropped_messages - dropped_before, 4);
    run_until(&mut a, &mut b, |_, b| b.messages().any(|(_, m)| matches!(m, Message::Ping { .. })));
    assert_eq!(whole_payloads(&b), 0);
}

#[test]
fn a_restarted_peer_resets_the_old_connection_and_is_reached_again() {
    let (mut a, b, secret) = connected_pair();
    let address = b.local;
    drop(b);
    reach(&mut a, &mut Peer::at(address, &secret));
    assert!(a.has_failure(
        |e| matches!(e, ConnectionFailure::Unreachable(why) if why.contains("reset"))
    ));
}

#[test]
fn a_stalled_connection_is_replaced_before_it_times_out() {
    let (mut a, b, secret) = connected_pair();
    // Bound otherwise, the successor has other keys, and so ignores the old connection.
    let address = b.local;
    drop(b);
    let mut successor = Peer::at(([0, 0, 0, 0], address.port()).into(), &secret);
    successor.local = address;
    reach(&mut a, &mut successor);
    assert!(!a.has_failure(
        |e| matches!(e, ConnectionFailure::Unreachable(why) if why.contains("timed"))
    ));
}

#[test]
fn a_client_reaches_a_peer_by_name() {
    let secret = Secret::generate();
    let mut server = Peer::new(&secret);
    let mut client = Peer { endpoint: Endpoint::client(&secret).unwrap(), ..Peer::new(&secret) };
    let name: Address = format!("localhost:{}", server.local.port()).parse().unwrap();
    run_until(&mut client, &mut server, |client, server| {
        client.endpoint.send(Instant::now(), &Route::Dialed(name.clone()), &Message::GetMap);
        server.messages().next().is_some()
    });
}

#[test]
fn another_secret_or_version_is_reported_as_such() {
    let secret = Secret::generate();
    let mut server = Peer::new(&secret);
    let mut stranger = Peer::new(&Secret::generate());
    stranger.send(&server, &Message::GetMap);
    run_until(&mut stranger, &mut server, |stranger, _| {
        stranger.has_failure(|error| matches!(error, ConnectionFailure::WrongSecret))
    });

    let socket = Socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = Endpoint::new(socket, &secret, PROTOCOL_VERSION + 1..=PROTOCOL_VERSION + 1);
    let mut newer = Peer { endpoint, ..Peer::new(&secret) };
    newer.send(&server, &Message::GetMap);
    run_until(&mut newer, &mut server, |newer, _| {
        newer.has_failure(|error| matches!(error, ConnectionFailure::Incompatible(_)))
    });
    assert_eq!(server.messages().count(), 0);
}

#[test]
fn a_link_speaks_the_newest_version_of_both_ends_and_carries_nothing_newer() {
    for newest in [1, 2] {
        let secret = Secret::generate();
        let mut server = Peer::new(&secret);
        let socket = Socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = Endpoint::new(socket, &secret, 1..=newest);
        let mut client = Peer { endpoint, ..Peer::new(&secret) };
        let health = Message::Question { seq: 1, question: Question::Health };
        run_until(&mut client, &mut server, |client, server| {
            client.send(server, &health);
            server.messages().next().is_some()
        });
        let Some(Event::Message(route, terms, asked)) = server.events.pop() else { panic!() };
        assert_eq!((terms.protocol, asked.first_protocol()), (newest, newest));

        for answer in [Message::Postscript { newest_seq: 1, stored_bytes: None }, Message::GetMap] {
            server.endpoint.send(Instant::now(), &route, &answer);
        }
        run_until(&mut client, &mut server, |client, _| {
            client.messages().any(|(_, message)| matches!(message, Message::GetMap))
        });
        assert_eq!(client.messages().count(), usize::from(newest));
    }
}

#[test]
fn a_connection_past_the_limit_is_refused_until_another_ends() {
    let (mut first, mut server, secret) = connected_pair();
    server.endpoint.most_accepted = 1;
    let mut second = Peer::new(&secret);
    run_until(&mut second, &mut server, |second, server| {
        second.send(server, &Message::GetMap);
        second.has_failure(
            |e| matches!(e, ConnectionFailure::Unreachable(why) if why.contains("as many")),
        )
    });
    reach(&mut first, &mut server);

    first.endpoint.close_all(Instant::now());
    run_until(&mut first, &mut server, |_, server| server.endpoint.traffic().connections == 0);
    reach(&mut second, &mut server);
}

#[test]
fn one_credential_cannot_use_up_the_connections() {
    let (secret, mut roster) = (Secret::generate(), crate::Roster::default());
    let [greedy, modest] = ["greedy", "modest"].map(|name| {
        roster.add_credential(name, "default", crate::Access::ReadOnly).unwrap();
        secret.credential(&roster.grant_of(7, name).unwrap()).unwrap()
    });
    let mut server = Peer::new(&secret);
    server.endpoint.most_accepted = 7;
    let guest =
        |credential| Peer { endpoint: Endpoint::client(credential).unwrap(), ..Peer::new(&secret) };
    let mut crowd = [(); 3].map(|()| guest(&greedy));
    crowd.iter_mut().for_each(|one| reach(one, &mut server));
    reach(&mut guest(&modest), &mut server);
    run_until(&mut crowd[2], &mut server, |newest, _| newest.endpoint.traffic().connections == 0);
}

/// Lets a test client go on with a server that it cannot verify, so that the server must refuse.
#[derive(Debug)]
struct Credulous;

impl ServerCertVerifier for Credulous {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        unreachable!("QUIC needs TLS 1.3")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

fn holder_of(secret: &Secret) -> rustls::ClientConfig {
    tls::rustls_configs(secret, PROTOCOL_VERSION..=PROTOCOL_VERSION).unwrap().0
}

/// Writes `bytes` to the server from a plain quinn client, and returns how that was ended.
fn ending(server: &mut Peer, mut tls: rustls::ClientConfig, bytes: &[u8]) -> ConnectionError {
    tls.dangerous().set_certificate_verifier(Arc::new(Credulous));
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let address = server.local;
    let visit = async {
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connection =
            endpoint.connect_with(config, address, crate::passport::MEMBER_NAME).unwrap().await?;
        let mut stream = connection.open_uni().await?;
        let _ = stream.write_all(bytes).await;
        Ok(connection.closed().await)
    };
    let serve = async {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            server.turn();
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        tokio::select! {
            ended = visit => ended.unwrap_or_else(|error| error),
            () = serve => panic!("the server kept the connection"),
        }
    })
}

#[test]
fn the_server_itself_refuses_a_wrong_certificate_or_none() {
    let mut server = Peer::new(&Secret::generate());
    let mut request = Vec::new();
    frame::append(&Message::GetMap, &mut request);
    let wrong = holder_of(&Secret::generate());
    let mut none = rustls::ClientConfig::builder_with_provider(wrong.crypto_provider().clone())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    none.alpn_protocols = wrong.alpn_protocols.clone();

    for (tls, alert) in
        [(wrong, AlertDescription::DecryptError), (none, AlertDescription::CertificateRequired)]
    {
        let ConnectionError::ConnectionClosed(close) = ending(&mut server, tls, &request) else {
            panic!("the server gave no reason");
        };
        assert_eq!(close.error_code, TransportErrorCode::crypto(alert.into()));
    }
    assert_eq!(server.messages().count(), 0);
    assert_eq!(server.endpoint.traffic().failed_handshakes, 2);
}

#[test]
fn an_oversized_or_malformed_frame_ends_only_its_connection() {
    let (mut a, mut server, secret) = connected_pair();
    let oversized = (FRAME_BYTES as u32 + 1).to_be_bytes();
    for (bytes, reason) in [(&oversized[..], "over the limit"), (&[0, 0, 0, 1, 99], "no valid")] {
        let ended = ending(&mut server, holder_of(&secret), bytes).to_string();
        assert!(ended.contains(reason), "{ended}");
    }
    reach(&mut a, &mut server);
}

/// With a library's default, P-384, a node short of CPU drowned in its peers' redials.
#[test]
fn the_key_exchange_is_the_cheap_one() {
    let config = holder_of(&Secret::generate());
    let groups = config.crypto_provider().kx_groups.iter().map(|group| group.name());
    assert_eq!(Vec::from_iter(groups), [rustls::NamedGroup::X25519]);
}
