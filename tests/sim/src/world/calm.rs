//! What must come true by itself once the faults are over.

use std::collections::BTreeMap;
use std::time::Duration;

use bizur::internals::BucketState;
use bizur::{ClientOptions, ClusterStatus};

use super::World;

const LIMIT: Duration = Duration::from_secs(90);
const TENURE: Duration = Duration::from_millis(500);
const TENURE_LIMIT: Duration = Duration::from_secs(10);

impl World {
    /// Runs until `look` has no complaint. Looks less and less often, for looking costs more than
    /// running.
    #[track_caller]
    pub fn eventually(&mut self, mut look: impl FnMut(&mut World) -> Result<(), String>) {
        let start = self.now();
        while let Err(complaint) = look(self) {
            let waited = self.now() - start;
            assert!(waited < LIMIT, "after {LIMIT:?}, {complaint}");
            self.run_for(Duration::from_millis(50) + waited / 4);
        }
    }

    /// Waits until `status` shows a healthy cluster of exactly these nodes.
    #[track_caller]
    pub fn await_health(&mut self, nodes: &[usize]) {
        let operator = self.start_client(nodes, ClientOptions::default());
        self.eventually(|world| {
            match world.call(&operator, |client| async move { client.status().await }) {
                Ok(status) if is_settled(&status, nodes) => Ok(()),
                other => Err(format!("the cluster is not healthy: {other:#?}")),
            }
        });
        self.dismiss(&operator);
    }

    /// Waits until elections have ceased, as they must without faults, whatever the load.
    pub(crate) fn await_lasting_leaders(&mut self) {
        let last =
            self.run_until(TENURE_LIMIT, |world| world.now() > world.last_election() + TENURE);
        assert!(last, "after {TENURE_LIMIT:?} of health, leaders still fall");
    }

    /// Waits until every bucket is the same on all its replicas and no transaction has left a trace.
    #[track_caller]
    pub fn await_equal_replicas(&mut self, nodes: &[usize]) {
        let copies = self.shape().replicas.min(nodes.len());
        self.eventually(|world| {
            let mut buckets: BTreeMap<(u16, u32), Vec<(usize, BucketState)>> = BTreeMap::new();
            for &node in nodes {
                for state in world.inspect(node) {
                    buckets.entry((state.shard, state.bucket)).or_default().push((node, state));
                }
            }
            if buckets.is_empty() {
                return Err("no node holds any bucket".into());
            }
            buckets.values().try_for_each(|replicas| compare(replicas, copies))
        });
    }
}

pub(crate) fn is_settled(status: &ClusterStatus, nodes: &[usize]) -> bool {
    let listed = |&node: &usize| status.nodes.iter().any(|n| n.address == World::address(node));
    status.is_healthy() && status.nodes.len() == nodes.len() && nodes.iter().all(listed)
}

fn compare(replicas: &[(usize, BucketState)], copies: usize) -> Result<(), String> {
    let first = &replicas[0].1;
    let same_version = |state: &BucketState| state.version == first.version;
    let states = || replicas.iter().map(|(_, state)| state);
    assert!(
        states().all(|state| !same_version(state) || state.digest == first.digest),
        "one version of a bucket has two contents: {replicas:?}"
    );
    if replicas.len() != copies || !states().all(same_version) {
        Err(format!("the replicas of a bucket differ: {replicas:?}"))
    } else if first.intents + first.decisions > 0 {
        Err(format!("a transaction is not cleared: {replicas:?}"))
    } else {
        Ok(())
    }
}
