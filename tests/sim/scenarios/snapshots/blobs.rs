//! A file's blobs stay for exactly as long as it or a snapshot has them.

use std::collections::BTreeSet;

use bizur::BlobId;
use bizurfs_sim::check::fs::{Kind, Op, ROOT};
use bizurfs_sim::load::{FsCaller, miniature};
use bizurfs_sim::world::{Fate, Peer};
use fsmeta::{Filesystem, Options};

use super::*;

fn stored(stage: &mut Stage, mount: &Mounted) -> BTreeSet<BlobId> {
    stage.call(&mount.caller, |client| async move { client.blobs().try_collect().await.unwrap() })
}

#[track_caller]
fn await_stored(stage: &mut Stage, mount: &Mounted, expected: &BTreeSet<BlobId>) {
    // Long enough for every chore, and for a search of the held records.
    stage.run_for(millis(4_000));
    assert_eq!(stored(stage, mount), *expected);
}

fn overwrite(ino: u64, letter: u8) -> Op {
    Op::Write { ino, offset: 0, data: vec![letter; 128] }
}

#[test]
fn overwritten_and_removed_contents_go_with_the_last_snapshot_that_has_them() {
    for oldest_first in [false, true] {
        play(TWO_SHARDS, |stage| {
            let mount = stage.mount(1 << 20, miniature());
            let ino = stage.make(&mount, ROOT, "file", Kind::File);
            stage.run_op(&mount, overwrite(ino, b'a'));
            let first = stored(stage, &mount);
            let ids = ["a1", "a2"].map(|name| take(stage, &mount.caller, name));
            stage.run_op(&mount, overwrite(ino, b'x'));
            stage.run_op(&mount, overwrite(ino, b'b'));
            stage.run_for(millis(2_000));
            let both = stored(stage, &mount);
            assert!(first.len() == 2 && both.len() == 4 && both.is_superset(&first));
            take(stage, &mount.caller, "b");
            stage.run_op(&mount, Op::Unlink { parent: ROOT, name: "file".into() });
            take(stage, &mount.caller, "nameless");
            await_stored(stage, &mount, &both);
            let held =
                stage.call(&mount.caller, |it| async move { fsmeta::snapshot_bytes(&it).await });
            assert!(held.unwrap()[&ids[1]] > 128);

            let names = if oldest_first { ["a1", "a2"] } else { ["a2", "a1"] };
            delete(stage, &mount.caller, names[0]);
            await_stored(stage, &mount, &both);
            delete(stage, &mount.caller, names[1]);
            await_stored(stage, &mount, &(&both - &first));
            delete(stage, &mount.caller, "b");
            await_stored(stage, &mount, &BTreeSet::new());
            delete(stage, &mount.caller, "nameless");
            await_no_history(stage);
        });
    }
}

#[test]
fn a_snapshot_keeps_the_blobs_of_a_commit_whose_writer_never_heard_of_it() {
    play(TWO_SHARDS, |stage| {
        let other = stage.mount(0, miniature());
        let caller =
            stage.client_with(|it| (it.keyspace, it.timeout) = (fsmeta::KEYSPACE, millis(500)));
        let options = Options { tuning: miniature(), ..Options::default() };
        let filesystem = stage.call(&caller, |client| Filesystem::mount(client, options)).unwrap();
        let fs_caller =
            FsCaller { filesystem, history: stage.tree.clone(), caller: caller.index as u32 };
        let (peer, doubter) = (caller.peer(), Mounted { caller, fs_caller });
        let ino = stage.make(&other, ROOT, "file", Kind::File);

        let mut has_committed = false;
        stage.doom(Fate::Drop, move |from, to, message| {
            let is_cut_off = has_committed && [from, to].contains(&peer);
            let adds_chunks =
                |it: &bizur::internals::Commit| it.edits.iter().any(|(key, _)| key[1] == b'c');
            has_committed |=
                matches!(to, Peer::Node(_)) && commit_request(message).is_some_and(adds_chunks);
            is_cut_off
        });
        assert!(stage.finish(&doubter.begin(overwrite(ino, b'a'))).is_err());
        let doubted = stored(stage, &other);
        take(stage, &other.caller, "s");
        stage.run_op(&other, Op::Truncate { ino, size: 0 });
        stage.mend_network();
        assert_eq!(doubted.len(), 2);
        await_stored(stage, &other, &doubted);
        delete(stage, &other.caller, "s");
        await_stored(stage, &other, &BTreeSet::new());
    });
}

#[test]
fn a_snapshot_that_goes_while_its_blobs_are_being_held_leaves_none() {
    play(TWO_SHARDS, |stage| {
        let [sweeper, slow] = [(); 2].map(|()| stage.mount(0, miniature()));
        let ino = stage.make(&slow, ROOT, "file", Kind::File);
        stage.run_op(&slow, overwrite(ino, b'a'));
        take(stage, &sweeper.caller, "s");
        stage.doom(Fate::Hold, |_, _, message| {
            commit_request(message).is_some_and(|it| it.edits.iter().any(|(key, _)| key[1] == b'h'))
        });
        stage.run_op(&slow, Op::Truncate { ino, size: 0 });
        stage.await_held(1);
        // The sweeper looks for held records, and finds none yet.
        delete(stage, &sweeper.caller, "s");
        stage.run_for(millis(2_000));
        stage.mend_network();
        stage.release();
        await_stored(stage, &sweeper, &BTreeSet::new());
    });
}
