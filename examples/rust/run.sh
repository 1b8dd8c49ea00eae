#!/bin/sh
# Finds the byte that a Rust binding writes too many, with Watched and with a trace. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cargo build --quiet --manifest-path "$here/../../adapters/rust/Cargo.toml" --example binding --target-dir .
memwatch-run -- debug/examples/binding
