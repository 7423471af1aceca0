//! See [`prmm_fuzz::request`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| prmm_fuzz::request(bytes));
