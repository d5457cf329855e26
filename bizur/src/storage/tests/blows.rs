//! What a bad disk does to a file.

pub(super) const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug)]
pub(super) enum Blow {
    FlippedBit,
    ZeroedSector,
    /// The sector gets what was meant for another.
    MisdirectedWrite,
    /// The sector keeps what an older copy of the file has there.
    LostWrite,
    Truncation,
    OlderCopy,
}

impl Blow {
    pub(super) const ALL: [Self; 6] = [
        Self::FlippedBit,
        Self::ZeroedSector,
        Self::MisdirectedWrite,
        Self::LostWrite,
        Self::Truncation,
        Self::OlderCopy,
    ];

    /// Strikes at the byte `at`, which `file` must have.
    pub(super) fn strike(
        self,
        file: &mut Vec<u8>,
        at: usize,
        older: &[u8],
        random: &mut fastrand::Rng,
    ) {
        let sector_at = |at: usize| at - at % SECTOR_BYTES;
        let source = match self {
            Self::FlippedBit => return file[at] ^= 1 << random.u8(..8),
            Self::Truncation => return file.truncate(at),
            Self::OlderCopy => return older.clone_into(file),
            Self::ZeroedSector => &[],
            Self::MisdirectedWrite => &file[sector_at(random.usize(..used_bytes(file)))..],
            Self::LostWrite => older.get(sector_at(at)..).unwrap_or_default(),
        };
        let mut sector = Vec::from_iter(source.iter().copied().take(SECTOR_BYTES));
        sector.resize(SECTOR_BYTES, 0);
        file[sector_at(at)..].iter_mut().zip(sector).for_each(|(byte, new)| *byte = new);
    }
}

/// Without the zeros at the end, but at least one.
pub(super) fn used_bytes(file: &[u8]) -> usize {
    file.iter().rposition(|byte| *byte != 0).map_or(1, |last| last + 1)
}
