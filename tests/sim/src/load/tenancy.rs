//! The load gets a volume, and neighbours in another one who lose their credentials in the storm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bizur::{Access, Bucket, Client, ClientOptions, Error, Grant, Key};
use futures_util::TryStreamExt;

use super::Crew;
use super::crew::Pace;
use crate::world::{Caller, World};

const NEIGHBOURS: [(&str, Access); 2] =
    [("reader", Access::ReadOnly), ("writer", Access::ReadWrite)];

pub(crate) struct Tenancy {
    owner: Grant,
    guest: Grant,
    neighbours: Vec<Caller>,
    landlord: Caller,
    /// Of the owner of the neighbours' volume.
    of_neighbours: Grant,
}

fn key() -> Key {
    Key::new(Bucket::new(0), "neighbour")
}

impl Tenancy {
    pub(crate) fn start(world: &mut World, crew: &mut Crew, nodes: &[usize]) -> Tenancy {
        let landlord = world.start_client(nodes, ClientOptions::default());
        let grants = world.call(&landlord, |client| async move {
            let mut grants = Vec::new();
            for volume in ["neighbours", "load"] {
                client.create_volume(volume).await?;
                grants.push(client.enter_volume(volume).await?);
            }
            grants.push(client.grant_access("guest", "load", Access::ReadWrite).await?);
            for (name, access) in NEIGHBOURS {
                grants.push(client.grant_access(name, "neighbours", access).await?);
            }
            Ok::<_, Error>(grants)
        });
        let mut grants = grants.expect("a healthy cluster answers").into_iter();
        let [of_neighbours, owner, guest] = [(); 3].map(|()| grants.next().expect("granted"));
        let mut neighbours = Vec::new();
        for (grant, (name, _)) in grants.zip(NEIGHBOURS) {
            let neighbour = world.start_client_under(Some(grant), nodes, ClientOptions::default());
            let is_revoked = Arc::new(AtomicBool::new(false));
            let (client, flag) = (neighbour.client.clone(), is_revoked.clone());
            crew.hire(&neighbour, |pace| work_until_barred(client, flag, pace));
            let delay = Duration::from_millis(crew.rng.u64(..3_000));
            crew.hire(&landlord, |pace| {
                revoke(landlord.client.clone(), name, delay, is_revoked, pace)
            });
            neighbours.push(neighbour);
        }
        Tenancy { owner, guest, neighbours, landlord, of_neighbours }
    }

    pub(crate) fn grant(&self, is_guest: bool) -> Grant {
        if is_guest { &self.guest } else { &self.owner }.clone()
    }

    /// Returns the grant with which to audit the load.
    pub(crate) fn audit(self, world: &mut World, nodes: &[usize]) -> Grant {
        for neighbour in &self.neighbours {
            let grant = neighbour.client.grant().cloned();
            for &node in nodes {
                let anew = world.start_client_under(grant.clone(), &[node], Default::default());
                let read = world.call(&anew, |client| async move { client.get(&key()).await });
                assert!(matches!(read, Err(Error::Barred(_))), "node {node} answers {read:?}");
                world.dismiss(&anew);
            }
            world.kill(neighbour);
        }
        let owner = world.start_client_under(Some(self.of_neighbours), nodes, Default::default());
        let keys = world.call(&owner, |client| {
            client.entries(&[]).map_ok(|entry| entry.key).try_collect::<Vec<_>>()
        });
        let keys = keys.expect("a healthy cluster answers");
        assert!(keys.iter().all(|it| *it == key()), "the neighbours have {keys:?}");
        [owner, self.landlord].iter().for_each(|caller| world.dismiss(caller));
        self.owner
    }
}

async fn work_until_barred(client: Client, is_revoked: Arc<AtomicBool>, mut pace: Pace) {
    while pace.next().await {
        let is_too_late = is_revoked.load(Relaxed);
        let result = match client.is_read_only() {
            true => client.get(&key()).await.map(drop),
            false => client.set(key(), "value").await.map(drop),
        };
        assert!(!(is_too_late && result.is_ok()), "a revoked credential is served");
        let result = match result {
            Err(Error::Barred(_)) => Ok(()),
            // A copy of it that was sent before the revocation may have applied.
            Err(Error::Unknown) if matches!(client.get(&key()).await, Err(Error::Barred(_))) => {
                Ok(())
            }
            other => other,
        };
        pace.judge_many(result);
        pace.think().await;
    }
}

async fn revoke(
    client: Client,
    name: &str,
    delay: Duration,
    done: Arc<AtomicBool>,
    mut pace: Pace,
) {
    client.runtime().sleep(delay).await;
    client.revoke_access(name).await.expect("the landlord outwaits every fault");
    done.store(true, Relaxed);
    while pace.next().await {
        pace.judge_many(Ok(()));
    }
}
