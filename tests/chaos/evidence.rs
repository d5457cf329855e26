//! What a failed episode leaves behind: its histories, and the whole logs of all processes.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use bizurfs_sim::check::fs::Tree;
use bizurfs_sim::check::kv::SortedMap;
use bizurfs_sim::check::{History, Model};

const NAMES_FILE: &str = "filesystem-history.txt";
const KEYS_FILE: &str = "key-value-history.txt";

/// Saves everything if it is dropped by a panic, and otherwise leaves nothing.
pub struct Evidence<'a> {
    /// Outside the sandbox, which is removed however a test ends.
    directory: PathBuf,
    logs: PathBuf,
    names: &'a History<Tree>,
    keys: &'a History<SortedMap>,
}

impl<'a> Evidence<'a> {
    pub fn new(
        name: &str,
        logs: PathBuf,
        names: &'a History<Tree>,
        keys: &'a History<SortedMap>,
    ) -> Self {
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        Self { directory, logs, names, keys }
    }

    /// Requires that both histories pass, and returns how many calls were answered.
    pub fn check(&self, least_answered: usize) -> usize {
        // First, for a search that runs out of memory ends the process without a panic.
        self.save_histories().unwrap();
        self.check_one(self.names, NAMES_FILE, least_answered)
            + self.check_one(self.keys, KEYS_FILE, least_answered)
    }

    fn check_one(&self, history: &History<impl Model>, file: &str, least_answered: usize) -> usize {
        match history.check(least_answered) {
            Ok(verdict) => verdict.answered,
            Err(violation) => {
                panic!("{violation}\nThe history is in {}", self.directory.join(file).display())
            }
        }
    }

    fn save_histories(&self) -> io::Result<()> {
        fs::create_dir_all(&self.directory)?;
        for (name, lines) in [(NAMES_FILE, self.names.lines()), (KEYS_FILE, self.keys.lines())] {
            let mut file = BufWriter::new(File::create(self.directory.join(name))?);
            for (at, line) in lines {
                writeln!(file, "{:10.6} {line}", at.as_secs_f64())?;
            }
            file.flush()?;
        }
        Ok(())
    }

    fn save_logs(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.logs)? {
            let log = entry?;
            fs::copy(log.path(), self.directory.join(log.file_name()))?;
        }
        Ok(())
    }
}

impl Drop for Evidence<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let _ = fs::remove_dir_all(&self.directory);
            return;
        }
        let directory = self.directory.display();
        match self.save_histories().and_then(|()| self.save_logs()) {
            Ok(()) => eprintln!("The episode's histories and the logs are in {directory}"),
            Err(error) => eprintln!("Cannot save the evidence in {directory}: {error}"),
        }
    }
}
