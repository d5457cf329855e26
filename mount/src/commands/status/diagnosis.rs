//! What is wrong with a cluster, and what to do about it.

use bizur::{ClusterStatus, NodeState, NodeStatus};

use crate::terminal::count;

/// One line for each problem, the gravest first.
pub fn problems(status: &ClusterStatus) -> Vec<String> {
    let mut problems = Vec::new();
    let lost = status.shards_without_majority;
    let have =
        |shards| format!("{} {}", count(shards, "shard"), if shards == 1 { "has" } else { "have" });
    if lost > 0 {
        problems.push(format!(
            "{} lost the majority of replicas and cannot be used. Bring back the missing nodes \
             with their data; if that is gone, `bizurfs salvage` shows what is left.",
            have(lost)
        ));
    }
    problems.extend(status.nodes.iter().filter_map(|node| node_problem(node, lost > 0)));
    problems.extend(status.nodes.iter().flat_map(|node| data_problems(node, status)));
    if lost == 0 && status.leaderless_shards > 0 {
        problems.push(format!(
            "{} no leader. An election takes under a second; if this lasts, check that the nodes \
             reach each other.",
            have(status.leaderless_shards)
        ));
    }
    let all_up = status.nodes.iter().all(|node| node.state == NodeState::Up);
    if all_up && status.degraded_shards > 0 {
        let shards = have(status.degraded_shards);
        problems
            .push(format!("{shards} a replica that is catching up. Wait before stopping a node."));
    }
    if status.moving_shards > 0 {
        let shards = have(status.moving_shards);
        problems
            .push(format!("{shards} yet to move. That goes on by itself; keep the nodes running."));
    }
    problems
}

fn data_problems(node: &NodeStatus, status: &ClusterStatus) -> Vec<String> {
    let (address, mut problems) = (&node.address, Vec::new());
    if node.protocol.is_some_and(|protocol| protocol < status.protocol_floor) {
        problems.push(format!("{address} runs too old a release, and is shut out. Upgrade it."));
    }
    let Some(scrub) = node.scrub else { return problems };
    if scrub.lost_blobs > 0 {
        problems.push(format!(
            "{address} has {} of which it can get no good copy. Start any node that is down; if \
             that does not help, `bizurfs fsck` names the files.",
            count(scrub.lost_blobs as usize, "damaged blob")
        ));
    }
    if scrub.differing_buckets > 0 {
        problems.push(format!(
            "{address} differs from the other nodes in {}, and may have the only good copy. Do not \
             wipe it: see \"When replicas differ\" in the manual.",
            count(scrub.differing_buckets as usize, "bucket")
        ));
    }
    problems
}

fn node_problem(node: &NodeStatus, majority_lost: bool) -> Option<String> {
    let address = &node.address;
    Some(match node.state {
        NodeState::Down if majority_lost => format!("{address} is down. Start it."),
        NodeState::Down if node.leaving => format!("{address} is down, and is being removed."),
        NodeState::Down => format!(
            "{address} is down. Start it, or if it is gone for good: bizurfs cluster remove {address}"
        ),
        NodeState::Wiped if majority_lost => {
            format!("{address} was wiped, and too few copies are left to refill it.")
        }
        NodeState::Wiped => {
            format!("{address} was wiped. The others refill it; keep them running.")
        }
        _ if node.disk_stalled => format!("{address} has a disk that does not answer. Check it."),
        _ if node.full => {
            format!(
                "{address} is full, and counts as failed. Delete files, enlarge its disk or add a node."
            )
        }
        _ => return None,
    })
}
