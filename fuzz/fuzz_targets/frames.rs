#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    bizur::internals::fuzzing::frames(input.1, input.0);
});
