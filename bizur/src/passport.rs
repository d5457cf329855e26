//! The certificates that come from a secret.
//!
//! It yields the keys of two authorities. One signs for whoever holds the secret, and the other for
//! grants: version 0.1.0 knows only the first, and would take anybody signed by it for a node.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, PKCS_ED25519};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::Grant;
use crate::codec::{decode, encode, from_hex, to_hex};

/// The name in the certificate of whoever holds the secret.
pub const MEMBER_NAME: &str = "bizur";
/// Follows the labels that spell a grant.
const GRANT_SUFFIX: &str = ".grant";
const LABEL_BYTES: usize = 30;
/// What PKCS #8 puts before the 32 bytes of an Ed25519 key (RFC 8410).
const ED25519_PREFIX: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const INFALLIBLE: &str = "any 32 bytes are an Ed25519 key, and the rest is constant or hexadecimal";

/// The authorities of one secret.
pub struct Authorities {
    /// Tells a node that has two secrets which one its caller knows.
    pub id: [u8; 8],
    members: CertifiedIssuer<'static, KeyPair>,
    grants: CertifiedIssuer<'static, KeyPair>,
}

/// What a process shows in a handshake, and whom it takes for a node. A credential is one of these.
#[derive(Clone, Serialize, Deserialize)]
pub struct Passport {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
    pub authority: Vec<u8>,
    pub authority_id: [u8; 8],
}

impl Authorities {
    pub fn new(derive: impl Fn(&str) -> [u8; 32]) -> Self {
        Self {
            id: std::array::from_fn(|index| derive("authority id")[index]),
            members: authority(derive("authority"), "bizur cluster").expect(INFALLIBLE),
            grants: authority(derive("grant authority"), "bizur grants").expect(INFALLIBLE),
        }
    }

    pub fn certificates(&self) -> [CertificateDer<'static>; 2] {
        [self.members.der().clone(), self.grants.der().clone()]
    }

    /// With a fresh key. Without a grant, it is that of a holder of the secret.
    pub fn issue(&self, grant: Option<&Grant>) -> Passport {
        let (name, authority) = match grant {
            None => (MEMBER_NAME.into(), &self.members),
            Some(grant) => {
                let labels = Vec::from_iter(encode(grant).chunks(LABEL_BYTES).map(to_hex));
                (labels.join(".") + GRANT_SUFFIX, &self.grants)
            }
        };
        let key = KeyPair::generate_for(&PKCS_ED25519).expect(INFALLIBLE);
        // rcgen's default validity, 1975 to 4096, keeps wrong clocks out of the handshake.
        let signed = CertificateParams::new([name]).and_then(|it| it.signed_by(&key, authority));
        Passport {
            certificate: signed.expect(INFALLIBLE).der().to_vec(),
            key: key.serialize_der(),
            authority: self.members.der().to_vec(),
            authority_id: self.id,
        }
    }
}

impl Passport {
    /// Its grant, if all its parts can be used.
    pub fn checked_grant(&self) -> Option<Grant> {
        let key = any_eddsa_type(&self.key[..].into()).ok()?;
        CertifiedKey::new(vec![self.certificate.clone().into()], key).keys_match().ok()?;
        webpki::anchor_from_trusted_cert(&self.authority[..].into()).ok()?;
        grant_in(&self.certificate[..].into())?
    }
}

/// `Some(None)` for a holder of the secret, and `None` for a certificate of neither kind.
pub fn grant_in(certificate: &CertificateDer) -> Option<Option<Grant>> {
    let parsed = webpki::EndEntityCert::try_from(certificate).ok()?;
    let name = parsed.valid_dns_names().next()?;
    if name == MEMBER_NAME {
        return Some(None);
    }
    decode(&from_hex(&name.strip_suffix(GRANT_SUFFIX)?.replace('.', ""))?).ok().map(Some)
}

fn authority(
    seed: [u8; 32],
    name: &str,
) -> Result<CertifiedIssuer<'static, KeyPair>, rcgen::Error> {
    let key = PrivatePkcs8KeyDer::from([&ED25519_PREFIX[..], &seed].concat());
    let key = KeyPair::from_pkcs8_der_and_sign_algo(&key, &PKCS_ED25519)?;
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    // Part of the handshake's format, so not left to a library's default.
    params.distinguished_name = rcgen::DistinguishedName::new();
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, key)
}
