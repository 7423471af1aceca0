//! See [`prmm_fuzz::sizes`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| prmm_fuzz::sizes(bytes));
