//! Mutual TLS from the cluster's secret.
//!
//! Each holder of the secret signs itself a fresh certificate, which proves membership, but not which
//! member. A node also lets in those whose certificate has a grant.

use std::error::Error;
use std::ops::RangeInclusive;
use std::sync::Arc;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite, kx_group};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::codec::to_hex;
use crate::passport::{Passport, grant_in};
use crate::{Grant, Secret};

const PROTOCOL_NAME: &str = "bizur/";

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
        build().expect("a passport is checked when it is read, and the rest is constant")
    }
}

/// What a handshake has settled on.
#[derive(Clone)]
pub(crate) struct LinkTerms {
    pub(crate) protocol: u16,
    /// `None` if the other end holds the secret.
    pub(crate) grant: Option<Arc<Grant>>,
}

impl LinkTerms {
    pub(super) fn of(connection: &quinn_proto::Connection) -> Option<Self> {
        let session = connection.crypto_session();
        let name = session.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
        let protocol = str::from_utf8(&name).ok()?.strip_prefix(PROTOCOL_NAME)?.parse().ok()?;
        let chain = session.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
        Some(Self { protocol, grant: grant_in(chain.first()?)?.map(Arc::new) })
    }
}

/// A node's certificate under each of its secrets, by the hint that asks for it.
#[derive(Debug)]
struct OwnCertificates(Vec<(Vec<u8>, Arc<CertifiedKey>)>);

impl ResolvesServerCert for OwnCertificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let offered = Vec::from_iter(hello.alpn().into_iter().flatten());
        let asked_for = self.0.iter().find(|(hint, _)| offered.contains(&&hint[..]));
        Some(asked_for.or(self.0.first())?.1.clone())
    }
}

/// It travels among the protocol names, where version 0.1.0 passes over it.
fn hint(passport: &Passport) -> Vec<u8> {
    format!("bizur-secret/{}", to_hex(&passport.authority_id)).into_bytes()
}

fn chain_and_key(passport: &Passport) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    (vec![passport.certificate.clone().into()], PrivateKeyDer::Pkcs8(passport.key.clone().into()))
}

pub(super) fn rustls_configs(
    secret: &Secret,
    protocols: RangeInclusive<u16>,
) -> Result<(ClientConfig, ServerConfig), Box<dyn Error>> {
    let cipher_suites = vec![cipher_suite::TLS13_AES_128_GCM_SHA256];
    // The other groups take milliseconds, on the thread that also serves requests.
    let kx_groups = vec![kx_group::X25519];
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider =
        Arc::new(CryptoProvider { cipher_suites, kx_groups, ..ring::default_provider() });
    // The server takes the first of its own that the client offers.
    let protocols = protocols.rev().map(|version| format!("{PROTOCOL_NAME}{version}").into_bytes());
    let protocols = Vec::from_iter(protocols);

    let authorities = secret.authorities();
    let passports = match secret.passport() {
        Some(credential) => vec![credential],
        None => authorities.iter().map(|authority| authority.issue(None)).collect(),
    };
    let (mut nodes, mut callers, mut own) =
        (RootCertStore::empty(), RootCertStore::empty(), vec![]);
    callers.add_parsable_certificates(authorities.iter().flat_map(|it| it.certificates()));
    for passport in &passports {
        nodes.add(passport.authority.clone().into())?;
        let (chain, key) = chain_and_key(passport);
        own.push((hint(passport), CertifiedKey::from_der(chain, key, &provider)?.into()));
    }

    let (chain, key) = chain_and_key(&passports[0]);
    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(nodes)
        .with_client_auth_cert(chain, key)?;
    client.alpn_protocols = [&protocols[..], &[hint(&passports[0])]].concat();
    client.resumption = rustls::client::Resumption::disabled();

    let verifier = WebPkiClientVerifier::builder_with_provider(callers.into(), provider.clone());
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier.build()?)
        .with_cert_resolver(Arc::new(OwnCertificates(own)));
    server.alpn_protocols = protocols;
    server.send_tls13_tickets = 0;
    Ok((client, server))
}
