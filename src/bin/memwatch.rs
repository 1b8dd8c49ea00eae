//! `memwatch`: every subcommand. See [`memwatch_core::cli`] for why it has a C `main`.

#![no_main]

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    memwatch_core::cli::memwatch()
}
