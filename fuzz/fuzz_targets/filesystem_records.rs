#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fsmeta::fuzz_values(bytes));
