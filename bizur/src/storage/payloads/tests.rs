use super::*;

fn blob(name: &[u8], contents: &[u8]) -> (BlobId, Bytes) {
    (BlobId::of(name, contents), Bytes::copy_from_slice(contents))
}

fn files_in(directory: &Path) -> PayloadFiles {
    fs::create_dir(directory.join(BLOBS)).unwrap();
    PayloadFiles::open(directory).unwrap()
}

fn list_all(payloads: &dyn Payloads) -> BTreeSet<BlobId> {
    (0..=u8::MAX).flat_map(|group| payloads.list(group).unwrap()).collect()
}

#[test]
fn both_flavours_store_list_and_remove() {
    let root = tempfile::tempdir().unwrap();
    let files = files_in(root.path());
    let mut blobs: Vec<_> = (0..100).map(|n| blob(&[n, b'/', 0], b"contents")).collect();
    blobs.extend([blob(b"", b""), blob(&[0xff; 64], b"longest name"), blob(b"", b"same name")]);
    let large = Vec::from_iter((0..DIRECT_BYTES + 5000).map(|at| (at % 251) as u8));
    blobs.extend([blob(b"ragged", &large), blob(b"even", &large[..DIRECT_BYTES])]);
    for payloads in [&files as &dyn Payloads, &MemoryPayloads::default()] {
        payloads.write(&blobs).unwrap();
        payloads.write(&blobs[..2]).unwrap();
        assert_eq!(list_all(payloads), blobs.iter().map(|(id, _)| id.clone()).collect());
        for (id, contents) in &blobs {
            assert_eq!(payloads.read(id).unwrap().as_ref(), Some(contents));
            payloads.remove(id).unwrap();
            payloads.remove(id).unwrap();
            assert_eq!(payloads.read(id).unwrap(), None);
        }
        assert!(list_all(payloads).is_empty());
    }
}

#[test]
fn a_damaged_file_is_never_returned_and_is_replaced_by_a_write() {
    let root = tempfile::tempdir().unwrap();
    let files = files_in(root.path());
    let whole = [blob(b"name", b"contents")];
    let (id, contents) = &whole[0];
    files.write(&whole).unwrap();
    for damaged in ["", "cont", "contentz", "contents and more"] {
        fs::write(files.path(id), damaged).unwrap();
        assert_eq!(files.read(id).unwrap(), None, "{damaged:?}");
        files.write(&whole).unwrap();
        assert_eq!(files.read(id).unwrap().as_ref(), Some(contents));
    }

    // A link to itself cannot be opened, even by root.
    fs::remove_file(files.path(id)).unwrap();
    std::os::unix::fs::symlink(files.path(id), files.path(id)).unwrap();
    assert_eq!(files.read(id).unwrap(), None);
    files.write(&whole).unwrap();
    assert_eq!(files.read(id).unwrap().as_ref(), Some(contents));
}

#[test]
fn a_file_that_is_still_being_written_is_not_taken_for_damaged() {
    let root = tempfile::tempdir().unwrap();
    let files = files_in(root.path());
    for name in 0..20 {
        let whole = [blob(&[name], &vec![name; 2 * DIRECT_BYTES + 1])];
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| files.write(&whole).unwrap());
            while !files.path(&whole[0].0).exists() && !writer.is_finished() {
                std::thread::yield_now();
            }
            assert!(files.read(&whole[0].0).unwrap().is_some());
        });
    }
}

#[test]
fn paths_are_pinned_and_other_files_are_not_payloads() {
    let files = PayloadFiles::in_place(Path::new(""));
    // XXH3 of no bytes is 0x2d06800538d394c2.
    assert_eq!(files.path(&BlobId::of(b"", b"")), Path::new("blobs/c2/-0-2d06800538d394c2"));
    assert_eq!(file_name(&BlobId::from_parts(b"\x01z", 10, 255)), "017a-10-00000000000000ff");
    for other in ["notes.txt", "0-1-00000000000000ff", "é0-1-0", "01-+1-00000000000000ff"] {
        assert_eq!(parse_file_name(other), None);
    }
}

#[test]
fn whole_blobs_that_were_set_aside_are_linked_back_by_reads_and_writes() {
    use std::os::unix::fs::MetadataExt;
    let root = tempfile::tempdir().unwrap();
    let blobs = ["read", "written", "rotten"].map(|name| blob(name.as_bytes(), b"contents"));
    let [read, written, rotten] = blobs.clone().map(|(id, _)| id);
    let old = files_in(root.path());
    old.write(&blobs).unwrap();
    fs::write(old.path(&rotten), "contentz").unwrap();
    aside::move_contents(root.path()).unwrap();

    let files = files_in(root.path());
    assert_eq!(files.read(&read).unwrap().unwrap(), "contents");
    assert_eq!(files.read(&rotten).unwrap(), None);
    files.write(&blobs[1..]).unwrap();
    let links = [&read, &written, &rotten].map(|id| files.path(id).metadata().unwrap().nlink());
    assert_eq!(links, [2, 2, 1]);
    aside::discard(root.path()).unwrap();
    assert!(blobs.iter().all(|(id, _)| files.read(id).unwrap().is_some()));
}
