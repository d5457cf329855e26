//! What we write to the FUSE device ourselves, where `fuser` hides an answer or a field.

use std::fs::File;
use std::io::{self, IoSlice, Write};

pub const DEVICE: &str = "/dev/fuse";

const HEADER_BYTES: usize = 16;
const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
/// Kernels before 6.2 ignore it.
const EXPIRE_ONLY: u32 = 1;

/// No entry has this name.
const NO_NAME: &[u8] = b"/";

/// Notifications, in the kernel's encoding. Each may block until the kernel has had other replies.
#[derive(Default)]
pub struct Notices(pub Vec<u8>);

impl Notices {
    /// Writes back the inode's dirty pages, then drops its pages and attributes.
    pub fn invalidate_pages(&mut self, node: u64) {
        let (offset, to_the_end) = (0, 0);
        self.push(INVAL_INODE, &[[node, offset, to_the_end].map(u64::to_ne_bytes).as_flattened()]);
    }

    /// Waits for the directory's lock. It also detaches whatever is mounted on the name, and
    /// `getcwd` fails beneath it.
    pub fn invalidate_name(&mut self, parent: u64, name: &[u8]) {
        self.push_name(parent, name, 0);
    }

    /// Waits likewise, but is harmless. Only for "not found", which is installed under that lock: a
    /// revalidation is not, and could bring the timeout back.
    pub fn expire_name(&mut self, parent: u64, name: &[u8]) {
        self.push_name(parent, name, EXPIRE_ONLY);
    }

    /// Waits until the kernel has taken in our replies to changes, listings and first lookups there.
    pub fn await_directory_lock(&mut self, node: u64) {
        self.invalidate_name(node, NO_NAME);
    }

    fn push_name(&mut self, parent: u64, name: &[u8], flags: u32) {
        let fields = [name.len() as u32, flags].map(u32::to_ne_bytes);
        self.push(INVAL_ENTRY, &[&parent.to_ne_bytes(), fields.as_flattened(), name, &[0]]);
    }

    fn push(&mut self, code: i32, parts: &[&[u8]]) {
        self.0.extend(header(parts.iter().map(|part| part.len()).sum(), code, 0));
        parts.iter().for_each(|part| self.0.extend_from_slice(part));
    }

    /// What the kernel does not have counts as dropped.
    pub fn deliver(&self, mut device: &File) -> io::Result<()> {
        let mut rest = &self.0[..];
        while let Some(length) = rest.first_chunk().map(|it| u32::from_ne_bytes(*it) as usize) {
            let notice = rest.split_off(..length).ok_or(io::ErrorKind::InvalidInput)?;
            match device.write(notice) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// Never blocks. Fails if the kernel has no such inode.
pub fn invalidate_attributes(device: &File, node: u64) -> io::Result<()> {
    let (no_pages, length) = (u64::MAX, 0);
    write(device, INVAL_INODE, 0, [node, no_pages, length].map(u64::to_ne_bytes).as_flattened())
}

/// Fails if the kernel has given the request up.
pub fn reply(device: &File, request: u64, outcome: Result<&[u8], i32>) -> io::Result<()> {
    let status = outcome.err().map_or(0, |errno| -errno);
    write(device, status, request, outcome.unwrap_or_default())
}

fn write(mut device: &File, code: i32, request: u64, body: &[u8]) -> io::Result<()> {
    let header = header(body.len(), code, request);
    device.write_vectored(&[&header, body].map(IoSlice::new)).map(drop)
}

/// `fuse_out_header`.
fn header(body_bytes: usize, code: i32, request: u64) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    header[..4].copy_from_slice(&((HEADER_BYTES + body_bytes) as u32).to_ne_bytes());
    header[4..8].copy_from_slice(&code.to_ne_bytes());
    header[8..].copy_from_slice(&request.to_ne_bytes());
    header
}
