//! A full node counts as a failed one.

use bizur::{BlobId, Bucket, Error, Key};
use bizurfs_sim::world::{Caller, Shape};

use crate::stage::*;

const SMALL_DISK: u64 = 400_000;
const ITEM_BYTES: usize = 4_000;

/// Each item is a blob or a record, in a bucket of its own.
fn item(number: u16) -> (Key, BlobId) {
    (Key::new(Bucket::new(number), "item"), BlobId::of(&number.to_be_bytes(), &[7; ITEM_BYTES]))
}

/// Slowly enough for the nodes to notice their disks filling.
fn put_item(stage: &mut Stage, client: &Caller, number: u16) -> Result<(), Error> {
    stage.run_for(millis(30));
    let ((key, id), contents) = (item(number), vec![7; ITEM_BYTES].into());
    stage.call(client, |client| async move {
        match number % 2 {
            0 => client.put_blob(&id, contents).await,
            _ => client.set(key, contents).await.map(drop),
        }
    })
}

fn delete_item(stage: &mut Stage, client: &Caller, number: u16) {
    let (key, id) = item(number);
    stage.call(client, |client| async move {
        client.delete_blob(&id).await.and(client.delete(key).await).unwrap()
    });
}

#[test]
fn service_goes_on_beside_one_full_node_which_catches_up_when_files_are_deleted() {
    play(Shape::default(), |stage| {
        let ([full, _, _], client) = (stage.roles(), stage.client());
        stage.set_disk_size(full, SMALL_DISK);
        (0..200).for_each(|number| put_item(stage, &client, number).unwrap());
        stage.run_for(millis(3_000));
        let used = stage.disk(full).used_bytes();
        assert!(!stage.leads(full) && used < SMALL_DISK * 15 / 16, "it has used {used} bytes");

        // What is left fits, and most of it has never been on the full node.
        (0..150).for_each(|number| delete_item(stage, &client, number));
        stage.await_health(&[0, 1, 2]);
        stage.await_equal_replicas(&[0, 1, 2]);
        // What a copy has replaced is deleted a tick later.
        stage.run_for(millis(100));
        assert_eq!(stage.intact_blobs(full), 25);
    });
}

#[test]
fn growth_is_refused_when_those_with_room_are_no_majority_but_deletes_are_not() {
    for other_is_down in [false, true] {
        play(Shape::default(), |stage| {
            let ([full, other, _], client) = (stage.roles(), stage.client());
            stage.set_disk_size(full, SMALL_DISK);
            match other_is_down {
                true => stage.crash(other),
                false => stage.set_disk_size(other, SMALL_DISK),
            }
            let refusal = (0..200).find_map(|it| Some((it, put_item(stage, &client, it).err()?)));
            let (fitted, error) = refusal.expect("the disks are smaller than this");
            assert_eq!(error, Error::NoSpace);
            assert!((65..80).contains(&fitted), "{fitted} fitted");
            (0..20).for_each(|number| delete_item(stage, &client, number));
            stage.run_for(millis(100));
            put_item(stage, &client, 0).unwrap();
        });
    }
}
