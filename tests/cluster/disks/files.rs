//! Numbered files, large enough to be blobs, whose contents follow from their number.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use bizurfs_tests::random_bytes;

pub const FILE_BYTES: usize = 8 << 20;

pub fn write_file(directory: &Path, number: u64) -> std::io::Result<()> {
    let mut file = File::create(directory.join(number.to_string()))?;
    file.write_all(&random_bytes(number, FILE_BYTES))?;
    file.sync_all()
}

pub fn assert_files(directory: &Path, numbers: std::ops::Range<u64>) {
    for number in numbers {
        let found = fs::read(directory.join(number.to_string())).unwrap();
        assert!(found == random_bytes(number, FILE_BYTES), "file {number} changed");
    }
}
