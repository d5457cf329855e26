//! Logs: on standard error, or in the system log once a mount is in the background.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;

use tracing::{Level, Metadata};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::MakeWriter;

/// Our own notices, and only the errors of the libraries beneath.
const NODE_FILTER: &str = "error,bizur=info,bizurfs=info";
/// The affairs of the node inside a local mount are of no interest.
const CLIENT_FILTER: &str = "error,bizur=warn,bizur::trouble=info,bizurfs=info,fsmeta=info";
const SYSLOG_SOCKET: &str = "/dev/log";
const DAEMON_FACILITY: u8 = 3 << 3;

static SYSLOG: OnceLock<UnixDatagram> = OnceLock::new();

/// Starts logging, filtered by `BIZURFS_LOG`.
pub fn init(is_node: bool) {
    let default = if is_node { NODE_FILTER } else { CLIENT_FILTER };
    let filter = EnvFilter::try_from_env("BIZURFS_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|_| EnvFilter::new(default)))
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(Destination)
        .init();
}

/// Sends all further lines to the system log. They are dropped while it is absent or behind.
pub fn switch_to_syslog() -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    SYSLOG.get_or_init(|| socket);
    Ok(())
}

pub fn goes_to_syslog() -> bool {
    SYSLOG.get().is_some()
}

struct Destination;

impl MakeWriter<'_> for Destination {
    type Writer = LineAtLevel;

    fn make_writer(&self) -> LineAtLevel {
        LineAtLevel(Level::INFO)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> LineAtLevel {
        LineAtLevel(*event.level())
    }
}

struct LineAtLevel(Level);

impl Write for LineAtLevel {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(socket) = SYSLOG.get() else {
            return io::stderr().write(line);
        };
        let severity = match self.0 {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let header = format!("<{}>bizurfs[{}]: ", DAEMON_FACILITY | severity, std::process::id());
        socket.send_to(&[header.as_bytes(), line].concat(), SYSLOG_SOCKET)?;
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
