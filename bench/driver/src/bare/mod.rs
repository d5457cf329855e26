//! A floor for three synced copies on this machine: the packets and the syncs, and nothing else.
//!
//! A call goes to a node, which copies it to the next one. Both sync, and the first answers. The
//! third gets its copies in bulk. There is no encryption, no index, no retry and nothing to read.

mod job;
mod node;

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::interception::Program;

/// A key, a value of 50 bytes and their bookkeeping.
const RECORD_BYTES: usize = 128;
/// The kind, the number of calls, and the client's address and port.
const HEADER_BYTES: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);

const CALL: u8 = 0;
const COPY: u8 = 1;
const SPARE: u8 = 2;
const SYNCED: u8 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// All three
    #[arg(long, value_delimiter = ',', required = true)]
    nodes: Vec<SocketAddrV4>,
    #[command(subcommand)]
    role: BareRole,
}

#[derive(clap::Subcommand)]
enum BareRole {
    /// Be one of the nodes
    Node(node::Args),
    /// Keep calls in flight, and print their rate
    Load { depth: u8, seconds: f64 },
    /// Run a program, and make one call for each of its changes to a filesystem
    Job(Program),
}

pub fn run(Args { nodes, role }: Args) -> Result<ExitCode> {
    match role {
        BareRole::Node(args) => node::run(&nodes, &args)?,
        BareRole::Load { depth, seconds } => {
            let rate = load(&nodes, depth, Duration::try_from_secs_f64(seconds)?)?;
            println!("{}", serde_json::json!({ "ops_per_second": rate }));
        }
        BareRole::Job(program) => return job::run(&nodes, &program),
    }
    Ok(ExitCode::SUCCESS)
}

struct BareClient(UdpSocket);

impl BareClient {
    fn new() -> Result<BareClient> {
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(BareClient(socket))
    }

    fn send(&self, node: SocketAddrV4, calls: u8) -> Result<()> {
        let mut packet = vec![0; HEADER_BYTES + usize::from(calls) * RECORD_BYTES];
        packet[..2].copy_from_slice(&[CALL, calls]);
        Ok(self.0.send_to(&packet, node).map(drop)?)
    }

    /// How many calls have ended.
    fn receive(&self) -> Result<u8> {
        let mut answer = [0; HEADER_BYTES];
        self.0.recv(&mut answer).context("a bare node does not answer")?;
        Ok(answer[1])
    }
}

/// Like keys, calls fall to nodes at random.
fn load(nodes: &[SocketAddrV4], depth: u8, duration: Duration) -> Result<f64> {
    let (client, started, mut ended, mut free) = (BareClient::new()?, Instant::now(), 0, depth);
    while started.elapsed() < duration {
        let mut shares = vec![0; nodes.len()];
        (0..free).for_each(|_| shares[fastrand::usize(..nodes.len())] += 1);
        for (node, calls) in nodes.iter().zip(shares).filter(|(_, calls)| *calls > 0) {
            client.send(*node, calls)?;
        }
        free = client.receive()?;
        client.0.set_nonblocking(true)?;
        free += std::iter::from_fn(|| client.receive().ok()).sum::<u8>();
        client.0.set_nonblocking(false)?;
        ended += u64::from(free);
    }
    Ok(ended as f64 / started.elapsed().as_secs_f64())
}
