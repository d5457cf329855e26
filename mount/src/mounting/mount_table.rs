//! The kernel's list of mounts, which answers even when a mount does not.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const TARGET: usize = 1;
const TYPE: usize = 2;
const OPTIONS: usize = 3;

/// The type of the topmost filesystem mounted on `path`, which is canonical.
pub fn type_mounted_on(path: &Path) -> io::Result<Option<String>> {
    Ok(find(&fs::read("/proc/self/mounts")?, path, TYPE))
}

/// Likewise, its options.
pub fn options_of(path: &Path) -> io::Result<Option<String>> {
    Ok(find(&fs::read("/proc/self/mounts")?, path, OPTIONS))
}

fn find(table: &[u8], path: &Path, column: usize) -> Option<String> {
    let wanted = escape(path);
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let field = |column| line.split(|&byte| byte == b' ').nth(column);
        let found = field(column).filter(|_| field(TARGET) == Some(&wanted))?;
        Some(String::from_utf8_lossy(found).into_owned())
    })
}

/// A path as the kernel writes it in the table.
fn escape(path: &Path) -> Vec<u8> {
    let escape_byte = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    path.as_os_str().as_bytes().iter().flat_map(escape_byte).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_topmost_mount_on_an_awkward_path() {
        let table = b"/dev/vda / ext4 rw 0 0\n\
            systemd-1 /mnt/a\\040b\\134 autofs rw 0 0\n\
            a,b,c /mnt/a\\040b\\134 fuse.bizurfs rw 0 0\n";
        assert_eq!(find(table, Path::new("/mnt/a b\\"), TYPE).as_deref(), Some("fuse.bizurfs"));
        assert_eq!(find(table, Path::new("/mnt/a"), TYPE), None);
    }
}
