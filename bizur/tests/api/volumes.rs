//! Volumes and credentials, over real connections.

use bizur::{Access, BlobId, Client, Error, Key, Secret};
use futures_util::TryStreamExt;

use crate::cluster::{Cluster, eventually, free_address, patient};
use crate::records::value;

async fn credential(cluster: &Cluster, name: &str, volume: &str, access: Access) -> Secret {
    let grant = cluster.client().await.grant_access(name, volume, access).await.unwrap();
    cluster.secret.credential(&grant).unwrap()
}

async fn connect(cluster: &Cluster, secret: &Secret) -> Result<Client, Error> {
    // Whatever it asks for, it gets its own key space.
    let mut options = patient();
    options.keyspace = 1;
    Client::connect(&cluster.peers, secret, options).await
}

#[tokio::test]
async fn a_guest_has_its_volume_and_nothing_else() {
    let cluster = Cluster::start(3, None);
    let (owner, key) = (connect(&cluster, &cluster.secret).await.unwrap(), Key::hashed("key"));
    let blob = BlobId::of(b"name", b"contents");
    owner.set(key.clone(), "of the default").await.unwrap();
    owner.put_blob(&blob, "contents".into()).await.unwrap();
    owner.create_volume("red").await.unwrap();
    let writer = credential(&cluster, "writer", "red", Access::ReadWrite).await;
    let reader = credential(&cluster, "reader", "red", Access::ReadOnly).await;
    let writer = connect(&cluster, &writer).await.unwrap();
    let reader = connect(&cluster, &reader).await.unwrap();

    assert_eq!(writer.entries(&[]).try_next().await, Ok(None));
    assert_eq!(writer.get_blob(&blob).await, Ok(None));
    writer.set(key.clone(), "of red").await.unwrap();
    writer.delete_blob(&blob).await.unwrap();
    assert_eq!(value(&reader, &key).await.unwrap(), "of red");
    assert_eq!(reader.delete(key.clone()).await, Err(Error::ReadOnly));
    assert_eq!(value(&owner, &key).await.unwrap(), "of the default");
    assert_eq!(owner.get_blob(&blob).await.unwrap().unwrap(), "contents");

    for refusal in [
        writer.status().await.err(),
        writer.roster().await.err(),
        writer.create_volume("mine").await.err(),
        writer.grant_access("more", "default", Access::ReadWrite).await.err(),
        writer.revoke_access("reader").await.err(),
        writer.create_snapshot("s").await.err(),
        writer.delete_snapshot("s").await.err(),
        writer.add_node(&free_address()).await.err(),
        writer.remove_node(&cluster.peers[0]).await.err(),
    ] {
        assert_eq!(refusal, Some(Error::NeedsSecret));
    }
    assert!(owner.grant_access("boss", "red", Access::Administration).await.is_err());
}

#[tokio::test]
async fn a_revocation_binds_open_connections_and_outlasts_restarts() {
    let mut cluster = Cluster::start(3, Some(bizur::Engine::default()));
    let (owner, key) = (cluster.client().await, Key::hashed("key"));
    let leaving = credential(&cluster, "leaving", "default", Access::ReadWrite).await;
    let staying = credential(&cluster, "staying", "default", Access::ReadWrite).await;
    let guest = connect(&cluster, &leaving).await.unwrap();
    guest.set(key.clone(), "before").await.unwrap();
    cluster.stop_node(0);
    owner.revoke_access("leaving").await.unwrap();
    let revoked = Error::Barred("this credential for the volume \"default\" was revoked".into());
    assert_eq!(guest.get(&key).await, Err(revoked.clone()));

    (1..3).for_each(|node| cluster.stop_node(node));
    (0..2).for_each(|node| cluster.start_node(node));
    let away = &cluster.peers[..1];
    assert_eq!(Client::connect(away, &leaving, patient()).await.err(), Some(revoked));
    let other = Client::connect(away, &staying, patient()).await.unwrap();
    assert_eq!(value(&other, &key).await.unwrap(), "before");
}

#[tokio::test]
async fn a_credential_opens_no_other_cluster_even_one_with_the_same_secret() {
    let [home, mut twin, stranger] = [(); 3].map(|()| Cluster::start(1, None));
    twin.stop_node(0);
    twin.secret = home.secret.clone();
    twin.start_node(0);
    let at_home = credential(&home, "guest", "default", Access::ReadWrite).await;
    credential(&twin, "guest", "default", Access::ReadWrite).await;
    let foreign = Error::Barred("this credential is for another cluster".into());
    assert_eq!(connect(&twin, &at_home).await.err(), Some(foreign));
    assert!(matches!(connect(&stranger, &at_home).await, Err(Error::WrongSecret(_))));
}

#[tokio::test]
async fn a_client_of_a_deleted_volume_never_wakes_in_its_successor() {
    let cluster = Cluster::start(1, None);
    let (owner, key) = (cluster.client().await, Key::hashed("key"));
    let enter = async |grant| connect(&cluster, &cluster.secret.credential(&grant).unwrap()).await;
    owner.create_volume("red").await.unwrap();
    let sleeper = enter(owner.enter_volume("red").await.unwrap()).await.unwrap();
    let remover = enter(owner.enter_volume_to_delete("red").await.unwrap()).await.unwrap();
    assert!(remover.remove_volume().await.is_err(), "it is still open");
    remover.close_volume().await.unwrap();
    remover.remove_volume().await.unwrap();
    assert_eq!(owner.enter_volume("red").await, Err(Error::NoSuchVolume("red".into())));

    owner.create_volume("red").await.unwrap();
    let successor = enter(owner.enter_volume("red").await.unwrap()).await.unwrap();
    eventually("the sleeper to be told", async || {
        matches!(sleeper.set(key.clone(), "late").await, Err(Error::Barred(_)))
    })
    .await;
    assert_eq!(successor.get(&key).await, Ok(None));
}
