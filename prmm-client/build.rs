//! Tells the `prmm` program's build where these sources are.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::metadata=root={}", std::env::var("CARGO_MANIFEST_DIR").unwrap_or_default());
    println!(
        "cargo::metadata=common={}",
        std::env::var("DEP_PRMM_COMMON_ROOT").unwrap_or_default()
    );
}
