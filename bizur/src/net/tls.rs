//! Mutual TLS from the cluster's secret.
//!
//! The secret yields the key of a certificate authority. Each process signs a fresh certificate
//! with it, and trusts no other authority. That proves membership, not which member.

use std::error::Error;
use std::ops::RangeInclusive;
use std::sync::Arc;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, PKCS_ED25519};
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite, kx_group};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Secret;

/// The name in every member's certificate.
pub(super) const MEMBER_NAME: &str = "bizur";

const PROTOCOL_NAME: &str = "bizur/";

/// What PKCS #8 puts before the 32 bytes of an Ed25519 key (RFC 8410).
const ED25519_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// Both sides of a handshake.
pub(super) struct Tls {
    pub(super) client: Arc<QuicClientConfig>,
    pub(super) server: Arc<QuicServerConfig>,
}

impl Tls {
    /// Peers that speak none of `protocols` fail the handshake.
    pub(super) fn new(secret: &Secret, protocols: RangeInclusive<u16>) -> Self {
        let build = || -> Result<Self, Box<dyn Error>> {
            let (client, server) = rustls_configs(secret, protocols)?;
            Ok(Self { client: Arc::new(client.try_into()?), server: Arc::new(server.try_into()?) })
        };
        build().expect("any 32 bytes are an Ed25519 key, and the rest is constant")
    }
}

/// The version that a finished handshake has settled on.
pub(super) fn agreed_protocol(connection: &quinn_proto::Connection) -> Option<u16> {
    let data = connection.crypto_session().handshake_data()?.downcast::<HandshakeData>().ok()?;
    str::from_utf8(&data.protocol?).ok()?.strip_prefix(PROTOCOL_NAME)?.parse().ok()
}

pub(super) fn rustls_configs(
    secret: &Secret,
    protocols: RangeInclusive<u16>,
) -> Result<(ClientConfig, ServerConfig), Box<dyn Error>> {
    let authority = authority(secret)?;
    let mut roots = RootCertStore::empty();
    roots.add(authority.der().clone())?;
    let roots = Arc::new(roots);

    // rcgen's default validity, 1975 to 4096, keeps wrong clocks out of the handshake.
    let key = KeyPair::generate_for(&PKCS_ED25519)?;
    let certificate = CertificateParams::new([MEMBER_NAME.into()])?.signed_by(&key, &authority)?;
    let chain = vec![certificate.der().clone()];
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());

    let cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
    // The other groups take milliseconds, on the thread that also serves requests.
    let kx_groups = vec![kx_group::X25519];
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider =
        Arc::new(CryptoProvider { cipher_suites, kx_groups, ..ring::default_provider() });
    // The server takes the first of its own that the client offers.
    let protocols = protocols.rev().map(|version| format!("{PROTOCOL_NAME}{version}").into_bytes());
    let protocols = Vec::from_iter(protocols);

    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots.clone())
        .with_client_auth_cert(chain.clone(), key.clone_key())?;
    client.alpn_protocols = protocols.clone();
    client.resumption = rustls::client::Resumption::disabled();

    let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build()?;
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)?;
    server.alpn_protocols = protocols;
    server.send_tls13_tickets = 0;
    Ok((client, server))
}

fn authority(secret: &Secret) -> Result<CertifiedIssuer<'static, KeyPair>, rcgen::Error> {
    let key = PrivatePkcs8KeyDer::from([&ED25519_PREFIX[..], &secret.derive("authority")].concat());
    let key = KeyPair::from_pkcs8_der_and_sign_algo(&key, &PKCS_ED25519)?;
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    // Part of the handshake's format, so not left to a library's default.
    params.distinguished_name = rcgen::DistinguishedName::new();
    params.distinguished_name.push(rcgen::DnType::CommonName, "bizur cluster");
    CertifiedIssuer::self_signed(params, key)
}
