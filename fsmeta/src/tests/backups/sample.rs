//! Backups that version 0.2.0 made, of `make_variety` before and after a few changes. They are never
//! made again: every later version must read them.

use std::path::Path;

use super::*;

fn load(root: &Path, directory: &Path, target: &MemoryTarget) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            load(root, &path, target);
        } else {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap();
            target.objects.lock().insert(name.into(), std::fs::read(&path).unwrap().into());
        }
    }
}

fn describe(tree: &Tree) -> String {
    let line = |(path, FileFacts { attr, contents, first_hole, xattrs }): (&String, &FileFacts)| {
        let Attr { ino, kind, mode, uid, nlink, rdev, size, mtime, .. } = attr;
        let (Timestamp { seconds, nanos }, sum) = (mtime, xxhash_rust::xxh3::xxh3_64(contents));
        format!(
            ".{path} {ino} {kind:?} {mode:o} {uid} {nlink} {rdev} {size} {seconds}.{nanos:09} \
             {sum:016x} {first_hole:?} {xattrs:?}\n"
        )
    };
    tree.iter().map(line).collect()
}

#[tokio::test]
async fn the_sample_of_format_1_is_restored() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/tests/backups/format_1");
    let target = MemoryTarget::default();
    load(&root, &root, &target);
    let mut trees = String::new();
    for BackupInfo { name, inodes, bytes, .. } in list_backups(&target).await.unwrap() {
        check_backup(&target, Some(&name), &|_| {}).await.unwrap();
        trees += &format!("{name} {inodes} {bytes}\n");
        trees += &describe(
            &tree_in(&target, RestoreOptions { name: Some(name), ..Default::default() }).await,
        );
    }
    assert_eq!(trees, String::from_utf8_lossy(&target.objects.lock()["trees.txt"]));
}
