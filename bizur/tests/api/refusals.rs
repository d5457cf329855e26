//! Strangers and mistakes get a clear answer, and disturb nobody.

use std::net::UdpSocket;
use std::time::Duration;

use bizur::{Client, Error, Key, Secret, Server, ServerError, ServerOptions};
use futures_util::future::{join, join_all};

use crate::cluster::{Cluster, eventually, free_address, patient};
use crate::records::value;

async fn connect_as_stranger(cluster: &Cluster) -> Error {
    Client::connect(&cluster.peers, &Secret::generate(), patient()).await.err().unwrap()
}

#[tokio::test]
async fn a_flood_of_wrong_handshakes_and_noise_does_not_stop_service() {
    const STRANGERS: u64 = 50;
    const VISITS: u64 = 8;
    let cluster = Cluster::start(1, None);
    let (client, key) = (cluster.client().await, Key::hashed("key"));
    let noise = UdpSocket::bind("127.0.0.1:0").unwrap();
    let stranger = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..VISITS {
            let refusal = connect_as_stranger(&cluster).await;
            assert_eq!(refusal, Error::WrongSecret(cluster.peers[0].clone()));
            let mut packet = vec![0; random.usize(..1500)];
            random.fill(&mut packet);
            noise.send_to(&packet, cluster.peers[0].as_str()).unwrap();
        }
    };
    let member = async {
        let mut round = 0u32;
        while round == 0 || cluster.metric("bizur_failed_handshakes_total") < STRANGERS * VISITS / 2
        {
            round += 1;
            client.set(key.clone(), round.to_string()).await.unwrap();
            assert_eq!(value(&cluster.client().await, &key).await.unwrap(), round.to_string());
        }
    };
    join(join_all((0..STRANGERS).map(stranger)), member).await;
    drop(client);
    // What is left is the node's connection to itself.
    eventually("connections to end", async || cluster.metric("bizur_connections") <= 1).await;
}

#[tokio::test]
async fn an_address_where_nobody_listens_is_named() {
    let address = free_address();
    let mut options = patient();
    options.timeout = Duration::from_millis(500);
    let peers = std::slice::from_ref(&address);
    let error = Client::connect(peers, &Secret::generate(), options).await.err().unwrap();
    assert!(matches!(&error, Error::Unreachable(why) if why.contains(address.as_str())), "{error}");
}

#[test]
fn a_busy_port_or_directory_is_refused_and_stopping_frees_both() {
    let root = tempfile::tempdir().unwrap();
    let (address, data) = (free_address(), root.path().join("data"));
    let start = |address, data| {
        Server::start(ServerOptions::new(address, Secret::generate()).data(data, None))
    };
    let first = start(address.clone(), data.clone()).unwrap();

    let error = start(address.clone(), root.path().join("unused")).unwrap_err();
    assert!(matches!(error, ServerError::Listen { .. }), "{error}");
    assert!(!root.path().join("unused").exists());
    assert!(matches!(start(free_address(), data.clone()), Err(ServerError::InUse(_))));

    first.stop();
    start(address, data).unwrap();
}
