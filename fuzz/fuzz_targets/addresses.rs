#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    bizur::internals::fuzzing::addresses(text);
});
