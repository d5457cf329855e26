#![no_main]

libfuzzer_sys::fuzz_target!(|damage: Vec<(u8, u8, Vec<u8>)>| {
    bizur::internals::fuzzing::records(&damage);
});
