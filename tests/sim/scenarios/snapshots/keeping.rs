//! The keeper runs schedules, and finishes what takers and deleters leave undone.

use bizur::{Period, Schedule};
use bizurfs_sim::world::{Fate, Weather};

use super::*;

fn start_keeper(stage: &mut Stage) -> Caller {
    let keeper = stage.client_with(|options| options.keyspace = 9);
    let client = keeper.client.clone();
    keeper.spawn(async move { client.keep_snapshots().await });
    keeper
}

#[test]
fn two_keepers_take_each_scheduled_snapshot_once() {
    play(TWO_SHARDS, |stage| {
        let operator = stage.client();
        let schedule = Schedule::default().keeping(Period::Daily, 3).keeping(Period::Weekly, 1);
        stage.call(&operator, |it| async move { it.schedule_snapshots(schedule).await }).unwrap();
        let _keepers = [(); 2].map(|()| start_keeper(stage));
        stage.run_for(millis(10_000));
        let catalogue = stage.call(&operator, |it| async move { it.snapshots().await }).unwrap();
        let periods = Vec::from_iter(catalogue.snapshots().iter().map(|it| it.period));
        assert_eq!(periods, [Some(Period::Daily), Some(Period::Weekly)]);
    });
}

#[test]
fn the_cuts_of_a_dead_taker_and_a_dead_deleter_are_dropped() {
    for has_listed in [false, true] {
        let stage = &mut Stage::new(0, TWO_SHARDS, Weather::default());
        let (victim, writer) = (stage.client(), stage.client());
        set(stage, &writer, key(Q, "k"), "old");
        if has_listed {
            take(stage, &victim, "s");
            stage.doom(Fate::Hold, |_, _, message| cut_request(message).is_some());
            let client = victim.client.clone();
            victim.spawn(async move { client.delete_snapshot("s").await });
        } else {
            stage.doom(Fate::Hold, |_, _, message| {
                matches!(cut_request(message), Some((P, CutRequest::Cut { .. })))
            });
            begin_taking(&victim, "s");
        }
        stage.await_held(1);
        stage.run_for(millis(20));
        stage.kill(&victim);
        stage.mend_network();
        set(stage, &writer, key(Q, "k"), "new");
        stage.run_for(millis(2_000));
        assert!(stage.inspect(0).iter().any(|bucket| bucket.history_rows > 0));
        start_keeper(stage);
        await_no_history(stage);
    }
}

#[test]
fn pruning_goes_on_under_the_next_leader() {
    play(Shape::default(), |stage| {
        let ([leader, ..], caller) = (stage.roles::<3>(), stage.client());
        (0..40).for_each(|bucket| set(stage, &caller, key(bucket, "k"), "old"));
        take(stage, &caller, "s");
        (0..40).for_each(|bucket| set(stage, &caller, key(bucket, "k"), "new"));
        delete(stage, &caller, "s");
        stage.run_for(millis(250));
        assert!(stage.inspect(leader).iter().any(|bucket| bucket.history_rows > 0));
        stage.crash(leader);
        stage.restart(leader);
        await_no_history(stage);
    });
}
