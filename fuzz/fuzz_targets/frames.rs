//! A stream means the same however it is cut, and writing its messages again changes nothing.

#![no_main]

use bizur::internals::frame::{self, Budget, Reader};

fn reread(stream: &[u8], piece_bytes: usize) -> (Vec<u8>, bool) {
    let (mut reader, budget) = (Reader::default(), Budget::new(1 << 20));
    let mut again = Vec::new();
    let mut write = |message| frame::append(&message, &mut again);
    let mut pieces = stream.chunks(piece_bytes);
    let is_valid = pieces.all(|piece| reader.feed(piece, &budget, &mut write).is_ok());
    (again, is_valid)
}

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (cut, stream) = input;
    let whole = reread(stream, usize::MAX);
    assert_eq!(reread(stream, 1 + usize::from(cut)), whole);
    assert_eq!(reread(&whole.0, usize::MAX), (whole.0, true));
});
