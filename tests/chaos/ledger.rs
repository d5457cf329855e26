//! Files of known contents, small and large, that must outlive every episode.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bizurfs_tests::Mount;
use fastrand::Rng;

const FILES: usize = 24;
const DIRECTORY: &str = "ledger";

/// Its path from the root.
pub fn some_file(random: &mut Rng) -> String {
    format!("{DIRECTORY}/{}", random.usize(..FILES))
}

pub struct Ledger {
    views: [PathBuf; 2],
    contents: Vec<Vec<u8>>,
    random: Rng,
}

impl Ledger {
    pub fn create(mounts: [&Mount; 2], random: Rng) -> Self {
        let views = mounts.map(|mount| mount.join(DIRECTORY));
        fs::create_dir(&views[0]).unwrap();
        let mut ledger = Self { views, contents: vec![Vec::new(); FILES], random };
        (0..FILES).for_each(|file| ledger.rewrite(0, file).unwrap());
        ledger
    }

    /// Reads a file on one mount, often just after rewriting it on the other.
    pub fn step(&mut self) -> Result<(), String> {
        let (file, writer) = (self.random.usize(..FILES), self.random.usize(..2));
        if self.random.u8(..3) == 0 {
            self.rewrite(writer, file).map_err(|error| format!("writing file {file}: {error}"))?;
        }
        self.verify(&self.views[1 - writer], file)
    }

    pub fn verify_all(&self, mount: &Mount) -> Result<(), String> {
        (0..FILES).try_for_each(|file| self.verify(&mount.join(DIRECTORY), file))
    }

    fn rewrite(&mut self, writer: usize, file: usize) -> io::Result<()> {
        // Sizes spread over the orders of magnitude, so that both inline contents and blobs occur.
        let most = 1 << self.random.u32(8..20);
        let contents = &mut self.contents[file];
        contents.resize(self.random.usize(1..most), 0);
        self.random.fill(contents);
        let mut handle = File::create(self.views[writer].join(file.to_string()))?;
        handle.write_all(contents)?;
        // Dropping the file would swallow the error of `close`.
        Ok(nix::unistd::close(handle)?)
    }

    fn verify(&self, view: &Path, file: usize) -> Result<(), String> {
        let (path, written) = (view.join(file.to_string()), &self.contents[file]);
        let read = fs::read(&path).map_err(|error| format!("reading {path:?}: {error}"))?;
        if read == *written {
            return Ok(());
        }
        let same = read.iter().zip(written).take_while(|(read, written)| read == written).count();
        let (read, written) = (read.len(), written.len());
        Err(format!("{path:?}: read {read} bytes of {written} written; they differ from {same} on"))
    }
}
