//! Snapshots of the filesystem and of the keys are taken, read again and deleted throughout a run.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use bizur::{Client, SnapshotId};
use bizurfs_sim::check::kv::{self, Reading, Workload};
use bizurfs_sim::check::{fs as model, time_of};
use bizurfs_tests::{Cluster, Mount};
use fastrand::Rng;
use tokio::runtime::Runtime;

use crate::callers::Callers;
use crate::ledger;
use crate::names::{Names, SnapshotReads};
use crate::relay::{self, Posts, Relay, is_one_instant, sorted_names};

const DIRECTORY: &str = ".snapshots";
/// Of each kind. The one to go is drawn, so some outlast many episodes.
const MOST_KEPT: usize = 3;
const LEDGER_FILES_READ: usize = 3;
/// Its number in the histories.
const TAKER: u32 = 99;

/// What one episode's taker works with.
pub struct Setting<'a> {
    pub cluster: &'a Cluster,
    /// Faults spare them.
    pub mounts: [&'a Mount; 2],
    pub callers: &'a Callers,
    pub names: &'a Names,
    pub keys: &'a Workload,
    pub client: &'a Client,
    pub runtime: &'a Runtime,
}

pub struct Snapshots {
    relay: Relay,
    of_files: Vec<FilesSnapshot>,
    of_keys: Vec<KeysSnapshot>,
    steps: usize,
    checked: usize,
    random: Rng,
}

struct FilesSnapshot {
    name: String,
    sample: Sample,
    first_read: Contents,
}

/// Which parts of a snapshot are read, besides the relay.
struct Sample {
    names: SnapshotReads,
    ledger_files: [String; LEDGER_FILES_READ],
}

#[derive(PartialEq)]
struct Contents {
    posts: Posts,
    names: model::Outcome,
    ledger_files: Vec<Vec<u8>>,
}

struct KeysSnapshot {
    name: String,
    id: SnapshotId,
    keys: Workload,
    first_read: kv::Outcome,
}

impl Snapshots {
    pub fn new(mounts: [&Mount; 2], random: Rng) -> Self {
        let (of_files, of_keys) = Default::default();
        Self { relay: Relay::create(mounts), of_files, of_keys, steps: 0, checked: 0, random }
    }

    pub fn step(&mut self, setting: &Setting) -> Result<(), String> {
        self.steps += 1;
        let name = format!("s{}", self.steps);
        match self.steps % 4 {
            0 => self.revisit_keys(setting),
            1 => self.take_files(setting, name),
            2 => self.take_keys(setting, name),
            _ => self.revisit_files(setting),
        }
    }

    fn take_files(&mut self, setting: &Setting, name: String) -> Result<(), String> {
        let Setting { names, mounts, .. } = setting;
        let (taken, renames) = self.relay.during(|| {
            let began = names.now();
            command(setting, "create", &name).map(|done| done.then(|| began..names.now()))
        })?;
        let Some(span) = taken? else { return Ok(()) };
        let ledger_files = std::array::from_fn(|_| ledger::some_file(&mut self.random));
        let sample = Sample { names: names.snapshot_reads(), ledger_files };
        let first_read = sample.read(mounts[self.random.usize(..2)], &name)?;
        if !is_one_instant(&first_read.posts, renames.clone()) {
            let posts = first_read.posts;
            return Err(format!(
                "snapshot {name} has {posts:?}: no instant of renames {renames:?}"
            ));
        }
        let op = model::Op::Snapshot(name.clone());
        names.history().add_snapshot(TAKER, span, op, first_read.names.clone());
        self.of_files.push(FilesSnapshot { name, sample, first_read });
        self.checked += 1;
        Ok(())
    }

    fn revisit_files(&mut self, setting: &Setting) -> Result<(), String> {
        let Some(index) = self.random.choice(0..self.of_files.len()) else { return Ok(()) };
        let mount = setting.mounts[self.random.usize(..2)];
        self.of_files[index].verify(mount)?;
        if self.of_files.len() > MOST_KEPT {
            let FilesSnapshot { name, .. } = self.of_files.swap_remove(index);
            if command(setting, "delete", &name)? && listed(mount)?.contains(&name) {
                return Err(format!("snapshot {name} is listed after its deletion"));
            }
        }
        Ok(())
    }

    fn take_keys(&mut self, setting: &Setting, name: String) -> Result<(), String> {
        let Setting { client, runtime, keys, .. } = *setting;
        let failure = |error| format!("snapshot {name} of the keys: {error}");
        let now = || keys.history().now(time_of(client));
        let began = now();
        let id = runtime.block_on(client.create_snapshot(&name)).map_err(failure)?.id;
        let (span, reading) = (began..now(), Reading::draw(&mut self.random));
        let first_read =
            runtime.block_on(keys.read_snapshot(client, id, reading)).map_err(failure)?;
        keys.history().add_snapshot(
            TAKER,
            span,
            kv::Op::Snapshot(name.clone()),
            first_read.clone(),
        );
        self.of_keys.push(KeysSnapshot { name, id, keys: keys.clone(), first_read });
        self.checked += 1;
        Ok(())
    }

    fn revisit_keys(&mut self, Setting { client, runtime, .. }: &Setting) -> Result<(), String> {
        let Some(index) = self.random.choice(0..self.of_keys.len()) else { return Ok(()) };
        runtime.block_on(self.of_keys[index].verify(client, Reading::draw(&mut self.random)))?;
        if self.of_keys.len() > MOST_KEPT {
            let KeysSnapshot { name, .. } = self.of_keys.swap_remove(index);
            let deleted = runtime.block_on(client.delete_snapshot(&name));
            deleted.map_err(|error| format!("deleting snapshot {name} of the keys: {error}"))?;
        }
        Ok(())
    }

    /// Reads those that are left, and deletes them. Returns how many the run has checked.
    pub fn finish(
        self,
        cluster: &Cluster,
        mount: &Mount,
        (client, runtime): (&Client, &Runtime),
    ) -> Result<usize, String> {
        assert!(self.checked > 0, "no snapshot was taken");
        self.of_files.iter().try_for_each(|snapshot| snapshot.verify(mount))?;
        for snapshot in &self.of_keys {
            runtime.block_on(snapshot.verify(client, Reading::Entries))?;
        }
        for name in listed(mount)? {
            cluster.run(&["snapshot", "delete", &name]).success();
        }
        assert_eq!(listed(mount)?, [""; 0]);
        Ok(self.checked)
    }
}

impl FilesSnapshot {
    fn verify(&self, mount: &Mount) -> Result<(), String> {
        let Self { name, sample, first_read: first } = self;
        match sample.read(mount, name)? {
            now if now == *first => Ok(()),
            now if now.ledger_files != first.ledger_files => {
                Err(format!("one of {:?} has changed in snapshot {name}", sample.ledger_files))
            }
            now => Err(format!(
                "snapshot {name} held {:?}{}\nand now holds {:?}{}",
                first.posts, first.names, now.posts, now.names
            )),
        }
    }
}

impl Sample {
    fn read(&self, mount: &Mount, name: &str) -> Result<Contents, String> {
        let root = mount.join(DIRECTORY).join(name);
        let read = || {
            let ledger_files = self.ledger_files.iter().map(|file| read_uncached(&root.join(file)));
            Ok(Contents {
                posts: relay::read_posts(&root)?,
                names: self.read_names(&root)?,
                ledger_files: ledger_files.collect::<io::Result<_>>()?,
            })
        };
        read().map_err(|error: io::Error| format!("reading {root:?}: {error}"))
    }

    fn read_names(&self, root: &Path) -> io::Result<model::Outcome> {
        let answer = |(op, path): &(model::Op, _)| {
            let outcome = match op {
                model::Op::List { .. } => model::Outcome::Names(sorted_names(&root.join(path))?),
                _ => model::Outcome::Data(read_uncached(&root.join(path))?),
            };
            Ok((op.clone(), outcome))
        };
        self.names.iter().map(answer).collect::<io::Result<_>>().map(model::Outcome::Together)
    }
}

impl KeysSnapshot {
    async fn verify(&self, client: &Client, reading: Reading) -> Result<(), String> {
        let Self { name, id, keys, first_read } = self;
        match keys.read_snapshot(client, *id, reading).await {
            Ok(now) if now == *first_read => Ok(()),
            Ok(now) => Err(format!("snapshot {name} held {first_read}\nand now holds {now}")),
            Err(error) => Err(format!("reading snapshot {name} of the keys: {error}")),
        }
    }
}

/// False if it failed in an outage, when a new program finds no cluster to wait for.
fn command(setting: &Setting, verb: &str, name: &str) -> Result<bool, String> {
    let outcome = setting.cluster.run(&["snapshot", verb, name]);
    match outcome.code {
        Some(0) => Ok(true),
        _ if setting.callers.has_seen_an_outage() => {
            print!("{}", outcome.failure());
            Ok(false)
        }
        _ => Err(outcome.to_string()),
    }
}

fn listed(mount: &Mount) -> Result<Vec<String>, String> {
    sorted_names(&mount.join(DIRECTORY)).map_err(|error| format!("listing the snapshots: {error}"))
}

/// The kernel's pages would hide a change.
fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut contents = Vec::with_capacity(fs::metadata(path)?.len() as usize);
    File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(path)?
        .read_to_end(&mut contents)?;
    Ok(contents)
}
