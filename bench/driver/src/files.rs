//! Namespace calls from several threads, each call timed.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bizurfs_load::file_names;
use bizurfs_load::report::{LatencyRecorder, LoadReport};

/// No run may outlast this, whatever becomes of the program that started it.
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const RETRY_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum FileCall {
    Create,
    Stat,
    /// Stat of names drawn at random from those below --first
    Lookup,
    /// Rename within the directory, to the name that is --count further on
    Rename,
    Remove,
    Mkdir,
    Rmdir,
    /// Read the first directory, which must hold --count entries
    List,
    /// Create, stat and remove files until standard input is closed; count errors and go on
    Churn,
}

#[derive(clap::Args)]
pub struct Args {
    operation: FileCall,
    /// One thread works in each; name a directory twice to share it
    #[arg(required = true)]
    directories: Vec<PathBuf>,
    /// Number of names, which are dealt to the threads in turn
    #[arg(long, default_value_t = 1000)]
    count: u64,
    /// Number of the first name
    #[arg(long, default_value_t = 0)]
    first: u64,
}

struct FileLoad<'a> {
    args: &'a Args,
    recorder: LatencyRecorder,
    deadline: Instant,
    stop: AtomicBool,
}

pub fn run(args: &Args) -> Result<LoadReport> {
    let start = Instant::now();
    let (recorder, deadline) = (LatencyRecorder::starting_at(start), start + LONGEST_RUN);
    let run = &FileLoad { args, recorder, deadline, stop: AtomicBool::new(false) };
    std::thread::scope(|scope| -> Result<()> {
        let threads: Vec<_> = (0..)
            .zip(&args.directories)
            .map(|(rank, directory)| scope.spawn(move || run.work(rank, directory)))
            .collect();
        if let FileCall::Churn = args.operation {
            let closed = io::copy(&mut io::stdin(), &mut io::sink());
            run.stop.store(true, Ordering::Relaxed);
            closed?;
        }
        threads.into_iter().try_for_each(|thread| thread.join().expect("a thread panicked"))
    })?;
    Ok(run.recorder.report(Instant::now()))
}

fn name(directory: &Path, number: u64) -> PathBuf {
    directory.join(file_names::numbered(number))
}

impl FileLoad<'_> {
    fn work(&self, rank: u64, directory: &Path) -> Result<()> {
        let Args { operation, first, count, .. } = *self.args;
        let stride = self.args.directories.len();
        let each = |call: &dyn Fn(u64, &Path) -> io::Result<()>| {
            (first + rank..first + count).step_by(stride).try_for_each(|number| {
                let path = name(directory, number);
                self.timed(|| call(number, &path))
                    .with_context(|| format!("{operation:?} of {}", path.display()))
            })
        };
        match operation {
            FileCall::Create => each(&|_, path| File::create_new(path).map(drop)),
            FileCall::Stat => each(&|_, path| fs::metadata(path).map(drop)),
            FileCall::Lookup => {
                ensure!(first > 0, "a lookup needs --first, the number of names to draw from");
                each(&|_, _| fs::metadata(name(directory, fastrand::u64(..first))).map(drop))
            }
            FileCall::Rename => each(&|at, path| fs::rename(path, name(directory, at + count))),
            FileCall::Remove => each(&|_, path| fs::remove_file(path)),
            FileCall::Mkdir => each(&|_, path| fs::create_dir(path)),
            FileCall::Rmdir => each(&|_, path| fs::remove_dir(path)),
            FileCall::List => self.list(directory),
            FileCall::Churn => {
                self.churn(directory, (first + rank..).step_by(stride));
                Ok(())
            }
        }
    }

    fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let outcome = call();
        self.recorder.completed(began, Instant::now(), self.deadline);
        outcome
    }

    fn list(&self, directory: &Path) -> Result<()> {
        let mut entries = fs::read_dir(directory)?;
        for listed in 0..self.args.count {
            let entry = self.timed(|| entries.next());
            entry.with_context(|| format!("the listing ended after {listed} entries"))??;
        }
        ensure!(entries.next().is_none(), "the listing has too many entries");
        Ok(())
    }

    fn churn(&self, directory: &Path, numbers: impl Iterator<Item = u64>) {
        for number in numbers {
            if self.stop.load(Ordering::Relaxed) || Instant::now() > self.deadline {
                return;
            }
            let path = name(directory, number);
            let outcome = self
                .timed(|| File::create_new(&path).map(drop))
                .and_then(|()| self.timed(|| fs::metadata(&path)))
                .and_then(|_| self.timed(|| fs::remove_file(&path)));
            if outcome.is_err() {
                self.recorder.failed();
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }
}
