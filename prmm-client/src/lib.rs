//! The part of prmm that lives inside a runtime.
