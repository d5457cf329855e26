#![no_main]

// The program has no library to link against.
#[allow(dead_code)]
#[path = "../../mount/src/fuse/options.rs"]
mod options;

libfuzzer_sys::fuzz_target!(|list: &str| {
    if let Err(error) = list.parse::<options::MountOptions>() {
        assert!(!error.to_string().contains(char::is_control));
    }
});
