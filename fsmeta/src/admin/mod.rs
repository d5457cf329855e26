//! What an operator asks and sets without mounting.

mod forget;
mod location;
mod locks;
mod mounts;
mod paths;
mod snapshots;

pub use self::forget::forget_store;
pub use self::location::{ContentsLocation, contents_location, set_contents_location};
pub use self::locks::{LockReport, lock_reports};
pub use self::mounts::{MountInfo, MountReport, evict, mount_reports, mounts};
pub use self::snapshots::{
    create_snapshot, release_held_blobs, schedule_snapshots, snapshot_bytes,
};
