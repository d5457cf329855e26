//! Where a node listens: a host name or IP address, and a UDP port.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const NAME_BYTES: usize = 253;
const LABEL_BYTES: usize = 63;
/// How much of a refused input its error repeats.
const SHOWN_CHARS: usize = 80;

/// A node's address: a host name, IPv4 or IPv6 address, and a UDP port.
///
/// Spellings of one address compare equal. A name is kept as a name, and resolved anew for each
/// connection.
///
/// ```
/// # use bizur::Address;
/// assert_eq!(" Alpha ".parse::<Address>()?.to_string(), "alpha:7411");
/// assert_eq!("0::1".parse::<Address>()?, "[::1]:7411".parse()?);
/// # Ok::<(), bizur::AddressError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(Arc<str>);

/// Why a text is not an address, or not a list of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad address {text:?}: {reason}; write HOST, HOST:PORT or [IPV6]:PORT")]
pub struct AddressError {
    text: String,
    reason: &'static str,
}

impl AddressError {
    fn new(text: &str, reason: &'static str) -> Self {
        Self { text: text.chars().take(SHOWN_CHARS).collect(), reason }
    }
}

impl Address {
    /// The port of an address that names none.
    pub const DEFAULT_PORT: u16 = 7411;

    /// Parses peers separated by commas or white space. The result is sorted, free of repeats and
    /// never empty.
    pub fn parse_list(text: &str) -> Result<Vec<Address>, AddressError> {
        let mut peers = text
            .split(|c| c == ',' || is_blank(c))
            .filter(|word| !word.is_empty())
            .map(Self::parse_peer)
            .collect::<Result<Vec<_>, _>>()?;
        if peers.is_empty() {
            return Err(AddressError::new(text, "the list is empty"));
        }
        peers.sort();
        peers.dedup();
        Ok(peers)
    }

    fn parse_peer(text: &str) -> Result<Address, AddressError> {
        let address: Address = text.parse()?;
        if address.0.ends_with(":0") {
            return Err(AddressError::new(text, "no peer can be reached at port 0"));
        }
        Ok(address)
    }

    /// Whether the address is on this machine by its very spelling: a loopback IP or `localhost`.
    pub fn is_loopback(&self) -> bool {
        match self.0.parse::<SocketAddr>() {
            Ok(socket) => socket.ip().is_loopback(),
            Err(_) => self.0.starts_with("localhost:"),
        }
    }

    /// The canonical spelling, which always ends in a port.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn with_port(&self, port: u16) -> Address {
        let host = self.0.rsplit_once(':').map_or("", |(host, _)| host);
        Self(format!("{host}:{port}").into())
    }
}

impl From<SocketAddr> for Address {
    fn from(mut socket: SocketAddr) -> Self {
        socket.set_ip(socket.ip().to_canonical());
        Self(socket.to_string().into())
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim_matches(is_blank);
        parse(text).map_err(|reason| AddressError::new(text, reason))
    }
}

fn parse(text: &str) -> Result<Address, &'static str> {
    if let Ok(socket) = text.parse::<SocketAddr>() {
        return Ok(socket.into());
    }
    let unbracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    if let Ok(ip) = unbracketed.unwrap_or(text).parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, Address::DEFAULT_PORT).into());
    }
    if text.contains("://") {
        return Err("it is a URL");
    }
    if text.starts_with('[') || text.matches(':').count() > 1 {
        return Err("it is not a valid IPv6 address and port");
    }
    let (name, port) = match text.split_once(':') {
        Some((name, port)) => (name, parse_port(port)?),
        None => (text, Address::DEFAULT_PORT),
    };
    check_name(name)?;
    Ok(Address(format!("{}:{port}", name.to_ascii_lowercase()).into()))
}

fn parse_port(text: &str) -> Result<u16, &'static str> {
    let port = text.parse().ok().filter(|_| !text.starts_with('+'));
    port.ok_or("the port is not a number up to 65535")
}

fn check_name(name: &str) -> Result<(), &'static str> {
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.is_empty() {
        return Err("the host is missing");
    }
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err("a host name has only ASCII letters, digits, '-', '_' and '.'");
    }
    if name.len() > NAME_BYTES || name.split('.').any(|label| label.len() > LABEL_BYTES) {
        return Err("the host name is too long");
    }
    if name.split('.').any(|label| label.is_empty() || label.starts_with('-')) {
        return Err("a part of the host name is empty or starts with '-'");
    }
    // The resolver would take "10.1" for 10.0.0.1, and "010.0.0.1" for 8.0.0.1.
    if name.rsplit('.').next().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit())) {
        return Err("it is neither a host name nor a valid IPv4 address");
    }
    Ok(())
}

/// White space, or the byte order mark that some editors put before a saved text.
pub(crate) fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Spelling;

        impl de::Visitor<'_> for Spelling {
            type Value = Address;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a host and port")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Address, E> {
                text.parse().map_err(E::custom)
            }
        }

        // Borrowing the text means that a false length allocates nothing.
        deserializer.deserialize_str(Spelling)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_become_canonical() {
        for (typed, canonical) in [
            ("a", "a:7411"),
            ("\u{feff} Node_1.Example.:080\r\n", "node_1.example.:80"),
            ("127.0.0.1", "127.0.0.1:7411"),
            ("127.0.0.1:0", "127.0.0.1:0"),
            ("::1", "[::1]:7411"),
            ("[0:0::1]", "[::1]:7411"),
            ("[FE80::1%2]:9", "[fe80::1%2]:9"),
            ("[::ffff:127.0.0.1]:9", "127.0.0.1:9"),
        ] {
            assert_eq!(typed.parse::<Address>().unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (typed, reason) in [
            ("", "host is missing"),
            (":7411", "host is missing"),
            ("a:", "port"),
            ("a:+1", "port"),
            ("127.0.0.1:65536", "port"),
            ("udp://a", "URL"),
            ("[::1", "IPv6"),
            ("a:1:2", "IPv6"),
            ("127.1", "IPv4"),
            ("0127.0.0.1:1", "IPv4"),
            ("a..b", "empty"),
            ("--data", "starts with '-'"),
            ("a;b", "only ASCII"),
            (&"a".repeat(64), "too long"),
        ] {
            let error = typed.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(reason), "{typed:?}: {error}");
        }
    }

    #[test]
    fn an_error_is_one_short_line_whatever_was_typed() {
        let error = "a\n\u{1b}".repeat(10_000).parse::<Address>().unwrap_err().to_string();
        assert!(error.len() < 500 && !error.contains(char::is_control), "{error}");
    }

    #[test]
    fn spaces_order_repeats_and_a_trailing_comma_do_not_matter() {
        let plain = Address::parse_list("a,b,c").unwrap();
        assert_eq!(plain.len(), 3);
        for typed in ["c, b ,A:7411,a,", "a b\tc", "\u{feff}a\r\nb\r\nc\r\n", ",a,,b,\u{a0}c"] {
            assert_eq!(Address::parse_list(typed).unwrap(), plain, "{typed:?}");
        }
    }

    #[test]
    fn a_list_needs_reachable_peers() {
        assert_eq!(Address::parse_list(" , ").unwrap_err().reason, "the list is empty");
        assert_eq!(Address::parse_list("a,b:0").unwrap_err().text, "b:0");
    }

    #[test]
    fn loopback_is_told_from_the_spelling() {
        let is_loopback = |text: &str| text.parse::<Address>().unwrap().is_loopback();
        assert!(["127.0.0.2", "::1", "LocalHost:1"].into_iter().all(is_loopback));
        assert!(!["0.0.0.0", "::", "localhost.example"].into_iter().any(is_loopback));
    }
}
