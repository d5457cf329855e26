//! Talking to a cluster of real nodes through the library.

use bizur::{Address, Client, ClientOptions, Secret};
use bizurfs_tests::{Cluster, PATIENCE};

pub async fn connect(cluster: &Cluster, keyspace: u8) -> Client {
    let peers = Address::parse_list(&cluster.peers()).unwrap();
    let mut options = ClientOptions::default();
    (options.keyspace, options.timeout) = (keyspace, PATIENCE);
    Client::connect(&peers, &Secret::read(&cluster.secret_file()).unwrap(), options).await.unwrap()
}
