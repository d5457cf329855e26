//! Reading and writing the file of a secret, which nobody may ever see half of.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::random_bytes;

pub fn write_new(path: &Path, text: &str) -> io::Result<()> {
    write_through_draft(path, text, |draft, _| fs::hard_link(draft, path))
}

/// Keeps the owner and the mode, by which a node or a mount gets to read it.
pub fn replace(path: &Path, text: &str) -> io::Result<()> {
    let (path, old) = (path.canonicalize()?, path.metadata()?);
    write_through_draft(&path, text, |draft, file| {
        fchown(file, Some(old.uid()), Some(old.gid()))?;
        file.set_permissions(old.permissions())?;
        fs::rename(draft, &path)
    })
}

fn write_through_draft(
    path: &Path,
    text: &str,
    put_in_place: impl FnOnce(&Path, &File) -> io::Result<()>,
) -> io::Result<()> {
    let directory = path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
    let draft = directory.join(format!(".secret-{:x}", u64::from_ne_bytes(random_bytes())));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let placed = writeln!(file, "{text}")
        .and_then(|()| file.sync_all())
        .and_then(|()| put_in_place(&draft, &file));
    let removed = if draft.exists() { fs::remove_file(&draft) } else { Ok(()) };
    placed.and(removed)?;
    File::open(directory)?.sync_all()
}

/// UTF-8, or UTF-16 after its byte order mark, which is how PowerShell saves text.
pub fn decode_text(contents: &[u8]) -> Option<String> {
    let unit = match contents {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(contents.to_vec()).ok(),
    };
    let (pairs, []) = contents.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}
