//! Linker flags for the preload.

use std::{env, fs};

fn main() {
    // Patched code leads into the library for good, so `dlclose` must leave it mapped.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    // Rust asks for libgcc_s, which would cost every process a library and could take the place of the
    // program's own. The linker finds this script first, and gets the static unwinder.
    let folder = env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    fs::write(format!("{folder}/libgcc_s.so"), "INPUT(-lgcc_eh)").expect("OUT_DIR is writable");
    println!("cargo::rustc-link-arg-cdylib=-L{folder}");
    println!("cargo::rerun-if-changed=build.rs");
}
