//! The planted bugs of snapshots: each takes away one rule.

use super::bugs::{Bug, Edit, FILESYSTEM_SEEDS, STORE_SEEDS};

pub const SNAPSHOT_BUGS: &[Bug] = &[
    Bug {
        name: "hold-is-no-barrier",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/commit.rs",
            find: "hold.stops(commit, alone)",
            replace: "FOUND && !(PLANTED && alone)",
        }],
        caught_by: &[
            "snapshots::instant::no_shard_changes_between_its_hold_and_its_cut",
            STORE_SEEDS,
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "hold-does-not-drain",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/cutting.rs",
            find: "!self.janitor.has_intents_in(hold.space)",
            replace: "(FOUND || PLANTED)",
        }],
        caught_by: &[
            "snapshots::instant::a_shard_is_not_at_rest_while_it_has_an_intent",
            FILESYSTEM_SEEDS,
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "decision-passes-a-hold",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/commit.rs",
            find: "let is_held = ",
            replace: "FOUND !(PLANTED && matches!(commit.phase, Phase::Decide { .. })) && ",
        }],
        caught_by: &["snapshots::instant::a_shard_that_is_held_decides_no_transaction"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "hold-ignores-writes-in-flight",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/cutting.rs",
            find: "hold.writing.is_empty()",
            replace: "(FOUND || PLANTED)",
        }],
        caught_by: &["snapshots::instant::a_shard_is_not_at_rest_while_a_write_is_in_flight"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "cut-needs-no-token",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/cutting.rs",
            find: "hold.token == token",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &["snapshots::instant::a_cut_is_refused_after_a_break_in_its_hold"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "stillborn-bucket-is-recovered",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/serving.rs",
            find: "self.cuts.is_stillborn(slot, last_ballot)",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &[
            "snapshots::instant::a_first_write_that_never_committed_does_not_turn_up_in_a_snapshot",
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "pruning-ignores-older-cuts",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/cuts.rs",
            find: "id <= until.id",
            replace: "FOUND && (!(PLANTED) || self.has(until))",
        }],
        caught_by: &[
            "snapshots::history::every_snapshot_reads_as_it_was_taken_whatever_is_changed_and_deleted_since",
            STORE_SEEDS,
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "garbage-ignores-snapshots",
        edits: &[Edit {
            file: "fsmeta/src/reclaim/garbage.rs",
            find: "!held.contains_key(blob)",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &[
            "snapshots::blobs::overwritten_and_removed_contents_go_with_the_last_snapshot_that_has_them",
            FILESYSTEM_SEEDS,
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "strays-ignore-snapshots",
        edits: &[Edit {
            file: "fsmeta/src/reclaim/ownership.rs",
            find: "!held.contains_key(blob)",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &[
            "snapshots::blobs::a_snapshot_keeps_the_blobs_of_a_commit_whose_writer_never_heard_of_it",
        ],
        seldom_caught_by: &[],
    },
    Bug {
        name: "held-blobs-get-no-second-look",
        edits: &[Edit {
            file: "fsmeta/src/reclaim/garbage.rs",
            find: "garbage.value.0).await?",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &[
            "snapshots::blobs::a_snapshot_that_goes_while_its_blobs_are_being_held_leaves_none",
        ],
        seldom_caught_by: &[],
    },
];
