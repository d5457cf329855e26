//! Prometheus metrics over HTTP.

use std::time::Duration;
use std::{fmt, fs, io};

use anyhow::{Result, anyhow};
use bizur::{Client, TroubleKind};
use futures_util::{StreamExt, stream};
use nix::time::ClockId;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

const SCRAPES_AT_ONCE: usize = 16;
const SCRAPE_TIME_LIMIT: Duration = Duration::from_secs(5);
const REQUEST_BYTES: u64 = 16 << 10;
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Where metrics are served, if anywhere.
pub struct MetricsListener(Option<TcpListener>);

impl MetricsListener {
    pub async fn bind(address: Option<&str>) -> Result<Self> {
        let Some(address) = address else { return Ok(Self(None)) };
        let listener = TcpListener::bind(address).await.map_err(|error| {
            anyhow!(
                "cannot serve metrics on {address:?}: {error}\n\
                 Give --metrics a free HOST:PORT of this machine, such as 127.0.0.1:9411."
            )
        })?;
        Ok(Self(Some(listener)))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Answers scrapes for ever. `render` gives the metrics without their closing line.
    pub async fn serve(&self, render: impl Fn() -> String) {
        let Some(listener) = &self.0 else { return std::future::pending().await };
        let render = &render;
        stream::repeat(())
            .then(|()| listener.accept())
            .for_each_concurrent(SCRAPES_AT_ONCE, |accepted| async move {
                match accepted {
                    Ok((socket, _)) => {
                        drop(timeout(SCRAPE_TIME_LIMIT, answer(socket, render)).await)
                    }
                    Err(_) => sleep(PAUSE_AFTER_ACCEPT_ERROR).await,
                }
            })
            .await;
    }
}

async fn answer(mut socket: TcpStream, render: impl Fn() -> String) -> io::Result<()> {
    let mut lines = BufReader::new((&mut socket).take(REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}

    let target = request.strip_prefix("GET ").and_then(|rest| rest.split([' ', '?']).next());
    let (status, kind, body) = match target {
        Some("/" | "/metrics") => ("200 OK", OPENMETRICS, render() + &of_process() + "# EOF\n"),
        _ => ("404 Not Found", "text/plain", "Only GET /metrics is served here.\n".into()),
    };
    let length = body.len();
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Connection: close\r\n\r\n{body}"
    );
    socket.write_all(response.as_bytes()).await?;
    socket.shutdown().await
}

/// Under the names that Prometheus's own clients use.
fn of_process() -> String {
    let (mut registry, mut text) = (Registry::with_prefix("process"), String::new());
    if let Ok(cpu) = ClockId::CLOCK_PROCESS_CPUTIME_ID.now() {
        let seconds = ConstCounter::new(Duration::from(cpu).as_secs_f64());
        registry.register("cpu_seconds", "User and system time", seconds);
    }
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    if let Some(Ok(kibibytes)) = resident.map(|it| it.trim().parse::<u64>()) {
        registry.register(
            "resident_memory_bytes",
            "Memory in use",
            ConstGauge::new(kibibytes << 10),
        );
    }
    let _ = encode_registry(&mut text, &registry); // Writing to a string cannot fail.
    text
}

/// A client's counters, read at each scrape.
pub struct ClientMetrics(pub Client);

impl Collector for ClientMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let stats = self.0.stats();
        for (name, help, value) in [
            ("client_requests", "Requests sent to nodes.", stats.requests),
            ("client_durable_rounds", "Synced writes waited for.", stats.durable_rounds),
            ("client_retries", "Requests sent again.", stats.retries),
            ("client_cache_hits", "Reads answered under a lease.", stats.cache_hits),
            ("client_cache_misses", "Reads that asked a node.", stats.cache_misses),
            ("client_recalls", "Leases that nodes took back.", stats.recalls),
        ] {
            let counter = ConstCounter::new(value);
            counter.encode(encoder.encode_descriptor(
                name,
                help,
                None,
                counter.metric_type(),
            )?)?;
        }
        let troubles = self.0.troubles();
        for (name, help, kind) in [
            ("client_nodes_down", "Nodes that cannot be reached.", TroubleKind::Unreachable),
            ("client_nodes_relayed", "Nodes reached only through another.", TroubleKind::Relayed),
        ] {
            let gauge =
                ConstGauge::new(troubles.iter().filter(|it| it.kind == kind).count() as u64);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        Ok(())
    }
}

impl fmt::Debug for ClientMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClientMetrics")
    }
}
