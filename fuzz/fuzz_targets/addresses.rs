//! Any text is refused in one line, or is a list of peers whose spelling is stable.

#![no_main]

use bizur::Address;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match Address::parse_list(text) {
        Ok(peers) => {
            let spelt: Vec<_> = peers.iter().map(Address::as_str).collect();
            assert_eq!(Address::parse_list(&spelt.join(",")).as_ref(), Ok(&peers));
        }
        Err(error) => assert!(!error.to_string().contains('\n')),
    }
});
