//! Memory that direct I/O accepts.

/// Direct I/O needs memory, offsets and lengths in whole blocks.
pub(super) const BLOCK_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Blocks(Vec<u8>);

impl Blocks {
    /// `parts` and then zeros, `bytes` in all, starting on a block boundary in memory.
    pub(super) fn fill(&mut self, parts: &[&[u8]], bytes: usize) -> &mut [u8] {
        self.0.clear();
        self.0.reserve_exact(BLOCK_BYTES + bytes);
        let start = self.0.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        self.0.resize(start, 0);
        parts.iter().for_each(|part| self.0.extend_from_slice(part));
        self.0.resize(start + bytes, 0);
        &mut self.0[start..]
    }
}
