//! See [`prmm_fuzz::slot`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| prmm_fuzz::slot(bytes));
