//! The filesystem load: programs on several mounts, and the audit of what they leave.

use std::sync::Arc;
use std::time::Duration;

use bizur::{Client, Entry};
use fastrand::Rng;
use fsmeta::{Error, Filesystem, FsckOptions, Options, Report, Tuning};
use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, TryStreamExt};
use parking_lot::Mutex;

use super::blobs::await_payloads;
use super::crew::Pace;
use super::kernel::watch;
use super::open_file::Locking;
use super::program::{Mix, Program, Rumours};
use super::quotas;
use super::snapshots::Snapshots;
use super::{Crew, FsCaller, LEAST_ANSWERED, Load, SnapshotHabits};
use crate::chance::pick;
use crate::check::fs::{Kind, Op, Outcome, Tree};
use crate::check::{History, Verdict};
use crate::world::{Caller, World};

/// The first bytes of the records that stand for work: inodes to reclaim, blobs to delete, and blobs
/// to delete when a snapshot has gone.
const MARKS: &[u8] = b"o";
const GARBAGE: &[u8] = b"g";
const HELD: &[u8] = b"h";
/// What is yet to be moved into the total of a quota.
const PENDING_USAGE: &[u8] = b"u";
const EVICTIONS_PER_ROUTINE_SWEEP: u32 = 60;

/// Resolves once the filesystem is mounted, and keeps it mounted while a clone lives.
type Mounting = Shared<BoxFuture<'static, Filesystem>>;

pub(crate) struct Files {
    history: History<Tree>,
    rumours: Arc<Mutex<Rumours>>,
    tuning: Tuning,
    mix: Mix,
    evictable: bool,
    fsck_due: bool,
    quotas_due: bool,
    /// Whether the next mount only watches.
    watcher_due: bool,
    /// A mount that lives must give up its orphans and locks just as one that dies.
    mounts: Vec<Mounting>,
    snapshots: Option<Snapshots<Tree>>,
}

/// Sizes so small that files of a few hundred bytes have chunks, blobs and compaction, and times
/// so short that orphans are reclaimed within a run.
pub fn miniature() -> Tuning {
    Tuning {
        chunk_bytes: 64,
        inline_bytes: 16,
        extents_per_chunk: 3,
        heartbeat: Duration::from_millis(200),
        orphan_grace: Duration::from_millis(600),
        ..Tuning::default()
    }
}

fn draw_tuning(rng: &mut Rng, evictable: bool) -> Tuning {
    let usual = Tuning::default();
    let mut millis = |choices: &[u64]| Duration::from_millis(pick(rng, choices));
    Tuning {
        write_delay: millis(&[1, 500]),
        heartbeat: millis(&[100, 200, 200]),
        eviction: if evictable { millis(&[600, 1_000]) } else { usual.eviction },
        orphan_grace: millis(&[20, 600]),
        chunk_bytes: pick(rng, &[16, 64, 64, 256]),
        inline_bytes: pick(rng, &[0, 16, 64]),
        extents_per_chunk: pick(rng, &[1, 3, usual.extents_per_chunk]),
        write_buffer_bytes: pick(rng, &[256, usual.write_buffer_bytes]),
        read_cache_bytes: pick(rng, &[64, usual.read_cache_bytes]),
    }
}

impl Files {
    pub(crate) fn draw(
        rng: &mut Rng,
        clients: usize,
        patient: bool,
        habits: Option<SnapshotHabits>,
    ) -> Files {
        let evictable = !patient || rng.bool();
        let tuning = draw_tuning(rng, evictable);
        let either = if evictable { Locking::Wait } else { Locking::Ranges };
        let mix = Mix {
            names: pick(rng, &[1, 4]),
            contents: pick(rng, &[0, 2, 4]),
            locks: pick(rng, &[0, 1, 3]),
            locking: pick(rng, &[Locking::Try, either, either]),
            directory_percent: pick(rng, &[10, 40, 90]),
            has_quotas: rng.u8(..3) == 0,
        };
        let (history, rumours, mounts): (History<Tree>, _, _) = Default::default();
        let (fsck_due, watcher_due) = (rng.u8(..4) == 0, clients > 2 && rng.bool());
        let snapshots = habits.map(|habits| Snapshots::new(habits, history.clone(), rng));
        Files {
            history,
            rumours,
            tuning,
            mix,
            evictable,
            fsck_due,
            quotas_due: mix.has_quotas,
            watcher_due,
            mounts,
            snapshots,
        }
    }

    fn mount(&self, client: Client) -> Mounting {
        let options = Options { tuning: self.tuning, ..Options::default() };
        let mounting = async move {
            loop {
                match Filesystem::mount(client.clone(), options.clone()).await {
                    Ok(filesystem) => return filesystem,
                    Err(Error::Cluster(_) | Error::NoSpace) => {}
                    Err(error) => panic!("cannot mount: {error:?}"),
                }
                client.runtime().sleep(Duration::from_millis(100)).await;
            }
        };
        mounting.boxed().shared()
    }
}

impl Load for Files {
    fn start(&mut self, caller: &Caller, crew: &mut Crew) {
        let mounting = self.mount(caller.client.clone());
        let is_watcher = std::mem::take(&mut self.watcher_due);
        for position in 0..pick(&mut crew.rng, &[1, 1, 2]) {
            let (mounting, history) = (mounting.clone(), self.history.clone());
            let (rumours, mix, evictable) = (self.rumours.clone(), self.mix, self.evictable);
            crew.hire(caller, |pace| async move {
                let fs_caller =
                    FsCaller { filesystem: mounting.await, history, caller: pace.number };
                if is_watcher {
                    return watch(fs_caller, pace, rumours).await;
                }
                let is_writer = position == 0;
                Program { fs_caller, pace, rumours, mix, evictable, is_writer, open: None }
                    .run()
                    .await;
            });
        }
        if std::mem::take(&mut self.fsck_due) {
            crew.hire(caller, |pace| keep_checking(mounting.clone(), pace));
        }
        if std::mem::take(&mut self.quotas_due) {
            let (mounting, rumours, mix) = (mounting.clone(), self.rumours.clone(), self.mix);
            crew.hire(caller, |pace| async move {
                quotas::keep_changing(mounting.await.client(), &rumours, mix, pace).await;
            });
        }
        if let Some(snapshots) = &mut self.snapshots {
            snapshots.start(caller, crew, mounting.clone());
        }
        self.mounts.push(mounting);
    }

    fn audit(&mut self, world: &mut World, auditor: &Caller, nodes: &[usize]) -> Verdict {
        if self.snapshots.is_some() {
            // Or its cache would hide the loss of a blob.
            self.tuning.read_cache_bytes = 64;
        }
        let filesystem = world.call(auditor, |client| self.mount(client));
        let fs_caller = FsCaller { filesystem, history: self.history.clone(), caller: 0 };

        let surveyor = fs_caller.clone();
        let surveyed = world.call(auditor, |_| async move { surveyor.survey().await });
        let tree = surveyed.expect("a healthy cluster answers");
        if self.mix.has_quotas {
            // No mount dies of a walk that is cut short, so what that leaves waits for a routine sweep.
            for _ in 0..EVICTIONS_PER_ROUTINE_SWEEP {
                if first_record(world, auditor, PENDING_USAGE).is_none() {
                    break;
                }
                world.run_for(self.tuning.eviction);
            }
            await_no_record(world, auditor, PENDING_USAGE);
            world.call(auditor, sound_fsck).expect("a healthy cluster answers");
            world.call(auditor, |client| quotas::audit(client, tree)).expect("it answers");
        }
        if let Some(snapshots) = &mut self.snapshots {
            snapshots.read_all(world, auditor, &fs_caller.filesystem);
        }
        let verdict = self.history.check(LEAST_ANSWERED);
        let verdict = verdict.unwrap_or_else(|violation| panic!("{violation}"));
        let fs_caller = FsCaller { history: History::default(), ..fs_caller };
        remove_everything(world, auditor, &fs_caller);
        if let Some(snapshots) = &mut self.snapshots {
            await_no_record(world, auditor, MARKS);
            await_no_record(world, auditor, GARBAGE);
            snapshots.read_all(world, auditor, &fs_caller.filesystem);
            snapshots.delete_all(world, auditor, &fs_caller.filesystem, nodes);
            await_no_record(world, auditor, HELD);
        }
        await_all_space(world, auditor, nodes);
        verdict
    }

    fn lines(&self) -> Vec<(Duration, String)> {
        self.history.lines()
    }

    fn snapshot_lines(&self) -> Vec<(Duration, String)> {
        self.snapshots.as_ref().map_or(Vec::new(), Snapshots::lines)
    }
}

async fn sound_fsck(client: Client) -> Result<Report, Error> {
    let report = fsmeta::fsck(&client, FsckOptions::default(), &|_| {}).await?;
    let problems: Vec<String> = report.problems.iter().map(ToString::to_string).collect();
    assert!(problems.is_empty(), "fsck finds {problems:#?}");
    Ok(report)
}

/// fsck must report nothing false while the programs run and the faults strike.
async fn keep_checking(mounting: Mounting, mut pace: Pace) {
    let filesystem = mounting.await;
    while pace.next().await {
        pace.judge(match sound_fsck(filesystem.client().clone()).await {
            Ok(_) => Ok(()),
            Err(Error::Cluster(error)) => Err(error),
            Err(error) => panic!("fsck fails: {error:?}"),
        });
        for _ in 0..4 {
            pace.think().await;
        }
    }
}

/// Requires that fsck is clean and every lock comes free; then removes all files, and requires
/// that all their space comes back, on every disk.
pub fn assert_nothing_lasts(
    world: &mut World,
    auditor: &Caller,
    fs_caller: &FsCaller,
    nodes: &[usize],
) {
    remove_everything(world, auditor, fs_caller);
    await_all_space(world, auditor, nodes);
}

fn remove_everything(world: &mut World, auditor: &Caller, fs_caller: &FsCaller) {
    world.call(auditor, sound_fsck).expect("a healthy cluster answers");
    let surveyor = fs_caller.clone();
    let tree = world.call(auditor, |_| async move { surveyor.survey().await });
    for sighting in tree.expect("a healthy cluster answers").into_iter().skip(1).rev() {
        let (parent, name, ino) = (sighting.parent, sighting.name, sighting.stat.ino);
        if sighting.stat.kind == Kind::File {
            world.eventually(|world| {
                let (fs_caller, lock) =
                    (fs_caller.clone(), Op::Lock { ino, owner: 0, exclusive: true });
                match world
                    .call(auditor, |_| async move { fs_caller.call_on_file(ino, lock).await })
                {
                    Ok(Outcome::Done) => Ok(()),
                    other => Err(format!("inode {ino} cannot be locked: {other:?}")),
                }
            });
        }
        let remove = match sighting.stat.kind {
            Kind::Directory => Op::Rmdir { parent, name },
            _ => Op::Unlink { parent, name },
        };
        let fs_caller = fs_caller.clone();
        let removed =
            world.call(auditor, |_| async move { fs_caller.perform(&remove, None).await });
        removed.expect("what was listed can be removed");
    }
}

fn first_record(world: &mut World, auditor: &Caller, prefix: &'static [u8]) -> Option<Entry> {
    let first =
        world.call(auditor, |client| async move { client.entries(prefix).try_next().await });
    first.expect("a healthy cluster answers")
}

fn await_no_record(world: &mut World, auditor: &Caller, prefix: &'static [u8]) {
    world.eventually(|world| match first_record(world, auditor, prefix) {
        Some(entry) => Err(format!("a record is left: {entry:?}")),
        None => Ok(()),
    });
}

fn await_all_space(world: &mut World, auditor: &Caller, nodes: &[usize]) {
    world.eventually(|world| {
        let report = world.call(auditor, sound_fsck).expect("a healthy cluster answers");
        let Report { files, directories, orphans, stored_bytes, .. } = report;
        assert_eq!((files, directories), (0, 1), "files and directories outlive their names");
        match (orphans, stored_bytes) {
            (0, 0) => Ok(()),
            _ => Err(format!("{orphans} orphans and {stored_bytes} bytes are not reclaimed")),
        }
    });
    assert_eq!(await_payloads(world, auditor, nodes).first(), None, "a blob has leaked");
}
