//! What an operator asks and sets without mounting.

mod forget;
mod location;
mod locks;
mod marking;
mod mounts;
mod paths;
mod quotas;
mod snapshots;
mod volumes;

pub use self::forget::forget_store;
pub use self::location::{ContentsLocation, contents_location, set_contents_location};
pub use self::locks::{LockReport, lock_reports};
pub use self::mounts::{MountInfo, MountReport, evict, mount_reports, mounts};
pub use self::paths::find_directory;
pub use self::quotas::{QuotaReport, quota_of, quotas, remove_quota, set_quota};
pub use self::snapshots::{
    create_snapshot, release_held_blobs, schedule_snapshots, snapshot_bytes,
};
pub use self::volumes::{delete_volume, prepare_volume};
