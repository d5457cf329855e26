//! What is wrong with a cluster, and what to do about it.

use bizur::{ClusterStatus, NodeState, NodeStatus, Trouble, TroubleKind};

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
    problems.extend(status.nodes.iter().filter_map(|node| node_problem(node, status)));
    for node in &status.nodes {
        // One that is down has its own line.
        let is_up =
            |peer| status.nodes.iter().any(|it| it.address == peer && it.state == NodeState::Up);
        let is_cut = |it: &&Trouble| {
            it.kind == TroubleKind::Unreachable && it.peer.clone().is_some_and(is_up)
        };
        problems.extend(node.troubles.iter().filter(is_cut).map(|it| advise(&node.address, it)));
    }
    let has_cause = !problems.is_empty();
    problems.extend(status.nodes.iter().flat_map(|node| data_problems(node, status)));
    if !has_cause && status.leaderless_shards > 0 {
        problems.push(format!(
            "{} no leader. An election takes under a second; if this lasts, check that the nodes \
             reach each other.",
            have(status.leaderless_shards)
        ));
    }
    if !has_cause && status.degraded_shards > 0 {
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

/// What does not make the cluster unhealthy, but slow or frail.
pub fn warnings(status: &ClusterStatus) -> Vec<String> {
    use TroubleKind::*;
    let mut warnings = Vec::new();
    for node in &status.nodes {
        let is_minor =
            |it: &&Trouble| !matches!(it.kind, Unreachable | NoMajority | DiskFull | DiskStalled);
        warnings.extend(node.troubles.iter().filter(is_minor).map(|it| advise(&node.address, it)));
    }
    let relayed = status.own_troubles.iter().filter(|it| it.kind == Relayed);
    warnings.extend(relayed.map(|it| advise("This machine", it)));
    warnings
}

pub fn resilience(status: &ClusterStatus) -> String {
    let copies = status.replicas.min(status.nodes.len());
    match status.losses_survived {
        0 if status.replicas < 3 => {
            "It survives the loss of no node, since it was founded with fewer than 3 replicas."
                .into()
        }
        0 if copies < 3 => "It survives the loss of no node: that takes three nodes.".into(),
        0 => "It survives the loss of no further node.".into(),
        losses => format!("It survives the loss of any {}.", count(losses, "node")),
    }
}

/// A sentence on what `subject` finds wrong, and one on the cure.
pub fn advise(subject: impl std::fmt::Display, trouble: &Trouble) -> String {
    use TroubleKind::*;
    let cure = match trouble.kind {
        Unreachable | Relayed => " Check the name, and that UDP passes both ways between the two.",
        Unsteady => " Check that machine for overload, swapping and restarts.",
        Lossy => " Check the network between the two.",
        DiskSlow => " Check it, and what else uses it.",
        Overloaded => " Add a node, or look for the cause with `bizurfs top`.",
        Volatile => " Move it to a disk.",
        _ => "",
    };
    format!("{subject} {trouble}.{cure}")
}

/// Why a node does not answer, if anybody knows.
fn obstacle<'a>(node: &NodeStatus, status: &'a ClusterStatus) -> Option<&'a Trouble> {
    let all = status.nodes.iter().flat_map(|it| &it.troubles).chain(&status.own_troubles);
    let mut about_it = all.filter(|it| it.peer.as_ref() == Some(&node.address));
    about_it.find(|it| it.kind == TroubleKind::Unreachable && it.detail.is_some())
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

fn node_problem(node: &NodeStatus, status: &ClusterStatus) -> Option<String> {
    let (address, majority_lost) = (&node.address, status.shards_without_majority > 0);
    let down = format!(
        "{address} is down, frozen or cut off. Start it, and check that UDP reaches its port"
    );
    Some(match node.state {
        NodeState::Down if let Some(trouble) = obstacle(node, status) => {
            format!("The cluster {trouble}.")
        }
        NodeState::Down if majority_lost => format!("{down}."),
        NodeState::Down if node.leaving => format!("{address} is down, and is being removed."),
        NodeState::Down => {
            format!("{down}. If it is gone for good: bizurfs cluster remove {address}")
        }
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
