#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| memrouter::fuzz::shared_journal(data));
