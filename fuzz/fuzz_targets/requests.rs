#![no_main]

libfuzzer_sys::fuzz_target!(|requests: Vec<(u8, Vec<u8>)>| {
    bizur::internals::fuzzing::requests(&requests);
});
