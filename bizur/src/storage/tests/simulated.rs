//! The journals and their recovery, on a simulated disk: one seed is one life of crashes.

use std::io;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use parking_lot::Mutex;

use super::blows::{Blow, used_bytes};
use super::simulated_disk::{Image, PROGRESS_FILE, SimulatedDisk};
use super::{Model, apply, everything, full_size, random_changes};
use crate::storage::backlog::JournalBacklog;
use crate::storage::blocks::BLOCK_BYTES;
use crate::storage::journal::{Journal, JournalEntry, checksum};
use crate::storage::journaled::{Checkpoint, Journaled};
use crate::storage::layer::Layer;
use crate::storage::progress::{JournalPosition, ProgressFile};
use crate::storage::{SEAL, Storage};

/// More than a journal holds.
const LARGE_BYTES: usize = 9000;

fn seeds() -> std::ops::Range<u64> {
    0..if full_size() { 20_000 } else { 300 }
}

type DueCheckpoint = Arc<Mutex<Option<Arc<Checkpoint>>>>;

fn start(
    disk: &SimulatedDisk,
    backlog: JournalBacklog,
    pending: &DueCheckpoint,
) -> io::Result<Journaled> {
    let pending = pending.clone();
    let scheduler = Box::new(move |checkpoint| *pending.lock() = Some(checkpoint));
    Journaled::open(disk.devices(), Arc::new(disk.clone()), backlog, scheduler)
}

fn recover(disk: &SimulatedDisk, pending: &DueCheckpoint) -> io::Result<Journaled> {
    start(disk, JournalBacklog::read(&disk.devices(), disk.get(SEAL)?)?, pending)
}

struct Life {
    random: fastrand::Rng,
    disk: SimulatedDisk,
    /// The records after each commit. The last may have been in flight.
    states: Vec<Model>,
    acknowledged: usize,
    /// The last state whose loss must be noticed even if the disk is struck as well.
    witnessed: usize,
    older: Vec<Image>,
}

impl Life {
    fn new(seed: u64) -> Self {
        let (mut random, disk) = (fastrand::Rng::with_seed(seed), SimulatedDisk::blank());
        let end = JournalPosition { filling: random.u64(1..1 << 62), ..JournalPosition::default() };
        start(&disk, JournalBacklog { changes: Layer::default(), end }, &DueCheckpoint::default())
            .unwrap();
        let older = vec![disk.state().cached.clone()];
        Self { random, disk, states: vec![Model::new()], acknowledged: 0, witnessed: 0, older }
    }

    /// Starts, commits, and ends by a stop, a kill or a power cut.
    fn run_once(&mut self) {
        let most_steps = [15, 100, 600][self.random.usize(..3)];
        self.disk.state().steps_left = self.random.usize(..most_steps);
        let error = self.serve().err();
        assert!(error.as_ref().is_none_or(|error| error.to_string() == "dead"), "{error:?}");
        if self.random.bool() {
            self.disk.state().cut_power(&mut self.random);
        }
    }

    fn serve(&mut self) -> io::Result<()> {
        let pending = DueCheckpoint::default();
        let storage = recover(&self.disk, &pending)?;
        let found = everything(&storage);
        assert!(self.states[self.acknowledged..].contains(&found), "a commit is lost or torn");
        self.states.push(found);
        self.acknowledged = self.states.len() - 1;

        for _ in 0..self.random.usize(..150) {
            let changes = random_changes(&mut self.random, 30, LARGE_BYTES);
            self.states.push(self.states[self.acknowledged].clone());
            apply(&mut self.states[self.acknowledged + 1], &changes);
            storage.commit(&changes)?;
            self.acknowledged += 1;
            match self.random.u8(..24) {
                0..4 => drop(pending.lock().take().map(|job| LazyLock::force(&job).is_ok())),
                4 => self.older.push(self.disk.state().cached.clone()),
                5 => storage.reclaim(u64::MAX)?,
                6 => storage.verify(&mut |_| true)?,
                7 => assert!(everything(&storage) == self.states[self.acknowledged]),
                8 => storage.sync_progress().map(|()| self.witnessed = self.acknowledged)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// One blow to a copy of the disk.
    fn struck_image(&mut self) -> (Image, String) {
        let mut image = self.disk.state().cached.clone();
        let older =
            &self.older[self.older.len() - 1 - self.random.usize(..self.older.len().min(5))];
        let (index, blow) = (self.random.usize(..4), Blow::ALL[self.random.usize(..6)]);
        let Some(file) = image.files.get_mut(index).filter(|file| !file.is_empty()) else {
            image.engine = older.engine.clone();
            return (image, "an older engine".into());
        };
        let used = used_bytes(file);
        let at = [0, used - 1, self.random.usize(..used)][self.random.usize(..3)];
        blow.strike(file, at, &older.files[index], &mut self.random);
        (image, format!("{blow:?} at {at} of file {index}"))
    }
}

#[test]
fn no_crash_loses_a_commit_or_is_taken_for_damage() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut life = Life::new(seed);
        (0..12).for_each(|_| life.run_once());
    }
}

#[test]
fn a_power_cut_during_the_start_after_one_does_not_tear_the_last_good_note() {
    for seed in 0..400 {
        let mut life = Life::new(seed);
        let mut image = life.disk.state().cached.clone();
        image.files[PROGRESS_FILE][life.random.usize(..2) * BLOCK_BYTES] ^= 1;
        life.disk = SimulatedDisk::holding(image);
        life.disk.state().steps_left = life.random.usize(..8);
        life.serve().unwrap_err();
        life.disk.state().cut_power(&mut life.random);

        life.disk.state().steps_left = usize::MAX;
        recover(&life.disk, &DueCheckpoint::default()).unwrap();
    }
}

#[test]
fn a_blow_leaves_whole_data_or_a_refusal_that_changes_nothing() {
    let (mut whole, mut refused) = (0, 0);
    for seed in seeds() {
        let mut life = Life::new(seed);
        for _ in 0..4 {
            life.run_once();
            // A kill leaves the notes in the page cache, so it excuses no loss at all.
            life.disk.state().steps_left = life.random.usize(..300);
            let before = life.acknowledged;
            let _ = life.serve();
            let witnessed = if life.acknowledged > before + 1 && life.random.bool() {
                life.acknowledged
            } else {
                life.disk.state().cut_power(&mut life.random);
                life.witnessed
            };
            for _ in 0..10 {
                let (image, blow) = life.struck_image();
                let disk = SimulatedDisk::holding(image.clone());
                match recover(&disk, &DueCheckpoint::default()) {
                    Ok(storage) => {
                        let is_known = life.states[witnessed..].contains(&everything(&storage));
                        assert!(is_known, "seed {seed}: {blow} went unnoticed");
                        whole += 1;
                    }
                    Err(error) => {
                        assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{error}");
                        let after = &disk.state().cached;
                        assert!(after.files == image.files && after.engine == image.engine);
                        refused += 1;
                    }
                }
            }
        }
    }
    assert!(whole > refused / 10 && refused > whole / 10, "{whole} whole, {refused} refused");
}

#[test]
fn an_entry_and_the_progress_are_pinned() {
    let disk = SimulatedDisk::blank();
    let mut journal = Journal::begin(&disk.devices(), 5).unwrap();
    let entry =
        JournalEntry::new(&[("key".into(), Some(Bytes::from("\x07"))), ("gone".into(), None)]);
    (0..2).for_each(|_| journal.append(&entry).unwrap());
    let position = JournalPosition { filling: 5, bytes: 88, previous_bytes: 7 };
    ProgressFile::open(disk.devices().progress, position).unwrap();

    let files = &disk.state().cached.files;
    let changes = b"\0\0\0\x03\0\0\0\x01key\x07\0\0\0\x04\xff\xff\xff\xffgone";
    let sum = xxhash_rust::xxh3::xxh3_64_with_seed(changes, 5 | 44 << 32);
    assert_eq!(checksum(changes, 5, 44), sum);
    let second = [b"\0\0\0\0\0\0\0\x05", &sum.to_be_bytes()[..], b"\0\0\0\x18", changes].concat();
    assert!(files[1][44..].starts_with(&second));
    let fields = [5u64, 88, 7].map(u64::to_be_bytes).concat();
    let note = [&fields[..], &xxhash_rust::xxh3::xxh3_64(&fields).to_be_bytes()].concat();
    assert!(files[PROGRESS_FILE][4096..].starts_with(&note));
}
