//! See [`prmm_fuzz::recording`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| prmm_fuzz::recording(bytes));
