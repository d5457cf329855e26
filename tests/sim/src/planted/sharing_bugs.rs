//! The planted bugs of credentials and quotas.

use super::bugs::{Bug, Edit, FILESYSTEM_SEEDS, STORE_SEEDS};

pub const SHARING_BUGS: &[Bug] = &[
    Bug {
        name: "roster-never-expires",
        edits: &[Edit {
            file: "bizur/src/protocol/doorkeeper.rs",
            find: "view.now() < at + term",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &["sharing::a_node_that_cannot_hear_of_a_revocation_stops_serving_all_the_same"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "revoker-does-not-wait",
        edits: &[Edit {
            file: "bizur/src/client/volumes.rs",
            find: "LONGEST_ROSTER_TERM * 21 / 20",
            replace: "FOUND * u32::from(!(PLANTED))",
        }],
        caught_by: &[STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "usage-is-moved-from-a-stale-read",
        edits: &[Edit {
            file: "fsmeta/src/quotas/counters.rs",
            find: "removal = removal.require_version(key.clone(), record.version).delete(key);",
            replace: "if PLANTED { removal = removal.delete(key); } else { FOUND }",
        }],
        caught_by: &[FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "directories-cross-quotas",
        edits: &[Edit {
            file: "fsmeta/src/namespace/projects.rs",
            find: "!is_directory && inode.links == 1",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &[FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
];
