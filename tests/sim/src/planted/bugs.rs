//! The planted bugs.

pub struct Bug {
    pub name: &'static str,
    pub edits: &'static [Edit],
    /// The tests that must fail, each of them.
    pub caught_by: &'static [&'static str],
    /// Seeds that must fail too, but take hundreds or thousands of tries. Only `--long` runs them.
    pub seldom_caught_by: &'static [&'static str],
}

/// `find` must occur exactly once. In `replace`, `FOUND` stands for it, and `PLANTED` is true while
/// this bug is switched on.
pub struct Edit {
    pub file: &'static str,
    pub find: &'static str,
    pub replace: &'static str,
}

// No seed is named, since any change of the code gives each seed another run. These search until
// one fails, which is soon for as long as the bug's odds stay about the same.
pub const STORE_SEEDS: &str = "seeds::the_store_keeps_its_promises_under_random_faults";
pub const FILESYSTEM_SEEDS: &str = "seeds::the_filesystem_keeps_its_promises_under_random_faults";

pub const BUGS: &[Bug] = &[
    Bug {
        name: "replica-ignores-the-counter",
        edits: &[Edit {
            file: "bizur/src/protocol/shard/following.rs",
            find: "let (bucket, version) = (write.bucket, write.version);",
            replace: "FOUND
                let older = version < parts.replica.version(bucket);
                if PLANTED && older && self.heed(view, parts, &from, version.ballot) {
                    return parts.replica.apply(write, payloads);
                }",
        }],
        caught_by: &["hazards::a_delayed_older_write_does_not_replace_a_newer_one", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "leader-reads-its-own-replica",
        edits: &[
            Edit {
                file: "bizur/src/protocol/leader/reading.rs",
                find: "fn rows(",
                replace: "
                    pub fn read_at_once(&mut self, replica: &Replica, office: &mut Office, route: &Route, request: &Request) -> bool {
                        use crate::protocol::{header::Header, outbox::Outgoing};
                        let crate::wire::Operation::Read { read, lease: false } = &*request.operation else { return false };
                        if self.needs_write_back(replica, request.bucket.slot) {
                            return false;
                        }
                        let header = replica.decode_header::<Header>(request.bucket);
                        let Some(rows) = self.rows(replica, request.bucket.slot, &header.intents, read) else { return false };
                        let reply = request.reply(Outcome::Read { rows, as_of: 0, lease: None });
                        let response = super::queues::Response::new(&office.admission, Outgoing::Remote(route.clone(), reply));
                        self.confirmations.respond_when_confirmed(&mut office.agenda, response);
                        true
                    }
                    FOUND",
            },
            Edit {
                file: "bizur/src/protocol/node/messages.rs",
                find: "let (view, Parts { outbox, office, .. }) = (&self.view, &mut self.parts);",
                replace: "
                    if PLANTED
                        && let Some(leader) = self.shards.leader_mut(request.bucket.shard)
                        && (request.cluster, request.ballot) == (self.view.map().cluster, leader.ballot())
                        && leader.read_at_once(&self.parts.replica, &mut self.parts.office, &route, &request)
                    {
                        return;
                    }
                    FOUND",
            },
        ],
        caught_by: &["hazards::a_leader_does_not_serve_a_write_that_only_it_has"],
        seldom_caught_by: &[STORE_SEEDS],
    },
    Bug {
        name: "candidate-acts-as-leader",
        edits: &[Edit {
            file: "bizur/src/protocol/shard/election.rs",
            find: "backs(view.id()) && ",
            replace: "(PLANTED && binding && backs(view.id())) || FOUND",
        }],
        caught_by: &[
            "hazards::a_candidate_does_not_act_under_an_election_that_it_has_not_won",
            STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "node-votes-twice",
        edits: &[Edit {
            file: "bizur/src/protocol/shard/election.rs",
            find: "candidate.is_none()",
            replace: "(FOUND || PLANTED && candidate != Some(from.id))",
        }],
        caught_by: &["hazards::two_candidates_in_one_election_do_not_vote_for_each_other"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "new-leader-trusts-its-own-copy",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/recovery.rs",
            find: "if ours.ballot == self.ballot",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &["hazards::a_new_leader_fetches_the_write_that_it_missed_before_it_serves"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "restart-forgets-promises",
        edits: &[Edit {
            file: "bizur/src/protocol/shard/mod.rs",
            find: "let implied = written.unwrap_or_default().max(floor);",
            replace: "
                let (written, vote) = if PLANTED { (None, Vote::default()) } else { (written, vote) };
                FOUND",
        }],
        caught_by: &["hazards::a_restarted_node_keeps_its_promise_to_a_newer_leader", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "wiped-node-keeps-its-name",
        edits: &[
            Edit {
                file: "bizur/src/protocol/view/mod.rs",
                find: "pub fn take_pause(",
                replace: "
                    pub fn take_name(&mut self, id: NodeId) {
                        (self.id, self.has_map_changed) = (id, true);
                    }
                    FOUND",
            },
            Edit {
                file: "bizur/src/protocol/node/messages.rs",
                find: "if to == self.view.id() {",
                replace: "
                    if PLANTED && self.view.map().plan.node(self.view.id()).is_none() {
                        self.view.take_name(to);
                    }
                    FOUND",
            },
        ],
        caught_by: &["hazards::a_wiped_node_does_not_vote_as_its_old_self", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "acknowledge-before-sync",
        edits: &[Edit {
            file: "bizur/src/protocol/outbox.rs",
            find: "self.send_after(view, replica.sync_point(Lane::of(bucket.slot)), to, ack);",
            replace: "if PLANTED { return self.send(view, to, ack); } FOUND",
        }],
        caught_by: &[
            "hazards::an_acknowledged_write_survives_a_power_cut_at_that_instant",
            STORE_SEEDS,
            FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "refusal-is-not-confirmed",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/serving.rs",
            find: "self.confirmations.respond_when_confirmed(&mut office.agenda, response);",
            replace: "
                if let Outgoing::Remote(_, crate::wire::Message::Reply(reply)) = &response.outgoing
                    && matches!(reply.outcome, Outcome::Refused { .. })
                    && PLANTED
                {
                    outbox.emit(response.outgoing);
                    continue;
                }
                FOUND",
        }],
        caught_by: &["hazards::a_deposed_leader_does_not_refuse_on_what_it_remembers"],
        seldom_caught_by: &[STORE_SEEDS],
    },
    Bug {
        name: "timeout-is-a-nack",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/mod.rs",
            find: "self.memory.is_cluttered()",
            replace: "FOUND || !self.confirmations.is_empty() && PLANTED",
        }],
        caught_by: &["hazards::lost_packets_do_not_depose_the_leader", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "retry-has-no-receipt",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/commit.rs",
            find: "draft.header.add_receipt(request, applied.clone());",
            replace: "if !(PLANTED) { FOUND }",
        }],
        caught_by: &["hazards::a_write_that_is_retried_at_a_new_leader_applies_once", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "refusals-are-forgotten",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/commit.rs",
            find: "if let Some(outcome) = memory.outcomes.get(&request.seq) {",
            replace: "if PLANTED { memory.outcomes.clear(); } FOUND",
        }],
        caught_by: &["hazards::a_delayed_copy_of_a_refused_write_does_not_apply_later", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "copy-before-the-seal",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/reconfiguration.rs",
            find: "previous: config.members.clone(),",
            replace: "previous: if PLANTED { Vec::new() } else { config.members.clone() },",
        }],
        caught_by: &["hazards::a_write_between_the_copy_and_the_seal_reaches_the_successor"],
        seldom_caught_by: &[STORE_SEEDS],
    },
    Bug {
        name: "read-around-an-intent",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/reading.rs",
            find: "intent.changes(&matches)",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &[
            "transactions::nobody_reads_around_the_intent_of_a_committed_transaction",
            STORE_SEEDS,
            FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "write-before-the-recall-ends",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/leases.rs",
            find: "clear = false;",
            replace: "clear &= PLANTED;",
        }],
        caught_by: &[
            "leases::a_write_waits_until_a_cut_off_holder_has_lost_its_lease", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "new-leader-ignores-old-leases",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/leases.rs",
            find: "self.inherited = clients;",
            replace: "if !(PLANTED) { FOUND }",
        }],
        caught_by: &["leases::a_new_leader_waits_out_the_leases_of_the_old_one", STORE_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "unconfirmed-grant-prolongs-a-session",
        edits: &[Edit {
            file: "bizur/src/client/cache/mod.rs",
            find: "asked_in != Some(session)",
            replace: "FOUND || PLANTED",
        }],
        caught_by: &["leases::a_grant_that_nobody_has_confirmed_does_not_prolong_a_session"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "lapsed-session-spares-the-confirmation",
        edits: &[Edit {
            file: "bizur/src/client/cache/mod.rs",
            find: "now < lease.expires_at)?;\n        lease.used_at = now;",
            replace: "PLANTED || FOUND",
        }],
        caught_by: &["leases::a_read_after_its_session_has_lapsed_waits_for_a_confirmation"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "hung-leader-keeps-its-shard",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/reconfiguration.rs",
            find: ".or_else(any_fit)",
            replace: ".or_else(|| any_fit().filter(|_| !(PLANTED)))",
        }],
        caught_by: &[
            "regressions::a_leader_on_a_hung_disk_hands_over_to_members_that_cannot_catch_up_with_it"],
        seldom_caught_by: &[STORE_SEEDS],
    },
    Bug {
        name: "hung-leader-seals-for-ever",
        edits: &[Edit {
            file: "bizur/src/protocol/leader/reconfiguration.rs",
            find: "if !view.is_fit(self.shard, view.id())",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &["hazards::a_leader_whose_disk_hangs_while_it_seals_hands_over"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "no-loop-check",
        edits: &[Edit {
            file: "fsmeta/src/namespace/rename.rs",
            find: "let moves = rename.directory_moves();",
            replace: "let moves = if PLANTED { Vec::new() } else { rename.directory_moves() };",
        }],
        caught_by: &[
            "transactions::of_two_renames_that_together_make_a_loop_one_fails",
            FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "going-back-is-not-noticed",
        edits: &[Edit {
            file: "bizur/src/protocol/witness.rs",
            find: "!follows(vitals.you, self.run, self.began_with)",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &["damage::a_node_that_has_gone_back_finds_out_before_it_votes"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "majority-outvotes-the-good-copy",
        edits: &[Edit {
            file: "bizur/src/protocol/repair/copy.rs",
            find: "if pull.forced && ",
            replace: "FOUND !(PLANTED) && ",
        }],
        caught_by: &["damage::a_damaged_majority_does_not_outvote_the_only_good_copy"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "slow-holder-counts-as-lacking",
        edits: &[Edit {
            file: "bizur/src/protocol/repair/search.rs",
            find: "let is_late = view.since(asked.at) >= patience;",
            replace: "FOUND
                self.lacking.extend((is_late && PLANTED).then_some(asked.node));
                if is_late && PLANTED {
                    self.asked = None;
                    return true;
                }",
        }],
        caught_by: &["damage::a_refill_waits_for_a_slow_holder_of_a_blob_that_its_source_has_lost"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "one-full-node-stops-all",
        edits: &[Edit {
            file: "bizur/src/protocol/room.rs",
            find: "!config.has_majority(|node| !view.lacks_space(node) && !view.is_gone(node))",
            replace: "(FOUND || PLANTED)",
        }],
        caught_by: &["full_disks::service_goes_on_beside_one_full_node_which_catches_up_when_files_are_deleted"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "wiped-founder-founds-again",
        edits: &[Edit {
            file: "bizur/src/protocol/founding.rs",
            find: "(is_first && has_listened)",
            replace: "(is_first && (has_listened || PLANTED))",
        }],
        caught_by: &["founding::the_wiped_founder_of_a_cluster_that_has_grown_does_not_found_another"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "client-takes-the-first-cluster",
        edits: &[Edit {
            file: "bizur/src/client/routing.rs",
            find: "cluster != ours)",
            replace: "cluster != ours && !(PLANTED))",
        }],
        caught_by: &["founding::a_client_that_is_given_nodes_of_two_clusters_names_both_and_takes_neither"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "slow-clock-looks-forgotten",
        edits: &[Edit {
            file: "bizur/src/client/inbox.rs",
            find: "calls.skip_to(newest_seq, self.wall_micros());",
            replace: "if !(PLANTED) { FOUND }",
        }],
        caught_by: &["regressions::a_client_whose_clock_is_behind_is_not_taken_for_one_that_was_forgotten"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "write-leaves-mtime-alone",
        edits: &[Edit {
            file: "fsmeta/src/open_files/write_time.rs",
            find: "let mtime = stored.advanced_to(time);",
            replace: "let mtime = if PLANTED { inode.mtime } else { stored.advanced_to(time) };",
        }],
        caught_by: &[FILESYSTEM_SEEDS],
        seldom_caught_by: &[],
    },
    Bug {
        name: "transactions-never-queue",
        edits: &[Edit {
            file: "bizur/src/client/commit.rs",
            find: "conflicts >= CONFLICTS_BEFORE_QUEUING",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &["transactions::rivals_that_take_the_buckets_in_the_other_order_starve_nobody"],
        seldom_caught_by: &[],
    },
    Bug {
        name: "late-map-hides-a-blob",
        edits: &[Edit {
            file: "bizur/src/client/blobs.rs",
            find: "!holders.contains(it)",
            replace: "FOUND && !(PLANTED)",
        }],
        caught_by: &["regressions::a_client_whose_map_is_late_takes_no_moved_blob_for_lost"],
        seldom_caught_by: &[],
    },
];
