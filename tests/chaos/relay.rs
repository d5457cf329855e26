//! A fixed sequence of renames that alternates between two mounts, and runs while a snapshot is taken.
//!
//! Each lap notes its number in one of four directories, and then moves a baton to the next. So the
//! listings of one instant tell how many renames had been made, and no mix of two instants does.

use std::fs;
use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use bizurfs_tests::Mount;

const HOME: &str = "relay";
/// Enough that they are seldom all in one shard.
const POSTS: u64 = 4;
const BATON: &str = "baton";

/// The sorted names in each post.
pub type Posts = Vec<Vec<String>>;

pub struct Relay {
    views: [PathBuf; 2],
    renames: AtomicU64,
}

impl Relay {
    pub fn create(mounts: [&Mount; 2]) -> Self {
        let views = mounts.map(|mount| mount.join(HOME));
        for (post, names) in posts_after(0).into_iter().enumerate() {
            let directory = views[0].join(post.to_string());
            fs::create_dir_all(&directory).unwrap();
            names.iter().for_each(|name| fs::write(directory.join(name), "").unwrap());
        }
        Self { views, renames: AtomicU64::new(0) }
    }

    /// Runs without a pause during `call`. Also returns how many renames an instant of it may show.
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> Result<(T, RangeInclusive<u64>), String> {
        /// Ends the run, be it in a panic.
        struct Ending<'a>(&'a AtomicBool);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let (before, has_ended) = (self.renames.load(SeqCst), AtomicBool::new(false));
        thread::scope(|scope| {
            let runner = scope.spawn(|| {
                while !has_ended.load(SeqCst) {
                    self.rename()?;
                }
                Ok::<(), String>(())
            });
            let (outcome, after) = {
                let _ending = Ending(&has_ended);
                (call(), self.renames.load(SeqCst))
            };
            // One more may have been under way.
            runner.join().unwrap().map(|()| (outcome, before..=after + 1))
        })
    }

    fn rename(&self) -> Result<(), String> {
        let done = self.renames.load(SeqCst);
        let (lap, view) = (done / 2, &self.views[(done % 2) as usize]);
        let at = |lap: u64, name: &str| view.join(format!("{}/{name}", lap % POSTS));
        let (from, to) = match done % 2 {
            0 => (at(lap, &lap.to_string()), at(lap, &(lap + POSTS).to_string())),
            _ => (at(lap, BATON), at(lap + 1, BATON)),
        };
        fs::rename(&from, to).map_err(|error| format!("renaming {from:?}: {error}"))?;
        self.renames.store(done + 1, SeqCst);
        Ok(())
    }
}

fn posts_after(renames: u64) -> Posts {
    let (noted, moved) = (renames.div_ceil(2), renames / 2);
    let names = |post| {
        let next_lap = (noted..).find(|lap| lap % POSTS == post).unwrap().to_string();
        [next_lap].into_iter().chain((moved % POSTS == post).then(|| BATON.into())).collect()
    };
    (0..POSTS).map(names).collect()
}

pub fn read_posts(root: &Path) -> io::Result<Posts> {
    (0..POSTS).map(|post| sorted_names(&root.join(HOME).join(post.to_string()))).collect()
}

pub fn sorted_names(directory: &Path) -> io::Result<Vec<String>> {
    let names = fs::read_dir(directory)?.map(|it| Ok(it?.file_name().to_string_lossy().into()));
    let mut names: Vec<String> = names.collect::<io::Result<_>>()?;
    names.sort();
    Ok(names)
}

pub fn is_one_instant(posts: &Posts, mut renames: RangeInclusive<u64>) -> bool {
    renames.any(|count| *posts == posts_after(count))
}

#[test]
fn only_the_posts_of_one_instant_within_the_call_pass() {
    let passes = |listings: [&str; 4], renames| {
        let posts = listings.map(|names| names.split(' ').map(String::from).collect());
        is_one_instant(&posts.to_vec(), renames)
    };
    assert!(passes(["4 baton", "1", "2", "3"], 0..=9));
    assert!(passes(["4", "1 baton", "2", "3"], 0..=9));
    assert!(!passes(["4", "1 baton", "2", "3"], 3..=9), "from before the call");
    assert!(!passes(["4", "1 baton", "2", "3"], 0..=1), "from after it");
    assert!(!passes(["0", "1 baton", "2", "3"], 0..=9), "the second without the first");
    assert!(!passes(["4 baton", "1 baton", "2", "3"], 0..=9), "half a rename");
    assert!(!passes(["4", "1", "2", "3"], 0..=9), "the other half");
}
